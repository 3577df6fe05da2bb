"""A crossbar's answers to the probe, laid out for fitting.

Spike trains and the model are compared behind the same cubic B-spline. It is wide enough to hide a
regular neuron's single spikes, and keeps every spike's weight and time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means
from calib.base.jit import compiled, inlined
from calib.identify.somas.irregularity import local_variation
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo

# A spline reaches this many rows to either side, so a run's outer rows are left out.
_EDGE_ROWS = 2


class ProbeRun(NamedTuple):
    """One call to the chip. Each neuron has two feeds: one that moves, and one that is steady.

    Attributes
    ----------
    shares : (steps,) of its rate that the moving feed had in each step
    receptors : (n, 2) that the feeds went to. That of the moving one is the same for all.
    rates : (2,) of the feeds' lines, in Hz
    weights : (n, 2, connections)
    slots : (2, connections) on a chip that has slots
    round : runs that moved one receptor through the same connections share a number
    """

    shares: Array
    receptors: Array
    rates: Array
    weights: Array
    spikes: Spikes
    slots: Array | None = None
    round: int = 0


@dataclass(frozen=True, eq=False)
class Runs:
    """All runs end to end, in bins.

    Attributes
    ----------
    starts : (runs + 1,) the first bin of each run
    shares : (bins,)
    receptors, weights : (n, runs, 2) and (n, runs, 2, connections)
    feed_rates, slots : (runs, 2) and (runs, 2, connections)
    rounds : (runs,) numbered from 0
    n_slots : of each neuron; 0 if it has none
    rates : (n, rows) in Hz, behind the spline
    is_inner : (rows,) False where the spline reaches over the end of a run
    irregularity : (n,) squared variation of successive spike intervals
    """

    bin_width: float
    bins_per_row: int
    starts: Array
    shares: Array
    receptors: Array
    weights: Array
    feed_rates: Array
    slots: Array | None
    rounds: Array
    n_slots: int
    rates: Array
    is_inner: Array
    irregularity: Array

    @property
    def row_width(self) -> float:
        """The seconds from one row to the next."""
        return self.bins_per_row * self.bin_width

    @property
    def first_rows(self) -> Array:
        """(runs + 1,) the first row of each run."""
        return self.starts // self.bins_per_row

    @cached_property
    def run_of_row(self) -> Array:
        """(rows,) which run each row lies in."""
        return np.repeat(np.arange(len(self.rounds)), np.diff(self.first_rows))

    @cached_property
    def receptor_of_row(self) -> Array:
        """(rows,) the receptor that was moved."""
        return self.receptors[0, self.run_of_row, 0]

    @cached_property
    def _wirings(self) -> Array:
        """(runs,) a number that runs through the same connections share."""
        keys = self.rounds * (self.receptors.max() + 1) + self.receptors[0, :, 0]
        return np.unique(keys, return_inverse=True)[1]

    @property
    def n_sites(self) -> int:
        """The places whose mismatch the runs can tell apart: slots, or else each wiring's feeds."""
        if not self.rounds.any():
            return 0
        return self.n_slots or 2 * (int(self._wirings.max()) + 1)

    def by_site(self, effective: Array) -> Array:
        """Return (runs, 2, sites): how a neuron's feeds move if a site's connections are 100% off.

        `effective` is (runs, 2, connections). Deviations of several connections add in quadrature.
        """
        runs, feeds = np.arange(len(effective))[:, None], np.arange(2)
        by_site = np.zeros((*effective.shape[:2], self.n_sites))
        if self.n_sites and self.slots is not None:
            np.add.at(by_site, (runs[..., None], feeds[..., None], self.slots), effective)
        elif self.n_sites:
            by_site[runs, feeds, 2 * self._wirings[runs] + feeds] = np.linalg.norm(
                effective, axis=2
            )
        return by_site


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


def in_bins(
    runs: Sequence[ProbeRun],
    info: DeviceInfo,
    bin_steps: int,
    bins_per_row: int,
    typical_rate: float,
) -> Runs:
    """Return the runs in bins of so many steps. Their lengths must be whole rows."""
    row_steps, dt = bins_per_row * bin_steps, info.dt
    counts = np.array([len(run.shares) // row_steps for run in runs])
    first_rows = np.append(0, np.cumsum(counts))
    n = len(runs[0].weights)
    rates = np.zeros((n, first_rows[-1]), np.float32)
    changes = np.zeros((2, n))
    is_inner = np.zeros(first_rows[-1], bool)
    for run, first, count in zip(runs, first_rows, counts):
        _add_spikes(rates, (run.spikes.steps + 0.5) / row_steps, run.spikes.neurons, first, count)
        changes += local_variation(run.spikes.steps, run.spikes.neurons, n, 4 / typical_rate / dt)
        is_inner[first + _EDGE_ROWS : first + count - _EDGE_ROWS] = True
    rates /= row_steps * dt
    return Runs(
        bin_width=bin_steps * dt,
        bins_per_row=bins_per_row,
        starts=bins_per_row * first_rows,
        shares=np.concatenate([block_means(run.shares[:, None], bin_steps)[:, 0] for run in runs]),
        receptors=np.stack([run.receptors for run in runs], 1),
        weights=np.stack([run.weights for run in runs], 1),
        feed_rates=np.array([run.rates for run in runs], float),
        slots=None if runs[0].slots is None else np.array([run.slots for run in runs]),
        rounds=np.unique([run.round for run in runs], return_inverse=True)[1],
        n_slots=info.n_slots,
        rates=rates,
        is_inner=is_inner,
        irregularity=changes[0] / np.maximum(changes[1], 1),
    )
