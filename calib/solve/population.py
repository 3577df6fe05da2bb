"""One population's decoder problems, posed on its measured tuning curves."""

from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array, batches, take
from calib.model.tuning import Tuning
from calib.solve.decoders import DecoderSolver
from calib.solve.layout import Layout
from calib.solve.sampling import sample_points
from calib.systems.expansion import Groups

MAX_POINTS = 4096
_POINTS_IN_ONE_DIMENSION = 400
# Rates that memory holds at once, and that the processor's cache holds.
_MAX_ACTIVITIES = 2**27
_BLOCK_ACTIVITIES = 2**15


def spike_noise(activities: Array, irregularity: Array, lag: float) -> Array:
    """Return (n,), the deviation in Hz of spike trains behind a lowpass, at typical activities."""
    # A fast regular train leaves a sawtooth, and a slow or irregular one leaves shot noise.
    shot = activities[:256] / (2 * lag)
    sawtooth = 1 / (12 * lag**2)
    # A silent neuron makes none, but is given a little so that it is not leant on.
    regular = np.minimum(shot, sawtooth).mean(0) + 0.05 * sawtooth
    return np.sqrt(regular + irregularity * shot.mean(0))


class Population:
    """The neurons of one group, and the points at which they are fitted.

    Parameters
    ----------
    lag : the lowpass, in seconds, that spike noise is seen through
    all_lengths : spread the points over all lengths, which in many dimensions an even spread lacks

    Attributes
    ----------
    represents : (D,) True for the values that it holds
    members : its neurons
    points, activities : (points, D), and the members' rates there in Hz
    noise : the deviation of each member's filtered spike train, in Hz
    """

    def __init__(
        self,
        layout: Layout,
        index: int,
        subspaces: Groups,
        tuning: Tuning,
        lag: float,
        max_points: int = MAX_POINTS,
        all_lengths: bool = False,
    ) -> None:
        self.group = layout.groups[index]
        self.represents = np.isin(np.arange(layout.encoders.shape[1]), self.group)
        self.members = np.flatnonzero(layout.population == index)
        wanted = _POINTS_IN_ONE_DIMENSION * len(self.group) ** 1.8
        count = min(wanted, max_points, _MAX_ACTIVITIES / len(self.members))
        self.points = sample_points(self.group, subspaces, int(count))
        if all_lengths and len(self.group) > 2:  # Their lengths are then spread as in a disc.
            self.points *= np.linalg.norm(self.points, axis=1, keepdims=True) ** (
                len(self.group) / 2 - 1
            )
        tuning = take(tuning.static, self.members)
        scaled_encoders = layout.encoders[self.members].T * layout.scale[self.members]
        self.activities = np.empty((len(self.points), len(self.members)))
        rows = max(_BLOCK_ACTIVITIES // len(self.members), 1)
        for points, rates in zip(batches(self.points, rows), batches(self.activities, rows)):
            rates[:] = tuning.at(points @ scaled_encoders)
        self.noise = spike_noise(self.activities, tuning.irregularity, lag)
        self.solver = DecoderSolver(self.activities, self.points[:, self.group], self.noise)

    def target(self, function: Callable[[Array], Array], constant: Array | float) -> Array:
        """Return this population's term of a function that is a sum over populations.

        `constant` says how much of each output's value at zero this population supplies.
        """
        return function(self.points) - (1 - constant) * function(np.zeros_like(self.points[:1]))
