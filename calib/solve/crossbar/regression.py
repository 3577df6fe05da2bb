"""Each neuron's regression of its wanted current on all sources, behind its own receptors.

Filtering every source anew for every neuron would be slow. But rates along smooth runs have few
independent shapes, and any lowpass is close to a mix of a few others. So the shapes are filtered
once, and each neuron's problem is a small mix of the results.
"""

from functools import partial

import numpy as np

from calib.base.arrays import Array, leading_vectors
from calib.base.threads import map_in_threads
from calib.model.chip import ChipModel
from calib.model.nonlinearity import IN_SUM, SHUNTING
from calib.model.under_load import currents_along, small_signal
from calib.solve.crossbar.placement import Placement
from calib.solve.crossbar.training_runs import TrainingRuns

_LOWPASSES = 5
# A load is taken to change a time constant, or a gain, by no more than these factors.
_TAU_FACTORS = (0.3, 1.5)
_GAIN_FACTORS = (0.15, 3.0)
# A nonlinear synapse's current is taken to be this share off, and this share of its shunting more.
_LOAD_ERROR, _SHUNT_ERROR = 0.005, 0.2
# The shapes that are kept: this many, and so many more for each value that the sources hold.
_SHAPES = 48
_SHAPES_PER_VALUE = 10
_MAX_SHAPES = 320
# This share of each source's rate counts as noise, so that no large weights cancel each other.
# Raising it to a chip's own scatter of connections leaves refinement less to work with.
_RATE_RIDGE = 0.05


def _lowpasses(model: ChipModel, used: Array) -> Array:
    """Return time constants whose lowpasses can be mixed into any of the synapses."""
    taus = model.taus[used][model.gains[used] != 0]
    low, high = 0.9 * taus.min(), 1.1 * taus.max()
    if model.nonlinearity is None and not model.fast_taus.any():
        return np.geomspace(low, high, _LOWPASSES)
    return np.geomspace(low * _TAU_FACTORS[0], high * _TAU_FACTORS[1], _LOWPASSES + 2)


class Regression:
    """The problems of neurons that draw on the same `sources`, which hold `n_values` values.

    Attributes
    ----------
    noise : (receptors, sources), in Hz: what a source adds besides its rate, through a unit weight
    """

    def __init__(
        self,
        training: TrainingRuns,
        placement: Placement,
        model: ChipModel,
        sources: Array,
        n_values: int,
    ) -> None:
        self._placement = placement
        self._model = model
        used = placement.layout.used
        runs = range(training.values.shape[1])
        rates = np.stack(map_in_threads(partial(training.source_rates, sources), runs), 1)
        rows = training.is_sample
        at_rest = rates[0, 0].copy()
        mean, power = np.maximum(rates[rows].mean(0), 0), np.square(rates[rows]).mean(0)
        self._mean_rates = mean
        irregularity = np.append(placement.tuning.irregularity, 0)[np.minimum(sources, len(used))]
        taus = model.typical_taus(used)[:, None]
        sawtooth = np.minimum(1 / (12 * taus**2), mean / (2 * taus)) + 0.005 / taus**2
        self.noise = np.sqrt(sawtooth + irregularity * mean / (2 * taus) + _RATE_RIDGE**2 * power)

        count = min(_SHAPES + _SHAPES_PER_VALUE * n_values, _MAX_SHAPES)
        size = self.noise.mean(0).astype(np.float32)
        self._rows, self._training = rows, training
        rates = (rates - at_rest) / size
        mixes = leading_vectors(rates[rows], count)
        shapes = rates @ mixes.astype(np.float32)
        self._shapes = np.ascontiguousarray(shapes.reshape(-1, shapes.shape[2]).T)
        self._to_shapes, self._rates_at_rest = size[:, None] * mixes, at_rest
        shapes = shapes.astype(float)
        self._taus = _lowpasses(model, used)
        versions = np.array(
            [shapes[rows], *(training.filtered(shapes, tau)[rows] for tau in self._taus)]
        )

        constant = np.ones((rows.sum(), 1))
        # The unfiltered shapes only serve the delays, which are short.
        stacked = np.hstack(
            [np.linalg.norm(at_rest / size) * constant, 0.05 * versions[0], *versions[1:]]
        )
        basis = np.linalg.qr(stacked @ leading_vectors(stacked, 3 * count // 2))[0]
        project = self._project = basis.T / np.sqrt(len(basis))
        self._filtered = project @ versions @ self._to_shapes.T
        self._constant = project @ constant[:, 0]
        self._at_rest = np.outer(self._constant, at_rest)
        self._targets = project @ training.targets[rows]
        s = 1j * np.append(0, np.geomspace(0.1 / self._taus[-1], 3 / self._taus[0], 24))
        self._s = s
        responses = 1 / (1 + s[:, None] * np.append(0, self._taus))
        self._to_mix = np.linalg.pinv(np.vstack([responses.real, responses.imag]), 1e-6)

    def problem(self, neuron: int, gains: Array, taus: Array) -> tuple[Array, Array]:
        """Return the current of each unit weight, (rows, receptors * sources), and that wanted.

        The neuron's synapses are taken to be linear, with these `gains` and slowest `taus`.
        """
        model, placement, s = self._model, self._placement, self._s[:, None]
        fast = np.prod(1 + s[..., None] * model.fast_taus[neuron], 2)
        responses = (1 - s * model.delays[neuron]) / (1 + s * taus) / fast
        mix = self._to_mix @ np.vstack([responses.real, responses.imag])
        design = (np.tensordot(mix, self._filtered, (0, 0)) + self._at_rest) * gains[:, None, None]
        bias = placement.centres[neuron] - model.rest[neuron]
        target = bias * self._constant + self._targets @ placement.encoders[neuron]
        return np.hstack(list(design)), target

    def load_rows(self, neuron: int) -> Array:
        """Return (receptors, receptors * sources): the error that each receptor's load may bring.

        The model of a nonlinear synapse is less sure, the more current it carries.
        """
        model = self._model
        assert model.nonlinearity is not None
        shunting = np.abs(model.nonlinearity.terms[neuron, :, SHUNTING])
        per_hz = (_LOAD_ERROR + _SHUNT_ERROR * shunting) * model.gains[neuron]
        return np.kron(np.diag(per_hz), self._mean_rates)

    def linearised(self, neuron: int, weights: Array) -> tuple[Array, Array, Array]:
        """Return a neuron's gains and time constants under the load of these weights.

        With them comes the defect, (rows,): what its current is beyond that of linear synapses.
        """
        model = self._model
        assert model.nonlinearity is not None
        terms = model.nonlinearity.terms[neuron]
        gains, rest = model.gains[neuron], model.rest[neuron]
        by_receptor = weights.reshape(len(gains), -1) * gains[:, None]
        moving = [mix @ self._shapes for mix in (by_receptor @ self._to_shapes).astype(np.float32)]
        drives = moving + (by_receptor @ self._rates_at_rest)[:, None].astype(float)
        drives = drives.reshape(len(gains), *self._rows.shape)
        # The sign tells which way a receptor without any weight would be driven.
        load = drives[:, self._rows].mean(1) + 1e-9 * np.sign(gains)
        factors, speeds = small_signal(load, terms, rest)
        factors = factors.clip(*_GAIN_FACTORS)
        taus = model.taus[neuron] * (1 / speeds.clip(1e-3)).clip(*_TAU_FACTORS)
        dt, adapted = self._training.dt, np.zeros(self._rows.shape)
        if model.tuning.adaptation is not None and terms[:, IN_SUM].any():
            wanted = self._training.currents(np.array([neuron]))[..., 0]
            adapted = model.tuning.adaptation.taken_from(neuron, wanted, dt)
        actual = currents_along(drives, -np.expm1(-dt / model.taus[neuron]), terms, rest, adapted)
        linear = currents_along(
            drives * factors[:, None, None], -np.expm1(-dt / taus), 0 * terms, rest, adapted
        )
        return gains * factors, taus, self._project @ (actual - linear)[self._rows]
