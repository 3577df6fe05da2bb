"""Spike-frequency adaptation: each neuron's own activity, through a lowpass, lowers its current.

Tuning curves are steady rates, so they already hold the adaptation that has settled. A neuron thus
fires as it steadily would at the effective current

    I = current + G(I) - B,   tau dB/dt = G(I) - B

where G is the current that adaptation takes away at a steady rate. This is the model of Benda and
Herz (2003), stated on the steady curve in place of the onset curve.

The term's equation, derivatives, priors and name are all in this file.
"""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from calib.model.prior import Prior

NAME = "adaptation"
# Of the current that a neuron loses at its top rate.
STRENGTH_PRIOR = Prior(0.2, 0.3, 0, 3)
# The time constant is sought from the first of these multiples of the slowest synapses', and
# between the others.
_TAUS = (1.5, 0.4, 30)
# Adaptation takes away no more than this share of a rise in current.
MAX_ADAPTED_SHARE = 0.9
# A step is taken to last at most this share of the time constant, which keeps it stable.
_MAX_STEP_SHARE = 0.2


def log_tau_prior(synapse_taus: Array) -> Prior:
    """Return the prior of the time constant's logarithm, on a chip with these synapses."""
    start, low, high = np.log(synapse_taus.max() * np.array(_TAUS))
    return Prior(start, 0.5, low, high)


@dataclass(frozen=True, eq=False)
class Adaptation:
    """`taus` is (n,) in seconds, and `currents` is (n, points): G at the tuning curve's points."""

    taus: Array
    currents: Array

    def effective(self, currents: Array, dt: float) -> Array:
        """Return the effective `currents`, (steps, n), having long been at the first."""
        return _effective_along(
            np.ascontiguousarray(currents, float), self.currents, dt / self.taus
        )

    def taken_from(self, neuron: int, currents: Array, dt: float) -> Array:
        """Return B for one neuron's `currents`, (steps, runs), each of which starts settled."""
        copies = np.full(currents.shape[1], neuron)
        effective = Adaptation(self.taus[copies], self.currents[copies]).effective(currents, dt)
        points = np.linspace(-1, 1, self.currents.shape[1])
        return np.interp(effective, points, self.currents[neuron]) + currents - effective


@compiled
def adapted_currents(curve: Array, strength: float) -> Array:
    """Return G for one tuning curve over currents from -1 to 1, at a `strength` per Hz."""
    most = MAX_ADAPTED_SHARE * 2 / (len(curve) - 1)
    currents = np.full(len(curve), strength * max(curve[0], 0))
    for k in range(1, len(curve)):
        currents[k] = currents[k - 1] + min(max(strength * (curve[k] - curve[k - 1]), 0), most)
    return currents


@inlined
def settled(table: Array, neuron: int, current: float) -> float:
    """Return G at a current."""
    points = table.shape[1]
    position = max((current + 1) * (points - 1) / 2, 0)
    point = min(max(int(position), 0), points - 2)
    return table[neuron, point] + (position - point) * (
        table[neuron, point + 1] - table[neuron, point]
    )


@inlined
def solve_effective(table: Array, neuron: int, lowered: float, point: int) -> tuple[float, int]:
    """Return the effective current I for which I - G(I) is `lowered`, and the point below it.

    The search starts from a `point`, since currents move little in a step.
    """
    points = table.shape[1]
    spacing = 2 / (points - 1)
    while point > 0 and point * spacing - 1 - table[neuron, point] > lowered:
        point -= 1
    while point < points - 2 and (point + 1) * spacing - 1 - table[neuron, point + 1] < lowered:
        point += 1
    beyond = lowered - (point * spacing - 1 - table[neuron, point])
    slope = (table[neuron, point + 1] - table[neuron, point]) / spacing if beyond > 0 else 0.0
    return point * spacing - 1 + beyond / (1 - slope), point


@inlined
def taken_next(state: Array, k: int) -> float:
    """Return B as `adapt` will next apply it."""
    return state[0, k] + state[1, k] / 2


@inlined
def adapt(table: Array, neuron: int, share: float, current: float, state: Array, k: int) -> float:
    """Return the effective current, one step on. `share` is the step over the time constant.

    Column k of `state` holds B, its last change, and the last point.
    """
    effective, point = solve_effective(
        table, neuron, current - taken_next(state, k), int(state[2, k])
    )
    state[1, k] = min(share, _MAX_STEP_SHARE) * (effective - current)
    state[0, k] += state[1, k]
    state[2, k] = point
    return effective


@inlined
def adapt_slopes(
    steepness: float, share: float, by_net: float, slopes: Array, of_settled: Array, of_taken: Array
) -> None:
    """Turn the current's derivatives, `slopes`, into the effective current's, as `adapt` steps.

    `steepness` is dG/dI, and `by_net` is how the current falls with B.
    `of_settled` are the derivatives of G at a fixed I. `of_taken` are those of B, and move on.
    """
    factor, step = np.float32(1 / (1 - steepness)), np.float32(min(share, _MAX_STEP_SHARE))
    for j in range(len(slopes)):
        lowered = slopes[j] - by_net * of_taken[j]
        slopes[j] = (lowered + of_settled[j]) * factor
        of_taken[j] += step * (slopes[j] - lowered - of_taken[j])


@inlined
def settled_slopes(strength: float, rate: float, upper: float) -> tuple[float, float, float]:
    """Return the derivatives of G by the `strength` per Hz, and by two points of the curve.

    The current lies the share `upper` of the way between those, where the curve gives `rate`.
    """
    return rate, strength * (1 - upper), strength * upper


@inlined
def log_tau_slope(state: Array, k: int) -> float:
    """Return what the last step of `adapt` adds to the derivative of B by log tau."""
    return -state[1, k]


@compiled
def settled_state(table: Array, currents: Array) -> Array:
    """Return the state, (3, m), of neurons that have long been at `currents`, (m,).

    Each neuron of `table` has its share of the m.
    """
    state, each = np.zeros((3, len(currents))), len(currents) // len(table)
    for k in range(len(currents)):
        state[0, k] = settled(table, k // each, currents[k])
    return state


@compiled
def _effective_along(currents: Array, table: Array, shares: Array) -> Array:
    effective, state = np.empty_like(currents), settled_state(table, currents[0])
    for t in range(len(currents)):
        for i in range(len(table)):
            effective[t, i] = adapt(table, i, shares[i], currents[t, i], state, i)
    return effective
