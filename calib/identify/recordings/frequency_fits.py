"""Fitting real poles, a delay and a gain to a measured frequency response.

Errors count relative to the response, but no more so than at a few percent of its peak. Far below
that lie an analyser's noise floor and a circuit's feedthrough, which are no part of the synapse.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from calib.base.arrays import Array
from calib.identify.recordings.departures import (
    HIDDEN_LAG,
    Products,
    Review,
    Terms,
    branch,
    branch_taus,
    review,
)
from calib.identify.recordings.input_readings import MIN_SAMPLES
from calib.identify.recordings.judged_fits import PoleFit, RecordingFit, with_review
from calib.identify.recordings.waveform import (
    PENALTY,
    correlation_length,
    evidence_count,
    power_beyond_noise,
)
from calib.identify.synapses.pole_fits import no_fit
from calib.model.measurements import FrequencyResponse
from calib.model.readouts import BENCH
from calib.model.synapses import MAX_ORDER, Synapses

_FLOOR = 0.05
# Lines are used up to where the response has fallen to this share of its peak for good.
_LOWEST_USED = 1e-3
# What a delay costs, in poles.
_DELAY_COST = 1.5
# A fit that misses by this share says nothing of where a corner is.
_NO_LOWPASS = 0.2
# However smooth a residual is, it counts as this many values when departures are tested.
_LEAST_VALUES = 20
_FINEST_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class _Fit:
    """`unknowns` are the logarithms of the time constants, any delay, and the gain."""

    order: int
    unknowns: Array
    residual: Array
    jacobian: Array

    @property
    def has_delay(self) -> bool:
        return len(self.unknowns) == self.order + 2

    @property
    def error(self) -> float:
        return float(np.mean(self.residual**2)) + 1e-12


class _Problem:
    """One response, in units of its peak and of a radian at its corner."""

    def __init__(self, hertz: Array, response: Array, has_phase: bool) -> None:
        size = np.abs(response)
        self.peak = float(size.max())
        used = max(np.flatnonzero(size >= _LOWEST_USED * self.peak)[-1] + 1, MIN_SAMPLES)
        corner = np.flatnonzero(size >= self.peak / np.sqrt(2))[-1]
        self.time_unit = 1 / (2 * np.pi * max(hertz[corner], hertz[hertz > 0][0]))
        self.s = 2j * np.pi * hertz[:used] * self.time_unit
        self.response = response[:used] / self.peak
        self.weight = 1 / (np.abs(self.response) + _FLOOR)
        self.has_phase = has_phase

    def residual(self, unknowns: Array, order: int) -> Array:
        delay = unknowns[order] if len(unknowns) == order + 2 else 0.0
        model = unknowns[-1] * _shape(self.s, np.exp(unknowns[:order]), delay)
        if not self.has_phase:
            return self.weight * (np.abs(self.response) - np.abs(model))
        error = self.weight * (self.response - model)
        return np.concatenate([error.real, error.imag])

    def refine(self, taus: Array, delay: float | None, gain: float) -> _Fit:
        order = len(taus)
        others = [gain] if delay is None else [delay, gain]
        shortest = np.log(1e-3 / np.abs(self.s[-1]))
        low = np.array([shortest] * order + [0.0] * (delay is not None) + [-np.inf])
        high = np.array([np.log(1e3)] * order + [np.inf] * len(others))
        start = np.clip([*np.log(taus), *others], low + 1e-9, high - 1e-9)
        found = least_squares(
            self.residual, start, bounds=(low, high), args=(order,), x_scale="jac", max_nfev=60
        )
        return _Fit(order, found.x, found.fun, found.jac)

    def fits_of_order(self, slower: Array) -> list[_Fit]:
        """Return fits with one more pole than `slower`, without a delay and with one."""
        last = slower.min(initial=2.0)
        starts = [np.append(slower, last / ratio) for ratio in (2, 20)]
        sign = np.sign(self.response[0].real) or 1.0
        best = min((self.refine(taus, None, sign) for taus in starts), key=lambda fit: fit.error)
        if not self.has_phase:
            return [best]
        # The magnitude gives the poles, whatever the delay. The phase that is left then gives that.
        sizes = copy.copy(self)
        sizes.has_phase = False
        by_size = min((sizes.refine(taus, None, 1.0) for taus in starts), key=lambda f: f.error)
        taus = np.exp(by_size.unknowns[:-1])
        rest = self.weight**2 * self.response * _shape(self.s, taus, 0.0).conj()
        delays = np.geomspace(1e-3, 30, 300)
        match = (np.exp(delays[:, None] * self.s) @ rest).real
        pick = int(np.argmax(np.abs(match)))
        return [best, self.refine(taus, delays[pick], np.sign(match[pick]) * by_size.unknowns[-1])]

    def choose(self, order: int | None) -> _Fit:
        """Return the simplest fit that the data ask for, of this order if one is given."""
        best = _preferred(self.fits_of_order(np.zeros(0)))
        while best.order < (order or min(MAX_ORDER, len(self.s) // 3)):
            richer = _preferred(self.fits_of_order(np.exp(best.unknowns[: best.order])))
            if order is None and _preferred([best, richer]) is best:
                break
            best = richer
        return best


def _shape(s: Array, taus: Array, delay: float) -> Array:
    return np.exp(-delay * s) / np.prod(1 + taus[:, None] * s, 0)


def _preferred(fits: list[_Fit]) -> _Fit:
    count = evidence_count(min(fits, key=lambda fit: fit.error).residual)

    def criterion(fit: _Fit) -> float:
        return count * np.log(fit.error) + PENALTY * (fit.order + _DELAY_COST * fit.has_delay)

    return min(fits, key=criterion)


def fit_frequency_response(measured: FrequencyResponse, order: int | None) -> RecordingFit:
    """Return the fit to a table's only response."""
    known = ~np.isnan(measured.outputs[:, 0])
    hertz, response = measured.frequencies[known], measured.outputs[known, 0]
    if len(np.unique(hertz)) < MIN_SAMPLES:
        return RecordingFit(no_fit(measured.ids, "undersampled"))
    if np.abs(response).max() < 1e-100:
        return RecordingFit(no_fit(measured.ids, "dead"))
    problem = _Problem(hertz, response, measured.has_phase)
    fit = problem.choose(order)
    k = fit.order
    taus = np.exp(fit.unknowns[:k]) * problem.time_unit
    delay = fit.unknowns[k] * problem.time_unit if fit.has_delay else 0.0
    gain = fit.unknowns[-1] * problem.peak
    if abs(fit.unknowns[-1]) < 1e-6:
        return RecordingFit(no_fit(measured.ids, "unmodelled"))

    to_si = np.diag([*taus, problem.time_unit, problem.peak])
    to_si = to_si if fit.has_delay else np.delete(to_si, k, 1)
    misfit = (power_beyond_noise(fit.residual) * (1 + measured.has_phase)) ** 0.5
    reach = 2 * np.pi * taus.max() * hertz[[0, -1]]
    has_a_corner, is_far_off = misfit < _NO_LOWPASS, misfit > BENCH.tolerance
    faults = {
        "unsettled": has_a_corner and reach[0] > 1,  # The sweep starts past the corner.
        "undersampled": has_a_corner and reach[1] < 0.5,  # It ends well before the corner.
        "unmodelled": is_far_off,
    }
    poles = PoleFit(taus, delay, gain, to_si @ _covariance(fit) @ to_si.T)
    return with_review(
        measured.ids, poles, _review(problem, fit, poles), [], misfit, is_far_off, faults
    )


def _review(problem: _Problem, fit: _Fit, poles: PoleFit) -> Review:
    """Test the fit for a further branch, at any time constant that the sweep could show."""
    k, lag, s = fit.order, poles.taus.sum() + poles.delay, problem.s / problem.time_unit
    gain = fit.unknowns[-1]
    fitted = gain * _shape(s, poles.taus, poles.delay)
    omegas = np.abs(s[s != 0])
    taus = branch_taus(lag, 1 / omegas.max(), 1 / omegas.min())
    changes = [
        *(-fitted * s / (1 + tau * s) for tau in poles.taus),
        -fitted * s,
        fitted / poles.gain,
        *(gain * _shape(s, np.array([tau]), poles.delay) for tau in taus),
    ]
    weighted = (problem.weight * np.array(changes)).T
    if problem.has_phase:
        columns = np.vstack([weighted.real, weighted.imag])
    else:
        columns = (weighted * (fitted.conj() / np.abs(fitted))[:, None]).real
    columns = np.column_stack([columns, fit.residual])
    # Without a phase a delay cannot be seen at all, and a warning has said so.
    delay_width = np.inf if fit.has_delay else HIDDEN_LAG * lag if problem.has_phase else 1e-9 * lag
    widths = np.array([*(3 * poles.taus), delay_width, np.inf])
    own = Terms(widths, np.append(np.ones(k + 1), 0), np.eye(k + 2)[-1])
    departures = [branch(tau + poles.delay, lag, poles.gain) for tau in taus]
    count = max(len(columns) / correlation_length(fit.residual), min(len(columns), _LEAST_VALUES))
    return review(own, departures, [Products(columns.T @ columns)], count, _FINEST_ERROR**2, lag)


def _covariance(fit: _Fit) -> Array:
    """Return the covariance of the unknowns, for noise that may differ from line to line."""
    count, size = fit.jacobian.shape
    # Poles that the data cannot tell apart may trade with each other, by about their own size.
    prior = fit.error * np.diag([1.0] * fit.order + [1e-9] * (size - fit.order))
    inverse = np.linalg.pinv(fit.jacobian.T @ fit.jacobian + prior)
    variances = np.maximum(uniform_filter1d(fit.residual**2, 9), fit.error / 2)
    spread = fit.jacobian.T @ (variances[:, None] * fit.jacobian)
    inflation = correlation_length(fit.residual) * count / max(count - size, 1)
    return inflation * inverse @ spread @ inverse


def fitted_spectrum(synapse: Synapses, hertz: Array) -> Array:
    """Return one fitted synapse's response at these frequencies."""
    taus = synapse.time_constants[0, : synapse.order[0]]
    return synapse.gain[0] * _shape(2j * np.pi * hertz, taus, synapse.delay[0])
