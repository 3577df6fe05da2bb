"""Building a board's calibration up from fits to recordings, and tables of tuning curves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, join, take
from calib.base.progress import warn
from calib.identify.calibration import Calibration
from calib.identify.ids import match_ids
from calib.identify.measurements import Recording
from calib.identify.operating_points import drives_for_rates
from calib.identify.readouts import BENCH
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning, is_flat
from devices.contract import DeviceInfo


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
    recordings: tuple[Recording, ...],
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
        both = join([earlier.synapses, synapses])
        latest_rows = {hardware_id: row for row, hardware_id in enumerate(both.ids)}
        synapses = take(both, np.array(list(latest_rows.values())))
    if curves is not None:
        sources.append(curves)
    tuning = None
    if sources:
        synapses, tuning = _with_curves(synapses, sources)

    # Recordings come with no data sheet, so one is made up from them.
    step = float(np.median(np.diff(np.unique(recordings[0].times))))
    taus = synapses.time_constants[synapses.ok, 0]
    typical = float(np.median(taus)) if len(taus) else step
    info = DeviceInfo(name, len(synapses), np.clip(step, 1e-9, 1), np.clip(typical, 1e-9, 100))
    return Calibration(info, BENCH.name, synapses, tuning, recordings=recordings)


def _with_curves(synapses: Synapses, sources: list[NamedCurves]) -> tuple[Synapses, Tuning]:
    """Give each synapse its curve from the last source that has one, or else mark it untuned."""
    rows = np.full(len(synapses), -1)
    offset = 0
    for source in sources:
        found = match_ids(synapses.ids, source.ids)
        rows = np.where(found >= 0, offset + found, rows)
        offset += len(source.ids)
    tuning = take(join([source.tuning for source in sources]), rows)
    untuned = rows < 0
    if untuned.any():
        warn(
            f"{untuned.sum()} synapses ({', '.join(synapses.ids[untuned][:3])}...) have no "
            f"tuning curve; the curves are for {', '.join(sources[-1].ids[:3])}..."
        )
    fitted_well = synapses.ok | (synapses.status == "untuned")
    status = np.select(
        [~fitted_well, untuned, is_flat(tuning)], [synapses.status, "untuned", "dead"], "ok"
    )
    tuning = replace(tuning, rates=np.where(untuned[:, None], 0, tuning.rates))
    return replace(synapses, status=status), tuning
