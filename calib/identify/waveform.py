"""Output-error fits in time to one bench response, with order and delay chosen from the data.

Gain, offset and the initial state enter linearly and are solved for at each step (variable
projection); only time constants and the delay are searched.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from calib.base.arrays import Array
from calib.identify.exact_response import separated, unit_response
from calib.identify.measurements import Excitation
from calib.identify.synapses import MAX_ORDER

# The evidence, in chi-squared, that each further parameter must bring.
_PENALTY = 12.0
# On a real circuit no model is exact, and a long record would justify any number of poles. Where
# the residual is not white, only this many samples count: a parameter must cut the error by 11%.
_MAX_SAMPLES = 100


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. `linear` is the gain, the offset, then any initial state."""

    taus: Array
    delay: float
    free_delay: bool
    linear: Array
    residual: Array

    @property
    def error(self) -> float:
        """The mean squared residual."""
        return float(np.mean(self.residual**2))

    @property
    def lag(self) -> float:
        """c_1 / c_0."""
        return float(self.taus.sum() + self.delay)


class Waveform:
    """One response, `values` at `times`, and the input behind it."""

    def __init__(self, times: Array, values: Array, excitation: Excitation) -> None:
        self.times, self.values, self.excitation = times, values, excitation
        self.span = float(times[-1] - times[0])
        self.step = float(np.median(np.diff(np.unique(times))))
        # After a lone step or impulse, an initial state cannot be told from the response.
        self.free_start = excitation.times[-1] > times[min(3, len(times) - 1)]
        self._floor = (1e-6 * np.ptp(values)) ** 2 + 1e-300

    def subset(self, kept: Array) -> "Waveform":
        """Return the same problem on some of the samples."""
        part = Waveform(self.times[kept], self.values[kept], self.excitation)
        part.free_start = self.free_start
        return part

    def regressors(self, taus: Array, delay: float, times: Array) -> Array:
        """Return (samples, terms): what the gain, offset and initial state multiply."""
        columns = [unit_response(self.excitation, times, taus, delay), np.ones(len(times))]
        if self.free_start:
            elapsed = np.maximum(times - self.times[0], 0)
            columns += [np.exp(-np.minimum(elapsed / tau, 200)) for tau in taus]
        return np.array(columns).T

    def predict(self, model: Model, times: Array) -> Array:
        """Return the model's output at `times`."""
        return self.regressors(model.taus, model.delay, times) @ model.linear

    def project(self, taus: Array, delay: float, free_delay: bool = False) -> Model:
        """Return the best model with these time constants and this delay."""
        taus = separated(taus)
        terms = self.regressors(taus, delay, self.times)
        gram = terms.T @ terms
        size = np.sqrt(np.diag(gram)) + 1e-150
        scaled = gram / size / size[:, None] + 1e-13 * np.eye(len(size))
        linear = np.linalg.solve(scaled, terms.T @ self.values / size) / size
        return Model(taus, delay, free_delay, linear, self.values - terms @ linear)

    def refine(self, taus: Array, delay: float, free_delay: bool) -> Model:
        """Return the nearest optimum from this start."""
        k, scale = len(taus), np.ptp(self.values) + 1e-300
        low = [np.log(self.step / 30)] * k + [-1.0] * free_delay
        high = [np.log(self.span * 30)] * k + [self.span / self.step] * free_delay

        def model(x: Array) -> Model:
            return self.project(
                np.exp(x[:k]), x[k] * self.step if free_delay else delay, free_delay
            )

        start = np.clip([*np.log(taus), *[delay / self.step] * free_delay], low, high)
        # The solver's first step is sized by x, so x is taken relative to the start, plus one.
        found = least_squares(
            lambda x: model(x - 1 + start).residual / scale,
            np.ones(len(start)),
            bounds=(low - start + 1, high - start + 1),
            diff_step=1e-5,
            ftol=1e-6,
            xtol=1e-6,
            gtol=1e-12,
            max_nfev=30,
        )
        return model(found.x - 1 + start)

    def choose(self, order: int | None = None) -> Model:
        """Return the simplest model that the data ask for, of this order if one is given."""
        taus = np.geomspace(self.step / 2, self.span, 14)
        first = min((self.project(np.array([t]), 0.0) for t in taus), key=lambda m: m.error)
        plain = self.refine(first.taus, 0.0, False)
        delays = (
            np.unique(np.geomspace(1, max(self.span / self.step / 3, 2), 16).round()) * self.step
        )
        starts = [
            self.project(np.maximum(taus, self.step / 2), delay)
            for delay in delays
            for taus in (plain.taus, plain.taus - delay)
        ]
        start = min(starts, key=lambda m: m.error)
        delayed = self.refine(start.taus, start.delay, True)
        best = self._simplest(plain, delayed)
        for k in range(2, min(order or MAX_ORDER, MAX_ORDER) + 1):
            if order is None and len(self.times) < 6 * (k + 2):
                break
            plain = self.refine(
                np.append(plain.taus, max(plain.taus[-1] / 8, self.step / 3)), 0, False
            )
            new = float(np.clip(delayed.delay / 2, self.step / 4, delayed.taus[-1] / 2 + self.step))
            starts = [
                self.refine(np.append(delayed.taus, new), delayed.delay - new, True),
                self.refine(plain.taus, 0.1 * self.step, True),
            ]
            delayed = min(starts, key=lambda m: m.error)
            richer = self._simplest(plain, delayed)
            if order is None and self._prefer([best, richer]) is best:
                break
            best = richer
        return best

    def _simplest(self, plain: Model, delayed: Model) -> Model:
        """Choose between no delay, whole samples of it (a late reading), and any delay."""
        samples = delayed.delay / self.step
        candidates = [plain, delayed]
        for whole in {np.floor(samples), np.ceil(samples)} - {0.0, -1.0} if samples < 4 else ():
            candidates.append(self.refine(delayed.taus, whole * self.step, False))
        return self._prefer(candidates)

    def _prefer(self, models: list[Model]) -> Model:
        closest = min(models, key=lambda m: m.error)
        repeats = redundancy(closest.residual)
        samples = min(len(self.times) / repeats, _MAX_SAMPLES if repeats > 2 else np.inf)

        def cost(model: Model) -> float:
            # Samples can hardly tell a fraction of a step of delay from a pole that fast. A pole,
            # and whole samples of delay in the instrument, are by far the more common.
            delay = 1.9 if model.free_delay else 0.3 * (model.delay != 0)
            count = len(model.taus) + delay
            return samples * np.log(model.error + self._floor) + _PENALTY * count

        return min(models, key=cost)

    def covariance(self, model: Model) -> Array:
        """Return the covariance of the time constants, the delay and the gain, in that order."""
        k = len(model.taus)
        terms = self.regressors(model.taus, model.delay, self.times)
        centre, columns = terms @ model.linear, []
        for i in range(k + 1):
            change = np.zeros(k + 1)
            change[i] = 1e-5 * (model.taus[i] if i < k else self.step)
            moved = self.regressors(model.taus + change[:k], model.delay - change[k], self.times)
            slope = (moved @ model.linear - centre) / change[i]
            columns.append(slope if i < k else -slope * model.free_delay)
        jacobian = np.column_stack([*columns, terms])
        size = np.linalg.norm(jacobian, axis=0)
        scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        scaled = jacobian * scale
        freedom = max(len(self.times) - len(size), 1) / len(self.times)
        noise = (model.error + self._floor) / freedom * redundancy(model.residual)
        # Fast poles and the delay can trade with each other, but only by about their own size.
        prior = np.full(len(size), 1e-12)
        room = 3 * (np.append(model.taus[1:], abs(model.delay)) + self.step)
        prior[1 : k + 1] += noise * (scale[1 : k + 1] / room) ** 2
        inverse = np.linalg.inv(scaled.T @ scaled + np.diag(prior)) * np.outer(scale, scale)
        return noise * inverse[: k + 2, : k + 2]


def redundancy(residual: Array) -> float:
    """Return how many neighbouring samples are worth one independent sample."""
    correlation = np.clip(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300), 0, 0.95)
    return float((1 + correlation) / (1 - correlation))
