"""Finding out, from spikes alone, whether a readout loses some of them, and how.

A full buffer cuts a run short. A full bus thins all trains when many neurons fire. A readout can
also drop spikes at random, whatever the load.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo

# Plays one steady drive, with this mixing (n,), for so many steps.
PlaySteady = Callable[[Array, int], Spikes]

# Drives that make most neurons fire fast, and that silence them.
_BUSY_DRIVE = 1.2
_SILENCING_DRIVE = -4.0
# A silence is suspect if this many spikes were due in it.
_MISSING_SPIKES = 30
_LEAST_SPIKES = 100
# A run that returns this share of the buffer has filled it.
_FULL_BUFFER = 0.995
# Two runs that fill one buffer return the same number of spikes, to within this share.
_SAME_SIZE = 0.005
# A test of the bus lasts this many time constants, and first watches one neuron in this many.
_LOAD_TAUS = 5
_LOAD_STEPS = (200, 20_000)
_WATCHED_EVERY = 8
# The bus is full if the watched neurons lose this share of their spikes, by this many deviations.
_LEAST_BUS_LOSS = 0.05
_SIGMAS = 5
# Intervals of fewer steps than this are too coarse to tell a gap from jitter.
_LEAST_INTERVAL = 4
_MAX_EXAMINED_SPIKES = 2**19
_LEAST_DROPPED_SHARE = 0.002


def silencing_drive(info: DeviceInfo) -> float:
    """Return the drive that keeps a neuron from firing."""
    return max(_SILENCING_DRIVE, -(info.drive_limit or np.inf))


def _busy_drives(info: DeviceInfo) -> Array:
    return np.full(info.n_neurons, min(_BUSY_DRIVE, info.drive_limit or np.inf))


def fills_buffer(spikes: Spikes, info: DeviceInfo) -> bool:
    """Return whether a run has about as many spikes as the readout is known to hold."""
    return len(spikes.steps) >= _FULL_BUFFER * (info.max_spikes or np.inf)


def looks_cut_short(spikes: Spikes, steps: int, info: DeviceInfo) -> bool:
    """Return whether a run ends, or begins, in a silence that its firing makes unlikely."""
    count = len(spikes.steps)
    if count < _LEAST_SPIKES:
        return False
    first, last = int(spikes.steps.min()), int(spikes.steps.max())
    unlikely = max(_MISSING_SPIKES * (last - first + 1) / count, _MISSING_SPIKES)
    # A ring buffer loses the start, but neurons that begin at rest may take a while to fire.
    return steps - 1 - last > unlikely or first > unlikely + 2 * info.steps(info.nominal_tau)


def find_cut(play: PlaySteady, info: DeviceInfo, suspect: Spikes, steps: int) -> dict[str, int]:
    """Return the field of `DeviceInfo` that explains a run that looks cut short, if one does.

    The neurons may simply have fallen silent. Under a steady drive they do not.
    """
    steady = play(_busy_drives(info), steps)
    if not looks_cut_short(steady, steps, info):
        return {}
    size = len(suspect.steps)
    if abs(len(steady.steps) - size) <= _SAME_SIZE * size:
        return {"max_spikes": min(size, len(steady.steps))}
    end, steady_end = int(suspect.steps.max()), int(steady.steps.max())
    if abs(end - steady_end) <= _SAME_SIZE * end and steps - end > _MISSING_SPIKES:
        return {"max_steps": min(end, steady_end)}  # As when time stamps wrap round.
    return {}


class LoadTest(NamedTuple):
    """What a test of the bus found. Rates are in Hz.

    Attributes
    ----------
    neuron_rate : of a typical neuron that is driven hard; 0 if none fires
    bus_rate : the most that the readout carries; None if all neurons together did not fill it
    """

    neuron_rate: float
    bus_rate: float | None


def run_load_test(play: PlaySteady, info: DeviceInfo) -> LoadTest:
    """Compare some neurons' spikes while all others fire, and while all others are silent."""
    n = info.n_neurons
    steps = int(np.clip(info.steps(_LOAD_TAUS * info.nominal_tau), *_LOAD_STEPS))
    steps = min(steps, info.max_steps or steps)
    start = steps // 3  # By then the others have fallen silent.
    seconds = (steps - start) * info.dt
    busy = _busy_drives(info)

    def counts(drives: Array) -> Array:
        spikes = play(drives, steps)
        return np.bincount(spikes.neurons[spikes.steps >= start], minlength=n)

    crowded = counts(busy)
    watched = np.random.default_rng(0).permutation(n)[: max(n // _WATCHED_EVERY, min(n // 2, 8), 1)]
    quiet = counts(np.where(np.isin(np.arange(n), watched), busy, silencing_drive(info)))
    if len(watched) > 16 and quiet.sum() > 0.7 * crowded.sum():  # They fill the bus by themselves.
        watched = watched[:8]
        quiet = counts(np.where(np.isin(np.arange(n), watched), busy, silencing_drive(info)))

    alone = quiet[watched]
    lost = alone - crowded[watched]
    # The scatter over neurons holds their irregularity, whatever that is. Counts are whole numbers.
    deviation = np.sqrt(len(lost) * (min(lost.var(), alone.mean()) + 0.5))
    is_full = lost.sum() > max(_LEAST_BUS_LOSS * alone.sum(), _SIGMAS * deviation)
    return LoadTest(
        neuron_rate=float(np.median(alone[alone > 0])) / seconds if alone.any() else 0.0,
        bus_rate=float(crowded.sum() / seconds) if is_full else None,
    )


def dropped_share(spikes: Spikes) -> float:
    """Return the share of spikes that are missing from regular trains; 0 unless beyond doubt.

    A lost spike leaves an interval of just twice those around it. Irregular neurons have those too,
    but no more often than intervals a little shorter or longer. So their losses cannot be seen.
    """
    examined = slice(_MAX_EXAMINED_SPIKES)
    order = np.argsort(spikes.neurons[examined], kind="stable")
    neurons = spikes.neurons[examined][order]
    intervals = np.diff(spikes.steps[examined][order]).astype(float)
    intervals[np.diff(neurons) != 0] = np.nan
    before, middle, after = intervals[:-2], intervals[1:-1], intervals[2:]
    usual = (before + after) / 2
    is_steady = (usual >= _LEAST_INTERVAL) & (np.abs(before - after) <= np.maximum(0.2 * usual, 1))
    ratios = middle[is_steady] / usual[is_steady]
    single, short, double, long = np.histogram(ratios, [0.65, 1.35, 1.7, 2.3, 2.65])[0]
    by_chance = short + long
    excess = double - by_chance
    if double < 2 * by_chance or excess <= _SIGMAS * np.sqrt(double + by_chance):
        return 0.0
    # One loss is this many times as likely as none.
    share = float(excess / max(single, excess))
    return share if share >= _LEAST_DROPPED_SHARE else 0.0
