"""A crossbar's answers to the probe, laid out for fitting.

Spike trains and the model are compared behind the same cubic B-spline. It is wide enough to hide a
regular neuron's single spikes, and keeps every spike's weight and time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means
from calib.base.jit import compiled, inlined
from devices.contract import Spikes

# The spline's knots are this many bins apart.
BINS_PER_ROW = 3
# A spline reaches this many rows to either side, so a run's outer rows are left out.
_EDGE_ROWS = 2


class ProbeRun(NamedTuple):
    """One call to the chip.

    Attributes
    ----------
    shares : (steps,) of the moving drive that was given in each step
    receptor : that it went to
    moving : (n,) the drive for a share of 1, in weight units a second
    steady : (n, receptors) the drives that were held
    group : runs through the same connections share a number
    connections : how many of them carry the moving drive to a typical neuron
    """

    shares: Array
    receptor: int
    moving: Array
    steady: Array
    group: int
    spikes: Spikes
    connections: float = 1.0


@dataclass(frozen=True, eq=False)
class Runs:
    """All runs end to end, in bins.

    Attributes
    ----------
    starts : (runs + 1,) the first bin of each run
    shares : (bins,)
    receptors, groups : (runs,)
    moving, steady : (n, runs) and (n, runs, receptors)
    rates : (n, rows) in Hz, behind the spline
    is_inner : (rows,) False where the spline reaches over the end of a run
    irregularity : (n,) squared variation of successive spike intervals
    connections : how many carry a typical moving drive
    """

    bin_width: float
    starts: Array
    shares: Array
    receptors: Array
    groups: Array
    moving: Array
    steady: Array
    rates: Array
    is_inner: Array
    irregularity: Array
    connections: float

    @property
    def row_width(self) -> float:
        """The seconds from one row to the next."""
        return BINS_PER_ROW * self.bin_width

    @property
    def run_of_row(self) -> Array:
        """(rows,) which run each row lies in."""
        return np.repeat(np.arange(len(self.groups)), np.diff(self.starts) // BINS_PER_ROW)


@inlined
def spline_weights(fraction: float) -> tuple[float, float, float, float]:
    """Return what a moment adds to the rows before, at, after and two after its own."""
    rest = 1 - fraction
    return (
        rest**3 / 6,
        2 / 3 - fraction**2 * (1 - fraction / 2),
        2 / 3 - rest**2 * (1 - rest / 2),
        fraction**3 / 6,
    )


@compiled
def _add_spikes(rows: Array, positions: Array, neurons: Array, first: int, count: int) -> None:
    for k in range(len(positions)):
        row = int(positions[k])
        weights = spline_weights(positions[k] - row)
        for j in range(4):
            if 0 <= row + j - 1 < count:
                rows[neurons[k], first + row + j - 1] += weights[j]


@compiled
def _add_interval_changes(steps: Array, neurons: Array, longest: float, sums: Array) -> None:
    """Add up, for each neuron, the local variation of its short intervals, and their number."""
    last = np.full(len(sums), -1e18)
    interval = np.full(len(sums), 1e18)
    for k in range(len(steps)):
        i = neurons[k]
        new = steps[k] - last[i]
        if 0 < new + interval[i] < 2 * longest:
            sums[i, 0] += 3 * ((new - interval[i]) / (new + interval[i])) ** 2
            sums[i, 1] += 1
        last[i], interval[i] = steps[k], new


def in_bins(runs: Sequence[ProbeRun], dt: float, bin_steps: int, typical_rate: float) -> Runs:
    """Return the runs in bins of so many steps. Their lengths must be whole rows."""
    row_steps = BINS_PER_ROW * bin_steps
    counts = np.array([len(run.shares) // row_steps for run in runs])
    first_rows = np.append(0, np.cumsum(counts))
    n = len(runs[0].moving)
    rates = np.zeros((n, first_rows[-1]), np.float32)
    changes = np.zeros((n, 2))
    is_inner = np.zeros(first_rows[-1], bool)
    for run, first, count in zip(runs, first_rows, counts):
        _add_spikes(rates, (run.spikes.steps + 0.5) / row_steps, run.spikes.neurons, first, count)
        _add_interval_changes(run.spikes.steps, run.spikes.neurons, 3 / typical_rate / dt, changes)
        is_inner[first + _EDGE_ROWS : first + count - _EDGE_ROWS] = True
    rates /= row_steps * dt
    return Runs(
        bin_width=bin_steps * dt,
        starts=BINS_PER_ROW * first_rows,
        shares=np.concatenate([block_means(run.shares[:, None], bin_steps)[:, 0] for run in runs]),
        receptors=np.array([run.receptor for run in runs]),
        groups=np.unique([run.group for run in runs], return_inverse=True)[1],
        moving=np.column_stack([run.moving for run in runs]).astype(float),
        steady=np.stack([run.steady for run in runs], 1).astype(float),
        rates=rates,
        is_inner=is_inner,
        irregularity=changes[:, 0] / np.maximum(changes[:, 1], 1),
        connections=float(np.median([run.connections for run in runs])),
    )
