"""A trim in words and figures, for the terminal and the report alike."""

import numpy as np

from calib.base.arrays import Array
from calib.base.text import seconds
from calib.model.knob_settings import TrimRecord

TABLE_HEADER = ("", "target", "before", "after", "on target")
MEANINGS = {
    "no response": "did not respond at any setting that was tried",
    "too noisy": "could not be measured well enough",
    "knob has no effect": "did not change with the knob",
    "knob at its limit": "have the knob at the end of its range",
    "knob is shared": "differ from the others that share their knob",
    "knob too coarse": "lie between two codes of the knob",
    "not settled": "had not settled; trim again",
}


def table_rows(record: TrimRecord) -> list[tuple[str, ...]]:
    """Return a row for each quantity, under `TABLE_HEADER`."""
    rows = []
    for i, (kind, title) in enumerate(zip(record.kinds, record.titles)):
        cells = []
        for values in (record.before, record.after):
            known = values[np.isfinite(values[:, i]), i]
            if not len(known):
                cells.append("-")
            elif kind == "threshold":
                cells.append(f"{(np.abs(known) < 1).sum()} in range")
            else:
                middle = (
                    seconds(np.median(known), 3) if kind == "tau" else f"{np.median(known):.2f}"
                )
                cells.append(f"{middle} +- {record.spread(values)[i]:.1%}")
        target = {
            "tau": seconds(record.targets[0, i], 3),
            "gain": "1",
            "threshold": "spread evenly",
        }[kind]
        outcomes = record.outcomes[:, i]
        has_knob = outcomes[0] != "no knob"
        reached = f"{(outcomes == 'ok').sum()} of {len(outcomes)}" if has_knob else "no knob"
        rows.append((title, target if has_knob else "-", *cells, reached))
    return rows


def missed_targets(record: TrimRecord, ids: Array) -> list[tuple[str, str, Array]]:
    """Return a quantity's title, a key of `MEANINGS`, and the neurons, for each kind of miss."""
    return [
        (title, reason, ids[outcomes == reason])
        for title, outcomes in zip(record.titles, record.outcomes.T)
        for reason in MEANINGS
        if reason in outcomes
    ]
