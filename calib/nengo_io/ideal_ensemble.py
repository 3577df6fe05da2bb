"""What an ensemble's own neurons decode, without spike noise or the luck of one draw.

Its neurons are drawn several times over, and regularised as if there were only as many as it has.
"""

from functools import cached_property
from typing import Any

import nengo
import numpy as np
from scipy.linalg import cho_factor, cho_solve

from calib.base.arrays import Array, ceil_divide, thinning
from calib.base.errors import error_summary
from calib.nengo_io.origins import refusal

_NEURONS = 600
_MAX_NEURONS = 2000
_POINTS = 1500
_DEFAULT_REGULARISATION = 0.1
# The settings that decide where neurons fire, with Nengo's own defaults. A back end may have
# changed the defaults on the class.
_SHAPING = {
    "encoders": (
        nengo.dists.ScatteredHypersphere(surface=True),
        nengo.dists.UniformHypersphere(surface=True),
    ),
    "intercepts": (nengo.dists.Uniform(-1.0, 0.9), nengo.dists.Uniform(-1.0, 1.0)),
    "eval_points": (nengo.dists.ScatteredHypersphere(), nengo.dists.UniformHypersphere()),
    "gain": (None,),
    "bias": (None,),
}
_OTHER_SETTINGS = ("n_neurons", "dimensions", "max_rates", "neuron_type", "normalize_encoders")
# A gate's effect is taken at this share of the radius, and it is closed below the second share.
_GATED_RADIUS = 0.6
_CLOSED = 0.02
# In radii: uniform inputs to the neurons, and lengths of a value beyond the radius.
GATE_LEVELS = np.linspace(-4, 1, 101)
LENGTHS = np.geomspace(1, 30, 48)


def key_of(value: Any) -> Any:
    """Return something hashable that is equal for equal settings."""
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


def tuning_key(ensemble: Any) -> tuple:
    """Return what is the same for ensembles that differ only in their radius and their draw."""
    return tuple(key_of(getattr(ensemble, name)) for name in (*_SHAPING, *_OTHER_SETTINGS))


def is_default(ensemble: Any, *names: str) -> bool:
    """Return whether the named settings, or else all that shape tuning, are Nengo's defaults."""
    values = ((getattr(ensemble, name), _SHAPING[name]) for name in names or _SHAPING)
    return all(not isinstance(value, np.ndarray) and value in known for value, known in values)


def _as_stated(setting: Any) -> Any:
    """An `EnsembleArray` wraps arrays in a distribution that gives only as many as it holds."""
    return setting.samples if isinstance(setting, nengo.dists.Samples) else setting


class IdealEnsemble:
    """Many draws of an ensemble's neurons. Values are in units of its radius."""

    def __init__(self, ensemble: Any) -> None:
        self._ensemble = ensemble
        self.dimensions = ensemble.dimensions
        n = ensemble.n_neurons
        count = min(n * ceil_divide(_NEURONS, n), _MAX_NEURONS)
        self._copies = count / n
        rng = np.random.RandomState(0)

        def draw(setting: Any, *shape: int) -> Array:
            setting = _as_stated(setting)
            if isinstance(setting, nengo.dists.Distribution):
                return np.array(setting.sample(count, *shape, rng=rng), float)
            return np.resize(np.array(setting, float), (count, *shape))

        # Izhikevich rates take a whole simulation to find.
        self._type = (
            nengo.LIF()
            if isinstance(ensemble.neuron_type, nengo.Izhikevich)
            else ensemble.neuron_type
        )
        try:
            self._encoders = draw(ensemble.encoders, self.dimensions)
            if ensemble.normalize_encoders:
                self._encoders /= np.linalg.norm(self._encoders, axis=1, keepdims=True)
            if ensemble.gain is not None and ensemble.bias is not None:
                self._gain, self._bias = draw(ensemble.gain), draw(ensemble.bias)
            else:
                rates, intercepts = draw(ensemble.max_rates), draw(ensemble.intercepts)
                self._gain, self._bias = self._type.gain_bias(rates, np.minimum(intercepts, 0.999))
            self.points = self.sample(ensemble.eval_points)
            self.rates(self.points[:2])
        except Exception as error:
            raise refusal(
                ensemble, f"its neurons cannot be built ({error_summary(error)})"
            ) from error

    def sample(self, points: Any) -> Array:
        """Return (points, dimensions), for evaluation points as Nengo takes them."""
        points = _as_stated(points)
        if isinstance(points, nengo.dists.Distribution):
            count = max(_POINTS, 2 * len(self._gain))
            return np.array(
                points.sample(count, self.dimensions, rng=np.random.RandomState(1)), float
            )
        return np.array(points, float).reshape(-1, self.dimensions)

    def rates(self, values: Array, inhibition: float = 0.0) -> Array:
        """Return (points, neurons) in Hz. Nengo scales an input to neurons by their gains."""
        return self._type.rates(values @ self._encoders.T + inhibition, self._gain, self._bias)

    def decoders(self, points: Array, targets: Array, solver: Any = None) -> Array:
        """Return (neurons, outputs), as Nengo's default solver would find them."""
        rates = self.rates(points)
        if not rates.any():
            raise refusal(self._ensemble, "none of its neurons fires at its evaluation points")
        noise = getattr(solver, "reg", _DEFAULT_REGULARISATION) * np.abs(rates).max()
        gram = rates.T @ rates
        gram[np.diag_indices_from(gram)] += len(points) * self._copies * max(noise, 1e-3) ** 2
        return cho_solve(cho_factor(gram), rates.T @ targets)

    @cached_property
    def identity_decoders(self) -> Array:
        """(neurons, dimensions)"""
        return self.decoders(self.points, self.points)

    @cached_property
    def _directions(self) -> Array:
        points = self.points[thinning(len(self.points), 32)]
        return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)

    def _decoded_length(self, values: Array, inhibition: float = 0.0) -> float:
        decoded = self.rates(values, inhibition) @ self.identity_decoders
        return float((decoded * self._directions).sum(1).mean())

    @cached_property
    def saturation(self) -> Array:
        """The lengths that are decoded for values of LENGTHS, starting from 1 as those do."""
        decoded = np.array([self._decoded_length(length * self._directions) for length in LENGTHS])
        return 1 + decoded - decoded[0]

    @cached_property
    def openness(self) -> Array:
        """The share of the decoded value that is left at each of GATE_LEVELS."""
        typical = max(_GATED_RADIUS, float(np.median(np.linalg.norm(self.points, axis=1))))
        values = typical * self._directions
        decoded = np.array([self._decoded_length(values, level) for level in GATE_LEVELS])
        return decoded / (self._decoded_length(values) or 1)

    @property
    def closing_level(self) -> float:
        """The inhibition, as a positive number, that silences the ensemble."""
        return float(max(-GATE_LEVELS[np.argmax(self.openness > _CLOSED)], 0.1))
