"""Placing a system on a crossbar's neurons: populations, working ranges and decoders.

The weights supply each neuron's bias as well, so its threshold is ours to choose.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, take
from calib.model.chip import ChipModel
from calib.model.soma_stage import rates_along
from calib.model.tuning import LOW_SHARE, TOP_CURRENT, Tuning
from calib.solve.layout import Layout
from calib.solve.layout_search import choose_layout
from calib.solve.population import Population
from calib.systems.base import System
from calib.systems.expansion import Expansion
from calib.theory.filters import lowpass_each
from devices.data_sheets import CrossbarLimits

# Thresholds are spread over this part of the range. No neuron's current moves by more than this for
# a unit of the state, since its weights grow with that.
_THRESHOLDS = (-1.2, 1.0)
_TOP_AT = 1.1
_MAX_SWING = 1.6
_CURVE_POINTS = 97
# A curve's slope is taken over this much current to either side.
_SLOPE_WIDTH = 0.08


@dataclass(frozen=True, eq=False)
class Placement:
    """In the state z, neuron i is wanted at the current ``centres[i] + encoders[i] @ z``.

    Attributes
    ----------
    tuning : the calibration's, against the current
    value_decoders, output_decoders : (D, n) and (p, n), per Hz
    is_gated : (populations,) True where a gate can silence it, so that it does not show its values
    """

    layout: Layout
    centres: Array
    tuning: Tuning
    value_decoders: Array
    output_decoders: Array
    is_gated: Array

    @property
    def encoders(self) -> Array:
        """(n, D) the current for a unit of each value."""
        return self.layout.scaled_encoders

    @cached_property
    def typical_adaptation(self) -> tuple[float, float]:
        """The share of a change in current that adaptation takes away, and its time constant."""
        adaptation, used = self.tuning.adaptation, self.layout.used
        if adaptation is None:
            return 0.0, 0.0
        share = self.tuning.adapted_shares[used].mean()
        return float(share), float(np.median(adaptation.taus[used]))

    def in_loop(self, changes: Array, lag_share: float, dt: float) -> Array:
        """Return what `changes` of current, (steps, m), do to a loop of typical neurons.

        They count in full until the neurons have adapted. And a loop that is left with only
        `lag_share` of its synapses' lag integrates them that much faster.
        """
        share, tau = self.typical_adaptation
        if not share:
            return changes
        slow = lowpass_each(changes, np.full(changes.shape[1], tau * (1 - share) / lag_share), dt)
        return (changes - slow) / (1 - share) + slow / lag_share

    def members(self, population: int) -> Array:
        """Return the neurons of a population."""
        return np.flatnonzero(self.layout.population == population)

    def holding(self, values: list[int]) -> Array:
        """Return the neurons of the populations that hold these values."""
        populations = [i for i, group in enumerate(self.layout.groups) if group[0] in values]
        return np.flatnonzero(np.isin(self.layout.population, populations))

    def rates_along(self, currents: Array, dt: float, neurons: Array) -> Array:
        """Return (steps, neurons) in Hz, for currents that have long been at their first row."""
        return rates_along(take(self.tuning, neurons), currents, dt)

    def slopes_at(self, currents: Array) -> Array:
        """Return each neuron's rise in rate for a unit of current, at `currents`, (..., n)."""
        above, below = (self.tuning.at(currents + sign * _SLOPE_WIDTH) for sign in (1, -1))
        return (above - below) / (2 * _SLOPE_WIDTH)


def _working_ranges(model: ChipModel, usable: Array, limits: CrossbarLimits) -> tuple[Array, Array]:
    """Return each neuron's current in the middle of its range, and its swing to either end."""
    tuning = model.tuning
    top = np.minimum(TOP_CURRENT, tuning.scale - 0.1)
    onset = tuning.drive_for(LOW_SHARE / 3 * tuning.at(top))
    # A high threshold takes a large swing, which costs a neuron of high gain least.
    strength = np.abs(model.gains).sum(1) / np.maximum(np.count_nonzero(model.gains, axis=1), 1)
    rank = np.argsort(np.argsort(np.where(usable, strength, np.inf))) / max(usable.sum() - 1, 1)
    thresholds = np.interp(rank, (0, 1), _THRESHOLDS)
    swings = np.clip((top - onset) / (_TOP_AT - thresholds), 0.05, _MAX_SWING)
    centres = onset - thresholds * swings
    signs = {receptor.sign for receptor in limits.receptors}
    if signs == {1}:  # Such a chip can take no neuron below its rest, and the next none above.
        centres = np.maximum(centres, model.rest + swings)
    if signs == {-1}:
        centres = np.minimum(centres, model.rest - swings)
    return centres, swings


def place(
    system: System,
    expansion: Expansion,
    model: ChipModel,
    usable: Array,
    limits: CrossbarLimits,
    lag: float,
    split: bool | None,
    reach: float,
) -> Placement:
    """Share all usable neurons out. They represent the values out to this `reach`."""
    tuning = model.tuning
    centres, swings = _working_ranges(model, usable, limits)
    swings /= reach
    ones = np.ones(len(usable))
    curves = tuning.at(centres + np.linspace(-1, 1, _CURVE_POINTS)[:, None] * swings).T
    in_range = Tuning(np.ascontiguousarray(curves), ones, ones, tuning.irregularity)
    # A model's populations keep their proportions, but grow to fill the chip.
    sizes = tuple(len(usable) * size for size in expansion.population_sizes)
    expansion = replace(expansion, population_sizes=sizes)
    layout = choose_layout(system, expansion, np.array([1, lag]), in_range, usable, ones, split)
    network = expansion.network if system.is_network else None
    is_gated = np.zeros(len(layout.groups), bool)
    if network is not None:
        is_gated = np.array([part.gate is not None for part in network.parts])

    n, dimensions = layout.encoders.shape
    ridge = max(lag / max(system.task.smoothing, lag / 50), 1) ** 2
    values = np.zeros((dimensions, n))
    outputs = np.zeros((system.n_outputs, n))
    for index in range(len(layout.groups)):
        population = Population(layout, index, expansion, in_range, lag, network)
        values[:, population.members] = population.value_decoders(ridge)
        outputs[:, population.members] = population.output_decoders(ridge)
    return Placement(replace(layout, scale=swings), centres, tuning, values, outputs, is_gated)
