"""What a trim did, as a table and as JSON."""

from calib.base.text import first_few, hardware_id
from calib.cli.console import Reply
from calib.identify.calibration import Calibration
from calib.identify.knob_settings import trimmed_codes
from calib.report.trim_summary import MEANINGS, TABLE_HEADER, missed_targets, table_rows

_LISTED_IDS = 6


def describe_trim(reply: Reply, calibration: Calibration) -> None:
    """Say whether the knobs are trimmed and, if this calibration ended a trim, what that did."""
    trimmed = list(trimmed_codes(calibration.knob_settings, calibration.info))
    reply.data["trimmed_knobs"] = trimmed
    if (record := calibration.trim) is None:
        if trimmed:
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
