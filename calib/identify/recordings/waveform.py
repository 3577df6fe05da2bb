"""Output-error fits in time to one bench response, with order and delay chosen from the data.

Gain, offset and the initial state enter linearly and are solved for at each step (variable
projection); only time constants and the delay are searched.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from calib.base.arrays import Array
from calib.identify.recordings.exact_response import distinct_time_constants, unit_response
from calib.identify.recordings.input_readings import InputReading
from calib.model.synapses import MAX_ORDER

# The evidence, in chi-squared, that each further parameter must bring.
PENALTY = 12.0
# On a real circuit no model is exact, and a long record would justify any number of poles. Where
# the residual is not white, only this many samples count: a parameter must cut the error by 11%.
_MAX_SAMPLES = 100

# What a delay costs, in poles. Samples can hardly tell a fraction of a step of delay from a pole
# that fast. A pole, and whole samples of delay in the instrument, are by far the more common.
_FREE_DELAY_COST = 1.9
_WHOLE_DELAY_COST = 0.3
# Time constants are sought down to the sample step over this, and up to the record times this.
_SEARCH_FACTOR = 30
# No model is trusted beyond this share of the response. A smooth input is itself interpolated.
_FINEST_ERROR = {"held": 1e-6, "smooth": 1e-4}


@dataclass(frozen=True, eq=False)
class WaveformFit:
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
        """c_1 / c_0. A negative delay only says that the input's edges were seen late."""
        return float(self.taus.sum() + max(self.delay, 0))


class Waveform:
    """One response, `values` at `times`, and the input behind it."""

    def __init__(self, times: Array, values: Array, reading: InputReading) -> None:
        self.times = times
        self.values = values
        self.reading = reading
        self.span = float(times[-1] - times[0])
        moving = self.step_where_moving(values)
        self.step = min(float(np.median(np.diff(np.unique(times)))), moving)
        # After a lone early step or impulse, an initial state cannot be told from the response.
        self.has_initial_state = reading.times[-1] > times[0] + 3.5 * moving
        # The least delay, in steps. A held input's edges may be seen late, but a lone one
        # lies within the record.
        lead_in = (
            1 if self.has_initial_state else round((reading.times[0] - times[0]) / self.step, 6)
        )
        self._earliest = -float(np.clip(lead_in, 0, 1)) * (reading.shape == "held")
        self.floor = (_FINEST_ERROR[reading.shape] * np.ptp(values)) ** 2 + 1e-300

    def step_where_moving(self, values: Array) -> float:
        """Return the usual time between samples while `values` move. A solver varies it."""
        gaps = np.diff(self.times)
        moves = (np.diff(values) / (np.ptp(values) + 1e-300))[gaps > 0] ** 2 + 1e-300
        return float(np.quantile(gaps[gaps > 0], 0.5, weights=moves, method="inverted_cdf"))

    def with_reading(self, reading: InputReading) -> "Waveform":
        """Return the same samples, with the input read another way."""
        other = Waveform(self.times, self.values, reading)
        other.has_initial_state = self.has_initial_state
        return other

    def subset(self, kept: Array) -> "Waveform":
        """Return the same problem on some of the samples."""
        part = Waveform(self.times[kept], self.values[kept], self.reading)
        part.has_initial_state = self.has_initial_state
        return part

    def at_rest(self) -> "Waveform":
        """Return the same problem, for a synapse that had settled when the record began."""
        other = Waveform(self.times, self.values, self.reading)
        other.has_initial_state = False
        return other

    def regressors(self, taus: Array, delay: float, times: Array) -> Array:
        """Return (samples, terms): what the gain, offset and initial state multiply."""
        columns = [unit_response(self.reading, times, taus, delay), np.ones(len(times))]
        if self.has_initial_state:
            elapsed = np.maximum(times - self.times[0], 0)
            columns += [np.exp(-np.minimum(elapsed / tau, 200)) for tau in taus]
        return np.array(columns).T

    def predict(self, model: WaveformFit, times: Array) -> Array:
        """Return the model's output at `times`."""
        return self.regressors(model.taus, model.delay, times) @ model.linear

    def project(self, taus: Array, delay: float, free_delay: bool = False) -> WaveformFit:
        """Return the best model with these time constants and this delay."""
        taus = distinct_time_constants(taus)
        terms = self.regressors(taus, delay, self.times)
        gram = terms.T @ terms
        size = np.sqrt(np.diag(gram)) + 1e-150
        scaled = gram / size / size[:, None] + 1e-13 * np.eye(len(size))
        linear = np.linalg.solve(scaled, terms.T @ self.values / size) / size
        return WaveformFit(taus, delay, free_delay, linear, self.values - terms @ linear)

    def refine(self, taus: Array, delay: float, free_delay: bool) -> WaveformFit:
        """Return the nearest optimum from this start."""
        k = len(taus)
        scale = np.ptp(self.values) + 1e-300
        # The unknowns are the logarithms of the time constants, then any delay in samples.
        guess = list(np.log(taus))
        low = [np.log(self.step / _SEARCH_FACTOR)] * k
        high = [np.log(self.span * _SEARCH_FACTOR)] * k
        if free_delay:
            guess.append(delay / self.step)
            low.append(self._earliest)
            high.append(self.span / self.step)

        def model(x: Array) -> WaveformFit:
            tried_delay = x[k] * self.step if free_delay else delay
            return self.project(np.exp(x[:k]), tried_delay, free_delay)

        start = np.clip(guess, low, high)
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

    def choose(self, order: int | None = None) -> WaveformFit:
        """Return the simplest model that the data ask for, of this order if one is given."""
        undelayed, delayed = self._first_order_models()
        best = self._simplest(undelayed, delayed)
        for k in range(2, min(order or MAX_ORDER, MAX_ORDER) + 1):
            too_few_samples = len(self.times) < 6 * (k + 2)
            if order is None and too_few_samples:
                break
            undelayed, delayed = self._with_new_pole(undelayed, delayed)
            richer = self._simplest(undelayed, delayed)
            if order is None and self._prefer([best, richer]) is best:
                break
            best = richer
        return best

    def _first_order_models(self) -> tuple[WaveformFit, WaveformFit]:
        """Return the best single pole without a delay and with one, each started from a grid."""
        grid = np.geomspace(self.step / 2, self.span, 14)
        start = _closest(self.project(np.array([tau]), 0.0) for tau in grid)
        undelayed = self.refine(start.taus, 0.0, False)
        longest = max(self.span / self.step / 3, 2)
        delays = (
            np.unique([np.ceil(self._earliest) or 1, *np.geomspace(1, longest, 16).round()])
            * self.step
        )
        start = _closest(
            self.project(np.maximum(taus, self.step / 2), delay)
            for delay in delays
            for taus in (undelayed.taus, undelayed.taus - delay)
        )
        return undelayed, self.refine(start.taus, start.delay, True)

    def _with_new_pole(
        self, undelayed: WaveformFit, delayed: WaveformFit
    ) -> tuple[WaveformFit, WaveformFit]:
        """Return both models with one more pole."""
        faster = max(undelayed.taus[-1] / 8, self.step / 3)
        undelayed = self.refine(np.append(undelayed.taus, faster), 0, False)
        from_delay = np.clip(delayed.delay / 2, self.step / 4, delayed.taus[-1] / 2 + self.step)
        candidates = [
            self.refine(np.append(delayed.taus, from_delay), delayed.delay - from_delay, True),
            self.refine(undelayed.taus, 0.1 * self.step, True),
        ]
        return undelayed, _closest(candidates)

    def _simplest(self, undelayed: WaveformFit, delayed: WaveformFit) -> WaveformFit:
        """Choose between no delay, whole samples of it (a late or early reading), and any delay."""
        samples = delayed.delay / self.step
        candidates = [undelayed, delayed]
        if samples < 4:
            for whole in {np.floor(max(samples, np.ceil(self._earliest))), np.ceil(samples)} - {
                0.0
            }:
                candidates.append(self.refine(delayed.taus, whole * self.step, False))
        return self._prefer(candidates)

    def _prefer(self, models: list[WaveformFit]) -> WaveformFit:
        """Return the model with the lowest information criterion."""
        return models[int(np.argmin(self.criteria(models)))]

    def criteria(self, models: list[WaveformFit], others: Iterable["Waveform"] = ()) -> Array:
        """Return each model's criterion, in chi-squared. Some may be fits to the `others`."""
        floor = max(problem.floor for problem in (self, *others))
        samples = evidence_count(_closest(models).residual)

        def criterion(model: WaveformFit) -> float:
            size: float = len(model.taus)
            if model.free_delay:
                size += _FREE_DELAY_COST
            elif model.delay:
                size += _WHOLE_DELAY_COST
            return samples * np.log(model.error + floor) + PENALTY * size

        return np.array([criterion(model) for model in models])

    def sensitivities(self, model: WaveformFit) -> tuple[Array, Array]:
        """Return the response's change with each unknown, and how far each may be off at all.

        The unknowns are the time constants, the delay, and then those of `WaveformFit.linear`.
        """
        k = len(model.taus)
        terms = self.regressors(model.taus, model.delay, self.times)
        fitted = terms @ model.linear

        def change_from(taus: Array, delay: float) -> Array:
            return self.regressors(taus, delay, self.times) @ model.linear - fitted

        columns = [
            change_from(model.taus + nudge, model.delay) / nudge.sum()
            for nudge in np.diag(1e-5 * model.taus)
        ]
        # Where a sample meets an impulse, a later one would make it jump.
        is_earlier = model.free_delay or self.reading.impulses.any()
        nudge = 1e-5 * self.step * (-1 if is_earlier else 1)
        by_delay = change_from(model.taus, model.delay + nudge) / nudge
        # Fast poles and the delay can trade with each other, but only by about their own size.
        widths = np.full(k + 1 + terms.shape[1], np.inf)
        widths[1 : k + 1] = 3 * (np.append(model.taus[1:], abs(model.delay)) + self.step)
        if k == 1 and self.reading.impulses.any():  # The jump lies between two samples.
            widths[k] = self.step / 2
        return np.column_stack([*columns, by_delay, terms]), widths

    def covariance(self, model: WaveformFit) -> Array:
        """Return the covariance of the time constants, the delay and the gain, in that order."""
        k = len(model.taus)
        jacobian, widths = self.sensitivities(model)
        jacobian[:, k] *= model.free_delay
        size = np.linalg.norm(jacobian, axis=0)
        scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        scaled = jacobian * scale
        dof_share = max(len(self.times) - len(size), 1) / len(self.times)
        noise = (model.error + self.floor) / dof_share * correlation_length(model.residual)
        prior = 1e-12 + noise * (scale / widths) ** 2
        inverse = np.linalg.inv(scaled.T @ scaled + np.diag(prior)) * np.outer(scale, scale)
        return noise * inverse[: k + 2, : k + 2]


def _closest(models: Iterable[WaveformFit]) -> WaveformFit:
    return min(models, key=lambda model: model.error)


def sample_noise(residual: Array) -> float:
    """Return the deviation of the part of `residual` that changes from sample to sample."""
    jumps = np.abs(np.diff(residual))
    return float(np.sqrt(np.mean(np.minimum(jumps, 4 * np.quantile(jumps, 0.8)) ** 2) / 2))


def correlation_length(residual: Array) -> float:
    """Return how many neighbouring samples are worth one independent sample."""
    correlation = np.clip(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300), 0, 0.95)
    return float((1 + correlation) / (1 - correlation))


def evidence_count(residual: Array) -> float:
    """Return for how many independent values a residual counts, when models are compared."""
    correlated = correlation_length(residual)
    return min(len(residual) / correlated, _MAX_SAMPLES if correlated > 2 else np.inf)


def power_beyond_noise(residual: Array, weights: Array | None = None) -> float:
    """Return the mean square of `residual` that its noise cannot account for."""
    weights = np.ones(len(residual)) if weights is None else weights
    five_deviations = 5 * np.sqrt(2 * weights @ weights) / weights.sum()
    noise = sample_noise(residual) ** 2 * (1 + five_deviations)
    return max(float(np.average(residual**2, weights=weights) - noise), 0)
