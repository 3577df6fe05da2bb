"""Bringing a crossbar's model closer to what every neuron did in the runs of a network.

Each neuron gets a correction of its rest, of each receptor's gain and of its delay. Those take up
the errors of its own connections too, so they hold only for weights near those that were played.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.open_loop import channels_given, comparing_windows, rates_given, within_curves

# Corrections are in currents, in logarithms of gains, and in lags. Their derivatives are taken over
# the first of these. Neurons differ by the second, and their mean has a prior of the third.
_DIFFERENCE, _OWN_DEVIATION, _COMMON_DEVIATION = 0.02, 0.03, 0.1
# Neighbouring rows are worth one independent value in this many.
_ROWS_PER_VALUE = 3.0
# Earlier runs were of other weights, so each round leaves them this share of their weight.
_FADING = 0.6


class NetworkFit:
    """Gathers runs, and gives the model that they lead to.

    Attributes
    ----------
    model : with the corrections so far
    """

    def __init__(self, model: ChipModel, lag: float, step: float) -> None:
        self.model = self._first = model
        self._lag, self._step = lag, step
        n, size = len(model.rest), model.gains.shape[1] + 2
        self._corrections = np.zeros((n, size))
        self._grams, self._moments = np.zeros((n, size, size)), np.zeros((n, size))
        self._squares, self._rows = np.zeros(n), np.zeros(n)

    def _corrected(self, corrections: Array) -> ChipModel:
        model = self._first
        return replace(
            model,
            rest=model.rest + corrections[:, 0],
            delays=model.delays + self._lag * corrections[:, 1:2],
            gains=model.gains * np.exp(corrections[:, 2:]),
        )

    def compared(self, signals: Array) -> Array:
        """Return the rows at which (steps, k) are compared."""
        return comparing_windows(len(signals), self._lag, self._step) @ signals

    def _rates_of(
        self, models: list[ChipModel], connections: Connections, rates: Array, sent: Array
    ) -> list[Array]:
        lag = float(np.median(models[0].lags))
        channels = channels_given(models[0], connections, rates, sent, self._step, lag)
        return list(map(self.compared, rates_given(models, connections, channels, self._step)))

    def missed(self, connections: Connections, rates: Array, sent: Array) -> Array:
        """Return (rows, n): how far the `rates` of a run were above the model's."""
        (expected,) = self._rates_of([self.model], connections, rates, sent)
        return self.compared(rates) - expected

    def add(self, connections: Connections, rates: Array, sent: Array) -> None:
        """Take in a run."""
        moves = np.vstack(
            [np.zeros(self._corrections.shape[1]), np.eye(self._corrections.shape[1])]
        )
        models = [self._corrected(self._corrections + _DIFFERENCE * move) for move in moves]
        expected, *moved = self._rates_of(models, connections, rates, sent)
        measured = self.compared(rates)
        is_within = within_curves(self._first, measured, expected)
        missed = (measured - expected) * is_within
        slopes = ((np.array(moved) - expected) * is_within).T / _DIFFERENCE
        # The rows are stated for the whole correction, so that they outlast a change of it.
        whole = missed.T + (slopes @ self._corrections[..., None])[..., 0]
        self._grams += slopes.mT @ slopes
        self._moments += (slopes.mT @ whole[..., None])[..., 0]
        self._squares += np.square(whole).sum(1)
        self._rows += (is_within & (measured + expected > 0)).sum(0)

    def _estimates(self) -> Array:
        """Return each neuron's correction, (n, size), drawn towards the mean of all."""
        grams, moments = self._grams, self._moments[..., None]
        eye = np.eye(grams.shape[1])
        floor = (2e-3 * self._first.tuning.rates.max()) ** 2
        explained = (moments * np.linalg.solve(grams + floor * eye, moments)).sum((1, 2))
        noise = _ROWS_PER_VALUE * ((self._squares - explained).clip(0) / self._rows.clip(1) + floor)
        grams, moments = grams / noise[:, None, None], moments / noise[:, None, None]
        shrink = np.linalg.inv(eye + grams * _OWN_DEVIATION**2)
        weights, pulls = shrink @ grams, (shrink @ moments)[..., 0]
        mean = np.linalg.solve(weights.sum(0) + eye / _COMMON_DEVIATION**2, pulls.sum(0))
        return mean + _OWN_DEVIATION**2 * (pulls - weights @ mean)

    def own_corrections(self) -> tuple[Array, Array]:
        """Return those of each neuron's rest and of its gains' logarithms, less their means."""
        corrections = self._estimates()
        corrections -= corrections.mean(0)
        return corrections[:, 0], corrections[:, 2:]

    def update(self) -> None:
        """End a round of runs, and correct the `model`."""
        self._corrections = self._estimates()
        self.model = self._corrected(self._corrections)
        for sums in (self._grams, self._moments, self._squares, self._rows):
            sums *= _FADING
