"""Fitting all of a crossbar's neurons, and giving each receptor its errors and status."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, batches, block_means, thinning
from calib.base.progress import track
from calib.base.threads import map_in_threads
from calib.identify.crossbar.connection_scatter import likeliest_deviation
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.rate_fit import RateFit, Unknowns, fit_rate
from calib.identify.crossbar.responses import ResponseFitter
from calib.identify.crossbar.runs import Runs
from calib.identify.readouts import SPIKES
from calib.identify.somas.memory import best_memory_taus
from calib.identify.synapses.uncertainty import standard_errors
from calib.model.dynamics import FIRST_MEMORY_TAUS, KNOTS, N_TERMS, Dynamics, MemoryTaus
from calib.model.synapses import MAX_ORDER, Synapses
from calib.model.tuning import Tuning
from devices.contract import DeviceInfo, limits_of

# What all neurons share, their lead and adaptation, is found from this many.
_SAMPLE = 32
_BATCH = 32
# Adaptation trades with the time constants, and fitting one that is not there moves them all by a
# few percent. So it is kept only if the typical neuron shows it with this chi-squared.
_CLEAR_ADAPTATION = 10.0
# Deviations of the priors. Delays are in units of the receptor's time constant.
_FIXED = 1e-5
_GAIN_PRIOR = _TAU_PRIOR = _REST_PRIOR = 0.7
# As a share of the top rate. It also keeps the curve from sliding along with the rest.
_CURVE_PRIOR = 0.2
_SHARED_PRIOR = 0.2
_OWN_DELAY_PRIOR = 0.005
_OWN_FALLBACK_PRIOR = 0.005
# Groups of connections get this wide prior until their scatter has been measured.
_GROUP_PRIOR = 0.1
# Every so many blocks of two time constants, one is held out.
_HELD_OUT_EVERY = 6
_GROUPS = 4
# A time constant that is this many times the data sheet's has outlasted the probe.
_SLOWEST = 6.0


class Shared(NamedTuple):
    """What the neurons have in common.

    Attributes
    ----------
    delays : (receptors,) less the neurons' lead
    fallbacks, memory_taus : (2,) the sizes and, in time units, the time constants of adaptation
    group_scatter : the deviation of a gain from one group of connections to another
    """

    delays: Array
    fallbacks: Array
    memory_taus: MemoryTaus = FIRST_MEMORY_TAUS
    group_scatter: float = _GROUP_PRIOR

    @classmethod
    def none(cls, info: DeviceInfo) -> "Shared":
        """Return what neurons share if they follow their current at once."""
        return cls(np.zeros(len(info.nominal_taus)), np.zeros(2))


class Identified(NamedTuple):
    """The synapses, receptor by receptor; the somas; and the deviation of single connections."""

    synapses: Synapses
    tuning: Tuning
    connection_scatter: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """Fitted neurons. The errors are (n, receptors), relative; `rest_errors` are (n,)."""

    neurons: Neurons
    gain_errors: Array
    tau_errors: Array
    rest_errors: Array
    misfits: Array


class Fitter:
    """Fits neurons to some runs, starting from a guess of them.

    Parameters
    ----------
    knows_curves : keep the guess's curves, as a drift check does, so that gains and rest can move
    """

    def __init__(
        self,
        runs: Runs,
        guess: Neurons,
        info: DeviceInfo,
        time_unit: float,
        knows_curves: bool = False,
    ) -> None:
        self.runs = runs
        self._guess = guess
        self._info = info

        self._time_unit = time_unit
        self._knows_curves = knows_curves
        self._places = Unknowns.of(
            guess.gains.shape[1], runs.groups.max() + 1, guess.curves.shape[1]
        )
        self.alive = np.flatnonzero(guess.gains.any(1) & runs.rates.any(1))
        self._block = max(round(2 * info.nominal_tau / runs.row_width), 4)

    def _fit(
        self, neuron: int, shared: Shared, is_free: bool = False, may_adapt: bool = True
    ) -> RateFit:
        """A fit that `is_free` finds the delays and fallbacks by itself."""
        guess, places = self._guess, self._places
        gains = guess.gains[neuron]
        start, widths = np.zeros((2, places.curve.stop))
        start[places.log_gains] = np.log(np.abs(gains) + 1e-300)
        start[places.log_taus] = np.log(guess.taus[neuron])
        start[places.rest] = guess.rest[neuron]
        start[places.curve] = guess.curves[neuron]
        widths[places.log_gains] = _GAIN_PRIOR
        widths[places.log_taus] = _TAU_PRIOR
        widths[places.group_gains] = widths[places.group_offsets] = _FIXED
        top_rate = guess.curves[neuron].max()
        widths[places.rest] = _REST_PRIOR
        widths[places.curve] = (_FIXED if self._knows_curves else _CURVE_PRIOR) * top_rate
        if not self._knows_curves:  # A free curve can be stretched, so one gain must stay.
            widths[np.flatnonzero(gains)[0]] = _FIXED
        if is_free:
            widths[places.delays] = _SHARED_PRIOR * self._info.nominal_taus
            widths[places.fallbacks] = _SHARED_PRIOR if may_adapt else _FIXED
        else:
            start[places.delays], start[places.fallbacks] = shared.delays, shared.fallbacks
            widths[places.delays] = _OWN_DELAY_PRIOR * self._info.nominal_taus
            widths[places.fallbacks] = _OWN_FALLBACK_PRIOR
        memory_taus = self._time_unit * np.array(shared.memory_taus)
        fit = partial(fit_rate, self.runs, neuron, places, np.sign(gains), memory_taus, start)
        found = fit(widths, start)
        if self.runs.groups.max() < len(gains):
            return found
        # All groups together could trade with the curve, so they are freed only near the optimum.
        widths[places.group_gains] = widths[places.group_offsets] = shared.group_scatter
        return fit(widths, found.unknowns)

    def shared(self) -> Shared:
        """Return the medians over a sample of neurons, each fitted freely."""
        places = self._places
        sample = self.alive[thinning(len(self.alive), _SAMPLE)]
        shared = Shared.none(self._info)
        if not len(sample):
            return shared

        @cache
        def fits_with(memory_taus: MemoryTaus, may_adapt: bool = True) -> list[RateFit]:
            start = shared._replace(memory_taus=memory_taus)
            fit = partial(self._fit, shared=start, is_free=True, may_adapt=may_adapt)
            return map_in_threads(fit, sample.tolist())

        def misfit_with(memory_taus: MemoryTaus) -> float:
            return float(
                np.mean([np.square(fit.residual).mean() for fit in fits_with(memory_taus)])
            )

        evidence = np.median(
            [self._evidence_of_adaptation(f) for f in fits_with(FIRST_MEMORY_TAUS)]
        )
        memory_taus = FIRST_MEMORY_TAUS
        if evidence < _CLEAR_ADAPTATION:
            fits = fits_with(memory_taus, may_adapt=False)
        else:
            memory_taus = best_memory_taus(misfit_with)
            fits = fits_with(memory_taus)
        medians = np.median([fit.unknowns for fit in fits], 0)
        groups = places.group_gains
        posteriors = [(fit.unknowns[groups], fit.covariance[groups, groups]) for fit in fits]
        scatter = likeliest_deviation(posteriors, _GROUP_PRIOR)
        return Shared(medians[places.delays], medians[places.fallbacks], memory_taus, scatter)

    def _evidence_of_adaptation(self, fit: RateFit) -> float:
        """Return chi-squared of a neuron's fallbacks against none."""
        place = self._places.fallbacks
        fallbacks = fit.unknowns[place]
        return float(fallbacks @ np.linalg.solve(fit.covariance[place, place], fallbacks))

    def estimate(
        self, shared: Shared, each: Callable[[int, RateFit, Array], None] | None = None
    ) -> Estimate:
        """Fit every neuron. `each` is called with each one, its fit and its receptors' misfits."""
        guess, places = self._guess, self._places
        found = replace(guess, **{name: values.copy() for name, values in vars(guess).items()})
        found.gains[np.setdiff1d(np.arange(len(guess.rest)), self.alive)] = 0
        gain_errors, tau_errors, misfits = np.full((3, *guess.gains.shape), np.nan)
        rest_errors = np.full(len(guess.rest), np.nan)
        for neuron, fit in self._fit_each(shared):
            values, errors = fit.unknowns, np.sqrt(np.diag(fit.covariance))
            found.gains[neuron] = np.sign(guess.gains[neuron]) * np.exp(values[places.log_gains])
            found.taus[neuron] = np.exp(values[places.log_taus])
            found.delays[neuron] = values[places.delays]
            found.rest[neuron] = values[places.rest][0]
            found.curves[neuron] = values[places.curve]
            gain_errors[neuron], tau_errors[neuron] = (
                errors[places.log_gains],
                errors[places.log_taus],
            )
            rest_errors[neuron] = errors[places.rest][0]
            misfits[neuron] = self._misfits(neuron, fit.residual)
            if each is not None:
                each(neuron, fit, misfits[neuron])
        return Estimate(found, gain_errors, tau_errors, rest_errors, misfits)

    def _fit_each(self, shared: Shared) -> Iterator[tuple[int, RateFit]]:
        for batch in track(batches(self.alive, _BATCH), "Fitting receptors"):
            neurons = batch.tolist()
            yield from zip(neurons, map_in_threads(partial(self._fit, shared=shared), neurons))

    def _misfits(self, neuron: int, residual: Array) -> Array:
        """Return (receptors,): the slow error beyond spike noise, as a share of the response."""
        runs = self.runs
        receptor_of_row = runs.receptors[runs.run_of_row]
        window = self._block * runs.row_width
        misfits = np.zeros(len(self._info.nominal_taus))
        for receptor in np.unique(runs.receptors):
            rows = (receptor_of_row == receptor) & runs.is_inner
            rates = runs.rates[neuron, rows].astype(float)
            errors = block_means(residual[rows, None], min(self._block, rows.sum()))
            noise = 1.5 * runs.irregularity[neuron] * rates.mean() / window + 0.2 / window**2
            misfits[receptor] = np.sqrt(max(np.mean(errors**2) - noise, 0)) / (rates.std() + 1e-300)
        return misfits

    def identify(self, ids: Array) -> Identified:
        """Return the synapses, receptor by receptor, and the neurons' curves and responses."""
        runs = self.runs
        n, points = self._guess.curves.shape
        shared = self.shared()
        is_held_out = np.arange(len(runs.is_inner)) // self._block % _HELD_OUT_EVERY == 2
        checked = is_held_out & runs.is_inner
        responses = ResponseFitter(runs, self._time_unit, shared.memory_taus, points, is_held_out)
        curves = np.zeros((n, points), np.float32)
        weights = np.zeros((n, KNOTS, N_TERMS), np.float32)
        noise, reach = np.zeros(n), np.ones(n)
        # Rates, their errors, and the errors of static curves, each summed over a group of neurons.
        sums = np.zeros((3, _GROUPS, checked.sum()))
        # No synapse leads. Such a lead is the soma's, and goes to its response in time.
        lead = max(-shared.delays.min(), 0)

        def fit_response(neuron: int, fit: RateFit, misfits: Array) -> None:
            trusted = (misfits <= max(SPIKES.tolerance, misfits.min()))[
                runs.receptors[runs.run_of_row]
            ]
            currents = self._delayed(fit.currents, lead)
            response = responses.fit(neuron, currents, fit.unknowns[self._places.rest][0], trusted)
            curves[neuron], weights[neuron] = np.maximum(response.curve, 0), response.weights
            reach[neuron] = min(np.quantile(currents, 0.99), 1)
            slow = block_means(response.residual[runs.is_inner, None], self._block)
            noise[neuron] = np.mean(slow**2) * self._block * runs.row_width
            signals = runs.rates[neuron], response.residual, response.static_residual
            sums[:, neuron % _GROUPS] += np.array(signals)[:, checked] * trusted[checked]

        found = self.estimate(shared, fit_response)
        delays = np.maximum(found.neurons.delays + lead, 0)
        found = replace(found, neurons=replace(found.neurons, delays=delays))
        variation = np.linalg.norm(sums[0] - sums[0].mean(1, keepdims=True)) + 1e-300
        error, static_error = np.linalg.norm(sums[1:], axis=(1, 2)) / variation
        # Errors of different groups agree only as far as all neurons share them.
        agreement = np.mean((sums[1] @ sums[1].T)[~np.eye(_GROUPS, dtype=bool)])
        dynamics = Dynamics(
            weights=weights,
            coverage=np.ones(n),
            time_unit=self._time_unit,
            noise=noise,
            duration=len(runs.shares) * runs.bin_width,
            error=float(error),
            static_error=float(static_error),
            common_error=float(np.sqrt(_GROUPS * max(agreement, 0)) / variation),
            memory_taus=shared.memory_taus,
        )
        tuning = Tuning(
            curves, np.ones(n), reach, runs.irregularity, None, dynamics, found.neurons.rest
        )
        synapses = _as_synapses(found, self._info, ids, shared.group_scatter)
        return Identified(synapses, tuning, shared.group_scatter * runs.connections**0.5)

    def _delayed(self, currents: Array, delay: float) -> Array:
        parts = np.split(currents, self.runs.starts[1:-1])
        return np.concatenate([x - delay * np.gradient(x, self.runs.bin_width) for x in parts])


def _as_synapses(found: Estimate, info: DeviceInfo, ids: Array, group_scatter: float) -> Synapses:
    limits = limits_of(info)
    neurons = found.neurons
    gain, tau, delay, gain_error, tau_error, misfit = (
        x.T.ravel()
        for x in (
            np.abs(neurons.gains),
            neurons.taus,
            neurons.delays,
            found.gain_errors,
            found.tau_errors,
            found.misfits,
        )
    )
    nominal = np.repeat(limits.nominal_taus, len(ids))
    is_fitted = gain > 0
    # Only ratios of gains are measured, so the one that was held fixed is as doubtful as the rest.
    least = np.where(found.gain_errors > 10 * _FIXED, found.gain_errors, np.inf).min(1)
    least = np.minimum(least, group_scatter)
    gain_error = np.maximum(gain_error, np.tile(least, len(limits.receptors)))
    faults = {
        "dead": ~is_fitted,
        "noisy": ~(np.maximum(gain_error, tau_error) <= SPIKES.max_error),
        "undersampled": tau < info.dt,
        "unsettled": tau > _SLOWEST * nominal,
        "nonlinear": misfit > SPIKES.tolerance,
    }
    gain = np.where(is_fitted, gain, np.nan)
    polynomial = np.zeros((len(gain), MAX_ORDER + 1))
    polynomial[:, 0], polynomial[:, 1] = 1, np.where(is_fitted, tau, 0)
    by_gain = np.column_stack([polynomial / gain[:, None], 0 * gain]) * gain_error[:, None]
    by_tau = np.outer(tau / gain * tau_error, np.eye(MAX_ORDER + 2)[1])
    covariance = sum(change[:, :, None] * change[:, None, :] for change in (by_gain, by_tau))
    errors = standard_errors(
        np.column_stack([polynomial / gain[:, None], delay]), np.asarray(covariance)
    )
    return Synapses(
        ids=np.tile(ids, len(limits.receptors)),
        status=np.select(list(faults.values()), list(faults), "ok"),
        order=is_fitted.astype(int),
        gain=gain,
        delay=np.where(is_fitted, delay, np.nan),
        polynomial=polynomial,
        coefficient_errors=np.where(np.arange(MAX_ORDER + 1) <= 1, errors[0], 0),
        gain_error=errors[1],
        lag_error=errors[2],
        misfit=misfit,
        receptor=np.repeat(limits.names, len(ids)),
    )
