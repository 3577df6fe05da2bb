"""Measured tuning curves."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.model.adaptation import Adaptation
from calib.model.dynamics import Dynamics

# A crossbar's currents are scaled: a neuron fires at its top rate at the first of these, and at
# this share of it at the second.
TOP_CURRENT, LOW_CURRENT, LOW_SHARE = 0.8, -0.45, 0.15
# A neuron gains or loses a part of a spike in each burst. That is uniform, so it has this variance.
BURST_VARIANCE = 1 / 12


@compiled
def _interpolate(curves: Array, currents: Array) -> Array:
    """Return (rows, n): the curves, which span -1 to 1, at `currents`, (rows, n)."""
    points = curves.shape[1]
    rates = np.empty(currents.shape)
    for row in range(len(currents)):
        for i in range(len(curves)):
            position = min(max((currents[row, i] + 1) * (points - 1) / 2, 0.0), points - 1.001)
            below = min(max(int(position), 0), points - 2)  # Even for a current that is NaN.
            low = curves[i, below]
            rates[row, i] = low + (position - below) * (curves[i, below + 1] - low)
    return rates


def first_crossing(curves: Array, drives: Array, wanted: Array) -> Array:
    """Return (n,), where among the `drives` each rising curve, (n, points), reaches a rate."""
    above = np.clip((curves < wanted[:, None]).sum(1), 1, len(drives) - 1)
    low, high = (curves[np.arange(len(curves)), i] for i in (above - 1, above))
    share = np.clip((wanted - low) / np.maximum(high - low, 1e-30), 0, 1)
    return drives[above - 1] + share * np.diff(drives)[above - 1]


@dataclass(frozen=True, eq=False)
class Tuning:
    """Measured tuning curves: neuron i fires at rates[i] for drives span[i] * linspace(-1, 1).

    Attributes
    ----------
    rates : (n, points) in Hz, at a steady drive, so the synapse's gain is part of the curve
    span : (n,) the largest drive measured
    scale : (n,) the drive that takes the neuron through its working range
    irregularity : (n,) squared variation of successive spike intervals: 0 if regular, 1 if Poisson
    quick_rates : (n,) the mean rate in the quick sweep that a drift check repeats
    dynamics : what a moving current adds to these rates; None where that was not measured
    rest : (n,) only on a crossbar: where on its curve a neuron is with no input. The drive is this,
        plus each receptor's gain times its filtered input.
    quick_fit : (n, 2 receptors + 1) only on a crossbar: the logarithms of the time constants and of
        the gains, and the rest, in the short probe that a drift check repeats
    adaptation : only on a crossbar that showed it. `dynamics` acts on the effective current.
    """

    rates: Array
    span: Array
    scale: Array
    irregularity: Array
    quick_rates: Array | None = None
    dynamics: Dynamics | None = None
    rest: Array | None = None
    quick_fit: Array | None = None
    adaptation: Adaptation | None = None

    @property
    def static(self) -> "Tuning":
        """The steady curves by themselves."""
        return replace(self, dynamics=None, adaptation=None)

    @property
    def adapted_shares(self) -> Array:
        """(n,) the share of a change in current that adaptation takes away."""
        if self.adaptation is None:
            return np.zeros(len(self.span))
        ends = np.outer([LOW_CURRENT, TOP_CURRENT], np.ones(len(self.span)))
        low, top = _interpolate(np.ascontiguousarray(self.adaptation.currents), ends)
        return (top - low) / (TOP_CURRENT - LOW_CURRENT)

    @property
    def drives(self) -> Array:
        """(n, points) the drives at which `rates` were measured."""
        return self.span[:, None] * np.linspace(-1, 1, self.rates.shape[1])

    def at(self, drives: Array) -> Array:
        """Return the rates for `drives`, (..., n); outside the span a curve is taken as flat."""
        currents = np.asarray(drives / self.span, float)
        rows = np.ascontiguousarray(currents).reshape(-1, max(len(self.span), 1))
        return _interpolate(np.ascontiguousarray(self.rates), rows).reshape(currents.shape)

    def drive_for(self, rates: Array) -> Array:
        """Return (n,), the drive at which each neuron rises past a rate, (n,), for good."""
        past_the_peak = np.arange(self.rates.shape[1]) > self.rates.argmax(1)[:, None]
        curves = np.where(past_the_peak, self.rates.max(1, keepdims=True), self.rates).astype(float)
        rising = np.minimum.accumulate(curves[:, ::-1], 1)[:, ::-1]
        return self.span * first_crossing(rising, np.linspace(-1, 1, rising.shape[1]), rates)

    def behind_gains(self, ratios: Array) -> "Tuning":
        """Return the same somas' curves behind synapses whose gains have grown by `ratios`."""
        return replace(self, span=self.span / ratios, scale=self.scale / ratios)

    def silenced(self, neurons: Array) -> "Tuning":
        """Return the same curves, but with no rate at all where `neurons`, (n,), is True."""
        dynamics = self.dynamics and replace(
            self.dynamics, weights=self.dynamics.weights * ~neurons[:, None, None]
        )
        return replace(self, rates=self.rates * ~neurons[:, None], dynamics=dynamics)


def mean_rates(tuning: Tuning) -> Array:
    """Return (n,) in Hz, each neuron's mean rate over its working range."""
    return tuning.at(np.linspace(-1, 1, 17)[:, None] * tuning.scale).mean(0)


# A curve is compared with itself over this many stretches of the drive.
_STRETCHES = 6


def point_noise(tuning: Tuning, where: Array | None = None) -> Array:
    """(n,) the deviation of the noise on a point of each curve, in Hz.

    `where`, (n, points), restricts that to some of the points.
    """
    bends = np.ma.masked_array(np.abs(np.diff(tuning.rates, 2)))
    if where is not None:
        bends[~where[:, 1:-1]] = np.ma.masked
    # For independent noise of deviation s, second differences have a median size of 1.65 s.
    return np.ma.median(bends, 1).filled(0) / 1.65


def is_flat(tuning: Tuning) -> Array:
    """(n,) True for neurons that are silent or stuck: their rate does not follow the drive."""
    rates = tuning.rates
    means = np.column_stack([part.mean(1) for part in np.array_split(rates, _STRETCHES, axis=1)])
    mean_noise = point_noise(tuning) / np.sqrt(rates.shape[1] / _STRETCHES)
    change = np.ptp(means, axis=1)
    negligible = 0.01 * np.quantile(change, 0.75)
    return change <= np.maximum(negligible, 7 * mean_noise)
