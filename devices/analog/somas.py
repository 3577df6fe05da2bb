"""The chip's true somas.

Each obeys tau dv/dt = J - v + curvature v^2 - adaptation, with J = gain * current + bias. It fires
at v = 1, then rests at 0 for the refractory period.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import require_choice


class SomaModel(NamedTuple):
    """Constants that a chip's somas share. Times are in seconds."""

    tau: float
    refractory: float
    curvature: float = 0.0
    adaptation: float = 0.0  # At a steady rate, J is lowered by this times the rate.
    adaptation_tau: float = 0.1


MODELS = {
    "lif": SomaModel(0.02, 0.002),
    "adaptive": SomaModel(0.02, 0.002, adaptation=0.01),
    "quadratic": SomaModel(0.004, 0.001, curvature=5.0),
}


@dataclass(frozen=True, eq=False)
class TrueSomas:
    """All arrays are (n,). A neuron starts to fire at `threshold`; see `make_somas`."""

    model: SomaModel
    gain: Array
    bias: Array
    threshold: Array
    max_rate: Array


def draw_somas(name: str, n: int, rng: np.random.Generator) -> TrueSomas:
    """Draw somas with thresholds across the range and top rates of 200-400 Hz."""
    return make_somas(name, rng.uniform(-1, 0.9, n), rng.uniform(200, 400, n))


def make_somas(
    name: str, threshold: Array, max_rate: Array, top_current: Array | float = 1.0
) -> TrueSomas:
    """Return somas that start to fire at `threshold`, and reach `max_rate` at `top_current`."""
    require_choice("soma", name, MODELS)
    model = MODELS[name]
    # The values of J at which a neuron starts to fire, and at which it reaches its top rate.
    onset = 1 / (4 * model.curvature) if model.curvature else 1.0
    grid = onset + np.geomspace(1e-3, 1e3, 2000)
    top = np.interp(max_rate, _steady_rate(model, grid), grid) + model.adaptation * max_rate
    gain = (top - onset) / (top_current - threshold)
    bias = onset - gain * threshold
    return TrueSomas(model, gain, bias, threshold, max_rate)


def _steady_rate(model: SomaModel, drive: Array) -> Array:
    """Return the rate for a steady J, from the time that the membrane takes to reach threshold."""
    if model.curvature:
        root = np.sqrt(4 * model.curvature * drive - 1)
        rise = 2 / root * (np.arctan((2 * model.curvature - 1) / root) + np.arctan(1 / root))
    else:
        rise = -np.log1p(-1 / drive)
    return 1 / (model.refractory + model.tau * rise)
