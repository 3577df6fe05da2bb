"""Building a board's calibration up from fits to recordings, and tables of tuning curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, join, take
from calib.base.progress import warn
from calib.base.text import counted, first_few
from calib.identify.somas.operating_points import drives_for_rates
from calib.model.calibration import Calibration
from calib.model.ids import guessed_matches, match_ids
from calib.model.measurements import BenchResponse, Recording
from calib.model.readouts import BENCH
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning, is_flat
from devices.data_sheets import DeviceInfo


class NamedCurves(NamedTuple):
    """Tuning curves, and the hardware id of each."""

    ids: Array
    tuning: Tuning


def rates_as_drives(recording: Recording, curves: NamedCurves) -> Recording:
    """Return a recording of rates as the drives that give them, where a neuron's curve is known."""
    rows = match_ids(recording.ids, curves.ids)
    drives = drives_for_rates(take(curves.tuning, rows), recording.outputs)
    return replace(recording, outputs=np.where(rows >= 0, drives, recording.outputs))


def bench_calibration(
    name: str,
    synapses: Synapses,
    responses: Sequence[BenchResponse],
    curves: NamedCurves | None,
    earlier: Calibration | None,
) -> Calibration:
    """Return a calibration of the new synapses, and of those in `earlier` that are not replaced."""
    sources = []
    if earlier is not None and not earlier.traits.from_driver:
        name = earlier.info.board_id
        tuned = earlier.synapses.status != "untuned"
        if earlier.tuning is not None and tuned.any():
            sources.append(NamedCurves(earlier.synapses.ids[tuned], take(earlier.tuning, tuned)))
        synapses = _merged(earlier.synapses, synapses)
    if curves is not None:
        sources.append(curves)
    tuning = None
    if sources:
        by_number = all(response.has_own_ids for response in responses)
        synapses, tuning = _with_curves(synapses, sources, by_number)
    recordings = tuple(r for r in responses if isinstance(r, Recording))
    return Calibration(
        _data_sheet(name, synapses, recordings),
        BENCH.name,
        synapses,
        tuning,
        recordings=recordings,
        frequency_responses=tuple(r for r in responses if not isinstance(r, Recording)),
    )


def _merged(earlier: Synapses, new: Synapses) -> Synapses:
    """Return the earlier synapses with the new ones in their places, and the rest after them."""
    rows = _positions_but_for_case(new.ids, earlier.ids)
    replaces = rows >= 0
    if replaces.any():
        warn(
            f"{counted(replaces.sum(), 'earlier fit')} in the board file "
            f"({first_few(earlier.ids[rows[replaces]], 3)}) had the same id as a new one, and "
            "gave way to it. To keep both, give them different headers or file names."
        )
    new_rows = len(earlier) + np.arange(len(new))
    kept = np.arange(len(earlier))
    kept[rows[replaces]] = new_rows[replaces]
    return take(join([earlier, new]), np.append(kept, new_rows[~replaces]))


def _positions_but_for_case(wanted: Array, known: Array) -> Array:
    """V(a) and I(a) are different signals, though either meets the tuning curve "a"."""
    rows = match_ids(wanted, known, by_number=False)
    return np.where(np.char.lower(wanted) == np.char.lower(known[rows]), rows, -1)


def _data_sheet(name: str, synapses: Synapses, recordings: Sequence[Recording]) -> DeviceInfo:
    """Recordings come with no data sheet, so one is made up from them."""
    gaps = np.diff(np.unique(recordings[0].times)) if recordings else np.ones(1)
    step = float(np.median(gaps))
    taus = synapses.time_constants[synapses.ok, 0]
    typical = float(np.median(taus)) if len(taus) else step
    is_a_clock = bool(recordings) and np.quantile(gaps, 0.9) < 1.5 * np.quantile(gaps, 0.1)
    if not is_a_clock:  # A solver's steps say nothing of the chip.
        step = min(step, typical / 100)
    return DeviceInfo(name, len(synapses), np.clip(step, 1e-9, 1), np.clip(typical, 1e-9, 100))


def _with_curves(
    synapses: Synapses, sources: list[NamedCurves], by_number: bool
) -> tuple[Synapses, Tuning]:
    """Give each synapse its curve from the last source that has one, or else mark it untuned."""
    rows = np.full(len(synapses), -1)
    offset = 0
    for source in sources:
        found = match_ids(synapses.ids, source.ids, by_number)
        if (guessed := np.flatnonzero(guessed_matches(synapses.ids, source.ids, found))).size:
            pairs = (f'"{synapses.ids[i]}" gets "{source.ids[found[i]]}"' for i in guessed)
            warn(
                f"tuning curves were matched only by their numbers: {first_few(pairs, 3)}. "
                "If those do not number the same neurons, give both the same ids."
            )
        rows = np.where(found >= 0, offset + found, rows)
        offset += len(source.ids)
    tuning = take(join([source.tuning for source in sources]), rows)
    untuned = rows < 0
    if untuned.any():
        warn(
            f"there is no tuning curve for {first_few(synapses.ids[untuned], 3)}; "
            f"the curves are for {first_few(sources[-1].ids, 3)}. Give both the same ids."
        )
    fitted_well = synapses.ok | (synapses.status == "untuned")
    status = np.select(
        [~fitted_well, untuned, is_flat(tuning)], [synapses.status, "untuned", "dead"], "ok"
    )
    tuning = replace(tuning, rates=np.where(untuned[:, None], 0, tuning.rates))
    return replace(synapses, status=status), tuning
