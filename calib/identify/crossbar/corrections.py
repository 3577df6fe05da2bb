"""The ways in which runs of a network may correct a crossbar's model.

Each named correction moves one kind of parameter. The smooth term takes up what those leave.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.model.calibration import Calibration
from calib.model.chip import ChipModel
from calib.model.dynamics import KNOTS, history_terms
from calib.model.shifts import shifted
from calib.model.tuning import LOW_SHARE, Tuning


class Scope(Enum):
    """Who has a value of a correction."""

    CHIP = auto()
    NEURON = auto()
    # A neuron's value also differs from one network to the next, as its connections do.
    WIRING = auto()


class FreeParameter(NamedTuple):
    """`apply` moves a model by values, (n,). `deviation` is the prior of their mean."""

    apply: Callable[[ChipModel, Array], ChipModel]
    deviation: float
    scope: Scope


def _rest(model: ChipModel, values: Array) -> ChipModel:
    return replace(model, rest=model.rest + values)


def _delay(lag: float, model: ChipModel, values: Array) -> ChipModel:
    return replace(model, delays=model.delays + lag * values[:, None])


def _factors(model: ChipModel, receptor: int, values: Array) -> Array:
    return np.exp(np.outer(values, np.arange(model.gains.shape[1]) == receptor))


def _gain(receptor: int, model: ChipModel, values: Array) -> ChipModel:
    return replace(model, gains=model.gains * _factors(model, receptor, values))


def _tau(receptor: int, model: ChipModel, values: Array) -> ChipModel:
    return replace(model, taus=model.taus * _factors(model, receptor, values))


def _loop_delay(lag: float, model: ChipModel, values: Array) -> ChipModel:
    return replace(model, loop_delay=model.loop_delay + lag * float(values[0]))


def _loop_gain(model: ChipModel, values: Array) -> ChipModel:
    return replace(model, loop_gain=model.loop_gain * float(np.exp(values[0])))


def _receptors(model: ChipModel) -> list[int]:
    return np.flatnonzero(model.gains.any(0)).tolist()


def of_one_network(model: ChipModel, lag: float) -> list[FreeParameter]:
    """Return corrections that hold for one wiring, and so take up its connections' errors too."""
    moves: list[Callable] = [
        _rest,
        partial(_delay, lag),
        *(partial(_gain, r) for r in _receptors(model)),
    ]
    return [FreeParameter(move, 0.1, Scope.NEURON) for move in moves]


def of_the_chip(model: ChipModel, lag: float) -> list[FreeParameter]:
    """Return corrections that hold for any network. The first is that of the rest."""
    receptors = _receptors(model)
    return [
        FreeParameter(_rest, 0.1, Scope.WIRING),
        *(FreeParameter(partial(_gain, r), 0.1, Scope.WIRING) for r in receptors),
        *(FreeParameter(partial(_tau, r), 0.05, Scope.WIRING) for r in receptors),
        FreeParameter(partial(_loop_delay, lag), 0.1, Scope.CHIP),
        FreeParameter(_loop_gain, 0.03, Scope.CHIP),
    ]


class SmoothTerm:
    """A rate that all neurons add, as a share of their top rate, with no model of its cause.

    It is a piecewise linear function of the current, plus others times the current's slope and
    memories. So it goes into the tuning curves and the dynamic responses.

    Attributes
    ----------
    deviations : (coefficients,) of their priors
    """

    # The currents at which each function has a coefficient. It is 0 at the first, below the onset.
    _CURVE_KNOTS = np.array([-9, -6, -4, -2, 0, 3, 6, 9, 12]) / 12
    _TERM_KNOTS = np.array([-9, -6, -3, 3, 12]) / 12
    # Of the terms of `calib.model.dynamics`: the slope, its size, and the two memories.
    _TERMS = (0, 1, 7, 10)
    _DEVIATION = 0.02

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._top_rates = tuning.rates.max(1)
        # It fades where a curve does, so that no rate falls below 0.
        self._fading = np.minimum(tuning.rates / (LOW_SHARE * self._top_rates[:, None] + 1e-30), 1)
        self._n_of_curve = len(self._CURVE_KNOTS) - 1
        count = self._n_of_curve + len(self._TERMS) * (len(self._TERM_KNOTS) - 1)
        self.deviations = np.full(count, self._DEVIATION)

    def added_to(self, model: ChipModel, coefficients: Array) -> ChipModel:
        """Return the model with the term."""
        tuning, top_rates = self._tuning, self._top_rates[:, None]
        assert tuning.dynamics is not None
        of_curve, of_terms = np.split(coefficients, [self._n_of_curve])
        points = np.linspace(-1, 1, tuning.rates.shape[1])
        shape = np.interp(points, self._CURVE_KNOTS, np.append(0, of_curve))
        rates = np.maximum(tuning.rates + top_rates * self._fading * shape, 0)
        hats = np.array(list(_hats(np.linspace(-1, 1, KNOTS), self._TERM_KNOTS)))
        weights = tuning.dynamics.weights.copy()
        weights[..., self._TERMS] += (
            top_rates[..., None] * (of_terms.reshape(-1, len(hats)) @ hats).T
        )
        dynamics = replace(tuning.dynamics, weights=weights)
        return replace(
            model, tuning=replace(tuning, rates=rates.astype(np.float32), dynamics=dynamics)
        )

    def regressors(self, currents: Array, step: float) -> Iterator[Array]:
        """Yield what each coefficient adds to the rates, (steps, n), at these `currents`."""
        dynamics = self._tuning.dynamics
        assert dynamics is not None
        fading = replace(self._tuning, rates=self._fading).at(currents) * self._top_rates
        yield from (hat * fading for hat in _hats(currents, self._CURVE_KNOTS))
        in_units, taus = step / dynamics.time_unit, dynamics.memory_taus
        terms = np.array(
            [history_terms(own, in_units, taus)[self._TERMS, :] for own in currents.T.copy()]
        ).transpose(1, 2, 0)
        hats = list(_hats(currents, self._TERM_KNOTS))
        yield from (hat * term * self._top_rates for term in terms for hat in hats)


def _hats(currents: Array, knots: Array) -> Iterator[Array]:
    """Yield the function that is 1 at each knot but the first."""
    return (np.interp(currents, knots, row).astype(np.float32) for row in np.eye(len(knots))[1:])


def with_model(calibration: Calibration, model: ChipModel) -> Calibration:
    """Return the calibration whose model is this correction of its own."""
    old = calibration.model
    gains = np.divide(model.gains, old.gains, out=np.ones(old.gains.shape), where=old.gains != 0)
    shifts = np.log([(model.lags / old.lags).T.ravel(), gains.T.ravel(), np.ones(gains.size)]).T
    return replace(
        shifted(calibration, shifts),
        tuning=replace(model.tuning, rest=model.rest),
        loop_delay=calibration.loop_delay + model.loop_delay - old.loop_delay,
        loop_gain=model.loop_gain,
    )
