"""One population's decoder problems, posed on its measured tuning curves."""

from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array, batches, take
from calib.identify.tuning import Tuning
from calib.solve.decoders import DecoderSolver
from calib.solve.layout import Layout, sample_points
from calib.systems.base import Groups

MAX_POINTS = 4096
_MAX_ACTIVITIES = 2**27


class Population:
    """The neurons of one group, and the points at which they are fitted.

    Parameters
    ----------
    lag : the lowpass, in seconds, that spike noise is seen through
    """

    def __init__(
        self,
        layout: Layout,
        index: int,
        balls: Groups,
        tuning: Tuning,
        lag: float,
        max_points: int = MAX_POINTS,
    ) -> None:
        self.group = layout.groups[index]
        self.own = np.isin(np.arange(layout.encoders.shape[1]), self.group)
        self.members = np.flatnonzero(layout.population == index)
        count = min(400 * len(self.group) ** 1.8, max_points, _MAX_ACTIVITIES / len(self.members))
        self.points = sample_points(self.group, balls, int(count))
        tuning = take(tuning, self.members)
        reach = (layout.encoders * layout.scale[:, None])[self.members].T
        blocks = batches(self.points, max(2**15 // len(self.members), 1))
        self.activities = np.vstack([tuning.at(block @ reach) for block in blocks])
        # A fast regular train leaves a sawtooth behind a lowpass, and a slow or irregular one shot
        # noise. A silent neuron makes none, but is given a little so that it is not leant on.
        shot = self.activities[:: 1 + len(self.points) // 256] / (2 * lag)
        sawtooth = 1 / (12 * lag**2)
        regular = np.minimum(shot, sawtooth).mean(0) + 0.05 * sawtooth
        self.noise = np.sqrt(regular + tuning.irregularity * shot.mean(0))
        self.solver = DecoderSolver(self.activities, self.points[:, self.group], self.noise)

    def share(self, function: Callable[[Array], Array], constant: Array | float) -> Array:
        """Return this population's term of a function that is a sum over populations.

        `constant` says how much of each output's value at zero this population supplies.
        """
        return function(self.points) - (1 - constant) * function(0 * self.points[:1])
