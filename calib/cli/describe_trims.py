"""What a trim did, as a table and as JSON."""

from calib.base.text import first_few, hardware_id
from calib.cli.console import Reply
from calib.model.calibration import Calibration
from calib.model.configuration import describe
from calib.model.knob_settings import OperatingPoint, trimmed_codes
from calib.report import operating_point
from calib.report.trim_summary import MEANINGS, TABLE_HEADER, missed_targets, table_rows

_LISTED_IDS = 6


def describe_trim(reply: Reply, calibration: Calibration) -> None:
    """Say whether the knobs are trimmed and, if this calibration ended a trim, what that did."""
    trimmed = list(trimmed_codes(calibration.knob_settings, calibration.info))
    reply.data["trimmed_knobs"] = trimmed
    if calibration.configuration is not None:
        reply.data["configuration"] = calibration.configuration.sha256
        reply.say(f"Kept with its analog configuration, {describe(calibration.configuration)}.")
    if calibration.operating_point is not None:
        _describe_operating_point(reply, calibration.operating_point)
    if (record := calibration.trim) is None:
        if trimmed and calibration.operating_point is None:
            reply.say(f"Made under trimmed settings of {', '.join(trimmed)}.")
        return
    reply.say("\nTrim, as measured from spikes")
    reply.table(TABLE_HEADER, table_rows(record))
    missed = missed_targets(record, calibration.ids)
    for title, reason, ids in missed:
        reply.say(f"{title}: {len(ids)} {MEANINGS[reason]} ({first_few(ids, _LISTED_IDS)})")
    spreads = zip(record.spread(record.before), record.spread(record.after))
    reply.data["trim"] = [
        {
            "quantity": kind,
            "receptor": receptor or None,
            "spread_before": before,
            "spread_after": after,
            "missed": {
                why: list(map(hardware_id, ids)) for name, why, ids in missed if name == title
            },
        }
        for kind, receptor, title, (before, after) in zip(
            record.kinds, record.receptors, record.titles, spreads
        )
    ]


def _describe_operating_point(reply: Reply, record: OperatingPoint) -> None:
    reply.say("\nOperating point")
    reply.table(operating_point.KNOB_HEADER, operating_point.knob_rows(record))
    reply.say()
    reply.table(operating_point.ERROR_HEADER, operating_point.error_rows(record))
    reply.say(operating_point.describe_limits(record))
    reply.data["operating_point"] = {
        "knobs": [
            {"name": name, "before": before, "after": after, "limits": limits}
            for name, before, after, limits in zip(record.knobs, *record.codes, record.is_limiting)
        ],
        "expected_nrmse": [
            {"system": system, "before": before, "after": after}
            for system, before, after in zip(record.systems, *record.errors)
        ],
    }
