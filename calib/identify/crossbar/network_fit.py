"""Bringing a crossbar's model closer to what every neuron did in the runs of networks.

The model is given the chip's own spikes, and its rates are compared with the chip's. A correction
is the sum of a mean over the chip, a neuron's own part, and a part that holds in one network only.
That is a linear mixed-effects model. The last two have deviations by MacKay's fixed-point rule.

An error that all neurons share is small in each, but is what a loop feeds back. So the means are
last moved by a little, until the networks' decoded states have no error of gain or lag either.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.ridge import Ridge
from calib.identify.crossbar.corrections import FreeParameter, Scope, SmoothTerm
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.open_loop import (
    ROWS_PER_VALUE,
    channels_given,
    comparing_windows,
    rates_given,
    within_curves,
)

# Derivatives are taken over this much of a correction.
_DIFFERENCE = 0.02
# Neurons are first taken to differ by this much, and never by more than the second.
_FIRST_DEVIATION, _MOST_DEVIATION = 0.03, 0.05
_ITERATIONS = 6
# A neuron's own part stays within so many deviations. Beyond that, the linearisation has failed.
_MOST_DEVIATIONS = 2.5
# No rate is known better than this share of the top rate.
_LEAST_ERROR = 2e-3
# That last move has priors of this share of the means' own.
_DECODED_SHARE = 0.2
# Models are simulated side by side, as far as they give no more than this many rates.
_MOST_RATES = 2**21


class NetworkRuns(NamedTuple):
    """Runs through the same connections.

    Attributes
    ----------
    runs : the neurons' rates and the host's signals, at the `step`
    decoders : (dimensions, n) of the state, if its gain and lag are to be fitted too
    """

    connections: Connections
    runs: Sequence[tuple[Array, Array]]
    step: float
    decoders: Array | None = None


class NetworkFit:
    """Gathers networks, and gives the model that they lead to.

    Parameters
    ----------
    window : rates are compared as for synapses with this lag, in seconds

    Attributes
    ----------
    model : with the corrections so far
    """

    def __init__(
        self,
        model: ChipModel,
        corrections: Sequence[FreeParameter],
        window: float,
        smooth: SmoothTerm | None = None,
    ) -> None:
        self.model = self._first = model
        self._corrections, self._window, self._smooth = corrections, window, smooth
        of_smooth = [] if smooth is None else smooth.deviations.tolist()
        self._priors = np.array([x.deviation for x in corrections] + of_smooth)
        self._scopes = np.array([x.scope for x in corrections])
        self._values = np.zeros((len(model.rest), len(self._priors)))
        # Each neuron's normal equations, with the target as their last column. Of single networks
        # only the named corrections' rows are kept, since no other differs between them.
        self._total = np.zeros((len(model.rest), *[len(self._priors) + 1] * 2))
        self._named_rows: list[Array] = []
        self._counts = np.zeros(len(model.rest))
        self._decoded: list[Array] = []

    def _corrected(self, values: Array) -> ChipModel:
        model = self._first
        for correction, own in zip(self._corrections, values.T):
            model = correction.apply(model, own)
        if self._smooth is not None:
            model = self._smooth.added_to(model, values[0, len(self._corrections) :])
        return model

    def add(self, network: NetworkRuns) -> None:
        """Take in a network. The model is linearised where it stands."""
        ones = np.full(len(self._values), _DIFFERENCE)
        models = [self.model, *(x.apply(self.model, ones) for x in self._corrections)]
        to_errors = _gain_and_lag_rows(network, self._window)
        named, decoded = np.zeros(()), np.zeros(())
        for run, to_own_errors in zip(network.runs, to_errors):
            rows, count = self._rows_of(models, network, run)
            products = rows.mT @ rows
            self._total += products
            self._counts += count
            named = named + products[:, : len(self._corrections)]
            decoded = decoded + to_own_errors.astype(np.float32) @ rows
        self._named_rows.append(named)
        if network.decoders is not None:
            self._decoded.append(np.tile(network.decoders, (2, 1)).T[..., None] * decoded)

    def _rows_of(
        self, models: list[ChipModel], network: NetworkRuns, run: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Return the Jacobian beside its target, (n, rows, p + 1), and (n,) rows that count."""
        windows = comparing_windows(len(run[0]), self._window, network.step)
        each_rates = (windows @ x for x in _rates_of(models, network, run))
        measured, expected = windows @ run[0], next(each_rates)
        slopes: Iterator[Array] = ((x - expected) / _DIFFERENCE for x in each_rates)
        if self._smooth is not None:
            regressors = self._smooth.regressors(
                _currents_of(self.model, network, run), network.step
            )
            slopes = chain(slopes, (windows @ x for x in regressors))
        counts = within_curves(self._first, measured, expected) & self._first.gains.any(1)
        rows = np.empty((*measured.T.shape, len(self._priors) + 1), np.float32)
        # The target is stated for the whole correction, so that it outlasts a change of that.
        target = measured - expected
        for k, slope in enumerate(slopes):
            rows[..., k] = (slope * counts).T
            target += slope * self._values[:, k]
        rows[..., -1] = (target * counts).T
        return rows, (counts & (measured + expected > 0)).sum(0)

    def update(self, with_smooth: bool = True, with_own: bool = True) -> None:
        """Correct the `model`, from all networks so far. Neurons' own parts may be left out."""
        is_named = np.arange(len(self._priors)) < len(self._corrections)
        priors = self._priors * (with_smooth | is_named)
        values, mean = _mixed_effects(*self._weighted(), priors, self._scopes)
        values = values if with_own else 0 * values + mean
        if self._decoded:
            parts = np.concatenate(self._decoded, 1)
            values = values + _decoded_step(parts, values, _DECODED_SHARE * priors * is_named)
        self._values, self.model = values, self._corrected(values)

    def fade(self, share: float) -> None:
        """Leave the networks so far this share of their weight."""
        for sums in (self._total, self._counts, *self._named_rows):
            sums *= share

    def _weighted(self) -> tuple[Array, Array]:
        """Return the named rows, and the sum of all equations, in units of each neuron's noise."""
        rows, named = np.array(self._named_rows), len(self._corrections)
        floor = (_LEAST_ERROR * self._first.tuning.rates.max()) ** 2
        pulls = rows[..., -1:]
        explained = pulls * np.linalg.solve(rows[..., :named] + floor * np.eye(named), pulls)
        squares = self._total[:, -1, -1] - explained.sum((0, 2, 3))
        noise = squares.clip(0) / self._counts.clip(1) + floor
        # A neuron that hardly fires must not count for more than the others.
        noise = ROWS_PER_VALUE * np.maximum(noise, np.median(noise))
        return rows / noise[:, None, None], np.tensordot(1 / noise, self._total, 1)


def _mixed_effects(rows: Array, total: Array, priors: Array, scopes: Array) -> tuple[Array, Array]:
    """Return each neuron's values, (n, p), and the chip's mean.

    `rows` is (networks, n, named, p + 1), and `total` is (p + 1, p + 1).
    """
    _, n, named, _ = rows.shape
    own = _FIRST_DEVIATION**2 * (scopes != Scope.CHIP)
    of_wiring = _FIRST_DEVIATION**2 * (scopes == Scope.WIRING)
    for _ in range(_ITERATIONS):
        of_networks, lost_to_wirings = _marginal(rows, of_wiring)
        of_neurons, lost_to_neurons = _marginal(of_networks.sum(0), own)
        # What the model lacks, it lacks in every neuron. So all tell no more of a mean than one.
        common = (total - lost_to_wirings - lost_to_neurons)[:-1] / n
        scaled = priors[:, None] * common[:, :-1] * priors + np.eye(len(priors))
        mean = priors * np.linalg.solve(scaled, priors * common[:, -1])
        weights, left = of_neurons[..., :named], of_neurons @ np.append(-mean, 1)
        furthest = (np.sqrt(own) * np.abs(left)).max(1, keepdims=True)
        values = np.tile(mean, (n, 1))
        values[:, :named] += own * left / np.maximum(furthest / _MOST_DEVIATIONS, 1)
        if of_wiring.any():
            left_of_each = np.vecdot(of_networks, np.column_stack([-values, np.ones(n)])[:, None])
            grams, known = of_networks[..., :named], np.diag(own) - own[:, None] * weights * own
            informed = np.einsum("knjj->j", grams - grams @ known @ grams)
            of_wiring = _rescaled(of_wiring, np.square(left_of_each).sum((0, 1)), informed)
        own = _rescaled(own, np.square(left).sum(0), np.einsum("njj->j", weights))
    return values, mean


def _decoded_step(parts: Array, values: Array, priors: Array) -> Array:
    """Return (p,), the move that cancels decoded errors. `parts` is (n, errors, p + 1)."""
    left = parts[..., -1] - np.einsum("nkp,np->nk", parts[..., :-1], values)
    # Neurons' own errors would add up to about this much by chance.
    chance = np.linalg.norm(left, axis=0) + 1e-12
    design = parts[..., :-1].sum(0) * priors / chance[:, None]
    return priors * Ridge(design).solve(left.sum(0) / chance)


def _gain_and_lag_rows(network: NetworkRuns, window: float) -> list[Array]:
    """Return (2 dimensions, rows) for each run: an error's share of each state and its slope."""
    signals = []
    for rates, _ in network.runs:
        states = rates[:, :0] if network.decoders is None else rates @ network.decoders.T
        both = np.hstack([states, window * np.gradient(states, network.step, axis=0)])
        signals.append(comparing_windows(len(states), window, network.step) @ both)
    shares = np.linalg.pinv(np.pad(np.vstack(signals), ((0, 0), (1, 0)), constant_values=1))[1:]
    return np.hsplit(shares, np.cumsum([len(x) for x in signals])[:-1])


def _marginal(rows: Array, variances: Array) -> tuple[Array, Array]:
    """Integrate out a random effect. Return the new rows, and what all equations lose together."""
    has, size = np.flatnonzero(variances), rows.shape[-1]
    across = rows[..., has, :]
    taken = np.linalg.solve(across[..., has] + np.diag(1 / variances[has]), across)
    lost = across.reshape(-1, size).T @ taken.reshape(-1, size)
    return rows - across[..., : len(variances)].mT @ taken, lost


def _rescaled(variances: Array, squares: Array, informed: Array) -> Array:
    factors = (squares + 1e-9) / (informed.clip(0) + 1e-9)
    return np.minimum(variances * factors.clip(0.1, 10), _MOST_DEVIATION**2)


def _rates_of(
    models: list[ChipModel], network: NetworkRuns, run: tuple[Array, Array]
) -> Iterator[Array]:
    """Yield each model's rates, (steps, n). They may differ in their loop."""
    connections, step = network.connections, network.step
    lag = float(np.median(models[0].lags))
    loops = {(x.loop_delay, x.loop_gain): x for x in models}
    channels = {key: channels_given(x, connections, *run, step, lag) for key, x in loops.items()}
    at_once = max(_MOST_RATES // run[0].size, 1)
    for some in (models[k : k + at_once] for k in range(0, len(models), at_once)):
        given = [channels[x.loop_delay, x.loop_gain] for x in some]
        alike = [replace(x, loop_delay=models[0].loop_delay) for x in some]
        yield from rates_given(alike, connections, given, step)


def _currents_of(model: ChipModel, network: NetworkRuns, run: tuple[Array, Array]) -> Array:
    """Return (steps, n): the currents that the somas follow, read through curves that are lines."""
    lines = np.linspace(0, 2, model.tuning.rates.shape[1]) + 0 * model.tuning.rates
    linear = replace(model, tuning=replace(model.tuning, rates=lines, dynamics=None))
    return next(_rates_of([linear], network, run)) - 1


def missed_rates(model: ChipModel, network: NetworkRuns, window: float) -> list[Array]:
    """Return (rows, n) for each run: how far its rates were above the model's."""
    return [
        comparing_windows(len(run[0]), window, network.step)
        @ (run[0] - next(_rates_of([model], network, run)))
        for run in network.runs
    ]


def connection_scatter(model: ChipModel, network: NetworkRuns, window: float) -> float:
    """Return the share by which single connections must be off, to explain each neuron's offset."""
    connections, n = network.connections, len(model.rest)
    raised = replace(model, rest=model.rest + _DIFFERENCE)
    missed, left = (np.vstack(missed_rates(x, network, window)) for x in (model, raised))
    slopes = (missed - left) / _DIFFERENCE
    offsets = (slopes * missed).sum(0) / (np.square(slopes).sum(0) + 1e-300)
    means = np.vstack([np.hstack(run) for run in network.runs]).mean(0)
    powers = (connections.mixing.power(2) @ means**2).reshape(-1, n).T
    sizes = np.sqrt((model.gains**2 * powers).sum(1))
    is_known = (sizes > 0) & slopes.any(0)
    return 1.4826 * float(np.median(np.abs(offsets[is_known] / sizes[is_known])))
