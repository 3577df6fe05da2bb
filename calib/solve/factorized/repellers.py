"""Keeping a chaotic run from being captured by the fixed points within its attractor's loops.

Such a point may repel so weakly that a decoding error of a thousandth turns it into a trap. The
attractor itself never goes there. So the weights repel more firmly close to it, with a force that
has nearly faded where the attractor begins.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.solve.ideal_runs import attractor_states
from calib.systems.base import System
from calib.systems.structure import jacobians

# A fixed point is made to repel at this share of the state's RMS frequency, if it is weaker.
_LEAST_GROWTH = 0.12
# The force fades as a Gaussian whose width is this share of the distance to the attractor.
_WIDTH = 0.6
_SEARCHES = 12
# Closer to the attractor than this many radii, a fixed point is part of it.
_LEAST_DISTANCE = 0.03


@dataclass(frozen=True, eq=False)
class Repeller:
    """A fixed point `centre`, (d,), in radii, and the growth in 1/s to add within `width` of it."""

    centre: Array
    width: float
    growth: float

    def offsets(self, states: Array) -> Array:
        """Return (points, d): the offset of `states`, in radii, faded with its size."""
        offsets = states - self.centre
        return offsets * np.exp(-(offsets**2).sum(1, keepdims=True) / (2 * self.width**2))

    def describe(self, system: System) -> str:
        """Return a note for the weights, with the place in the system's own units."""
        place = ", ".join(f"{value:.3g}" for value in self.centre * system.radii)
        return (
            f"these weights change the equations of {system.name} within about {self.width:.2g} "
            f"radii of its fixed point ({place}): they add {self.growth:.2g}/s to its growth, so "
            "that decoding errors cannot trap a run there."
        )


def find_repellers(system: System) -> list[Repeller]:
    """Return the weakly repelling fixed points that a chaotic system's attractor winds round."""
    if system.task.horizon is None:
        return []
    from scipy.optimize import root

    radii = system.radii
    no_inputs = np.zeros((1, system.n_inputs))
    attractor = system.coarse_run.states[len(system.coarse_run.states) // 10 :] / radii
    found: list[Repeller] = []
    for start in attractor_states(system, _SEARCHES, np.random.default_rng(0)):
        with np.errstate(all="ignore"):
            search = root(lambda x: system.state_derivative(x[None], no_inputs)[0], start)
        centre = search.x / radii
        is_known = any(np.allclose(centre, other.centre, atol=1e-3) for other in found)
        if not search.success or is_known or np.abs(centre).max() > 1:
            continue
        at_centre = jacobians(
            system.state_derivative, search.x[None], no_inputs, radii, np.ones(system.n_inputs)
        )
        growth = np.linalg.eigvals(at_centre.by_state[0]).real.max()
        distance = float(np.linalg.norm(attractor - centre, axis=1).min())
        wanted = _LEAST_GROWTH * system.rms_frequency
        if 0 < growth < wanted and distance > _LEAST_DISTANCE:
            found.append(Repeller(centre, _WIDTH * distance, float(wanted - growth)))
    return found
