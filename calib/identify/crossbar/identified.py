"""From the fits of a crossbar's neurons to what a calibration keeps, with errors and statuses."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, block_means
from calib.identify.crossbar import terms as unknown
from calib.identify.crossbar.findings import lost_gain
from calib.identify.crossbar.population import Population
from calib.identify.crossbar.rate_fit import NeuronProblem, RateFit
from calib.identify.crossbar.receptor_fits import Estimate, Fitter
from calib.identify.crossbar.responses import ResponseFitter
from calib.identify.crossbar.terms import Term, too_fast
from calib.identify.synapses.uncertainty import standard_errors
from calib.model import second_pole
from calib.model.adaptation import Adaptation, adapted_currents
from calib.model.calibration import Calibration
from calib.model.dynamics import FIRST_MEMORY_TAUS, KNOTS, N_TERMS, Dynamics
from calib.model.nonlinearity import Nonlinearity
from calib.model.readouts import SPIKES
from calib.model.synapses import MAX_ORDER, Synapses
from calib.model.tuning import Tuning
from devices.data_sheets import DeviceInfo, limits_of

# Every so many blocks of two time constants, one is held out.
_HELD_OUT_EVERY = 6
_GROUPS = 4
# A time constant that is this many times the data sheet's has outlasted the probe.
_SLOWEST = 6.0
# A neuron that adapts has its dynamic response remembered over these shares of that time constant.
_MEMORY_SHARES = (0.4, 1.6)


class _Responses:
    """Gathers each neuron's curve and dynamic response, behind its fitted synapses.

    Attributes
    ----------
    lead : of the typical soma. No synapse leads, so that goes to the dynamic response.
    """

    def __init__(self, fitter: Fitter, population: Population, time_unit: float) -> None:
        runs = self._runs = fitter.runs
        places = self._places = fitter.places
        self._block, self._time_unit = fitter.block, time_unit
        n, points = len(runs.rates), places.curve.stop - places.curve.start
        delays = population.means[places.of_synapses(unknown.DELAY)][~too_fast(fitter.info)]
        self.lead = max(population.means[places.of_soma(unknown.LEAD)] - delays.min(), 0)
        self._memory_taus = FIRST_MEMORY_TAUS
        if Term.ADAPTATION in population.terms:
            tau = float(np.exp(population.means[places.of_soma(unknown.LOG_ADAPTATION_TAU)]))
            self._memory_taus = (
                _MEMORY_SHARES[0] * tau / time_unit,
                _MEMORY_SHARES[1] * tau / time_unit,
            )
        is_held_out = np.arange(len(runs.is_inner)) // self._block % _HELD_OUT_EVERY == 2
        self._checked = is_held_out & runs.is_inner
        self._is_slow = ~too_fast(fitter.info)
        self._fitter = ResponseFitter(runs, time_unit, self._memory_taus, points, is_held_out)
        self._curves = np.zeros((n, points), np.float32)
        self._weights = np.zeros((n, KNOTS, N_TERMS), np.float32)
        self._noise, self._reach = np.zeros(n), np.ones(n)
        # Each neuron's rates, their errors, and the errors of its static curve.
        self._held_out = np.zeros((3, n, self._checked.sum()), np.float32)

    def fit(self, neuron: int, problem: NeuronProblem, fit: RateFit, misfits: Array) -> None:
        """Fit one neuron's response."""
        runs, places, unknowns = self._runs, self._places, fit.unknowns.copy()
        is_sound = misfits <= max(SPIKES.tolerance, misfits[self._is_slow].min())
        trusted = (is_sound & self._is_slow)[runs.receptor_of_row] & (problem.trust > 0)
        delays, lead = places.of_synapses(unknown.DELAY), places.of_soma(unknown.LEAD)
        unknowns[delays] = np.maximum(unknowns[delays] - unknowns[lead] + self.lead, 0)
        unknowns[lead] = 0
        currents = problem.currents(unknowns)
        response = self._fitter.fit(
            neuron, currents, unknowns[places.of_soma(unknown.REST)], trusted
        )
        self._curves[neuron], self._weights[neuron] = (
            np.maximum(response.curve, 0),
            response.weights,
        )
        self._reach[neuron] = min(np.quantile(currents, 0.99), 1)
        slow = block_means(response.residual[runs.is_inner & trusted, None], self._block)
        self._noise[neuron] = (
            np.square(slow).sum() / max(len(slow), 1) * self._block * runs.row_width
        )
        signals = runs.rates[neuron], response.residual, response.static_residual
        self._held_out[:, neuron] = np.array(signals)[:, self._checked] * trusted[self._checked]

    def tuning(self, rest: Array) -> Tuning:
        """Return what all fits have found."""
        runs, n = self._runs, len(rest)
        sums = np.stack([self._held_out[:, k::_GROUPS].sum(1, float) for k in range(_GROUPS)], 1)
        sums = sums[..., self._is_slow[runs.receptor_of_row][self._checked]]
        variation = np.linalg.norm(sums[0] - sums[0].mean(1, keepdims=True)) + 1e-300
        error, static_error = np.linalg.norm(sums[1:], axis=(1, 2)) / variation
        # Errors of different groups agree only as far as all neurons share them.
        agreement = np.mean((sums[1] @ sums[1].T)[~np.eye(_GROUPS, dtype=bool)])
        dynamics = Dynamics(
            weights=self._weights,
            coverage=np.ones(n),
            time_unit=self._time_unit,
            noise=self._noise,
            duration=len(runs.shares) * runs.bin_width,
            error=float(error),
            static_error=float(static_error),
            common_error=float(np.sqrt(_GROUPS * max(agreement, 0)) / variation),
            memory_taus=self._memory_taus,
        )
        return Tuning(
            self._curves, np.ones(n), self._reach, runs.irregularity, None, dynamics, rest
        )


def identify(fitter: Fitter, population: Population, ids: Array, time_unit: float) -> Calibration:
    """Return the synapses, receptor by receptor, and the neurons' curves and responses."""
    responses = _Responses(fitter, population, time_unit)
    found = fitter.estimate(population, responses.fit)
    neurons = replace(found.neurons, delays=np.maximum(found.neurons.delays + responses.lead, 0))
    tuning = responses.tuning(neurons.rest)
    if Term.ADAPTATION in population.terms:
        strengths, taus = neurons.adaptation.T
        currents = np.array(list(map(adapted_currents, neurons.curves, strengths)))
        tuning = replace(tuning, adaptation=Adaptation(taus.copy(), currents))
    scatter = population.site_scatter
    if fitter.runs.slots is not None and len(fitter.alive):
        scatter = float(np.nanmedian(found.slot_errors))
    nonlinear = np.ascontiguousarray(neurons.synapse_terms[..., 1:])
    calibration = Calibration(
        fitter.info,
        SPIKES.name,
        _as_synapses(replace(found, neurons=neurons), fitter.info, ids, scatter),
        tuning,
        connection_scatter=scatter,
        weight_map=neurons.weight_map,
        nonlinearity=Nonlinearity(nonlinear) if nonlinear.any() else None,
    )
    return replace(calibration, compression=lost_gain(calibration))


def _as_synapses(found: Estimate, info: DeviceInfo, ids: Array, scatter: float) -> Synapses:
    limits, neurons = limits_of(info), found.neurons
    gain, tau, delay, pole, gain_error, tau_error, misfit = (
        x.T.ravel()
        for x in (
            np.abs(neurons.gains),
            neurons.taus,
            neurons.delays,
            neurons.synapse_terms[..., 0],
            found.gain_errors,
            found.tau_errors,
            found.misfits,
        )
    )
    nominal = np.repeat(info.nominal_taus, len(ids))
    is_fitted = gain > 0
    # A lone receptor's gain is known as well as the mean of the connections that were probed.
    gain_error = np.where(gain_error == 0, scatter / limits.n_inputs**0.5, gain_error)
    faults = {
        "dead": ~is_fitted,
        "fast": np.repeat(too_fast(info), len(ids)),
        "noisy": ~(np.maximum(gain_error, tau_error) <= SPIKES.max_error),
        "undersampled": tau < info.dt,
        "unsettled": tau > _SLOWEST * nominal,
        "nonlinear": misfit > SPIKES.tolerance,
    }
    gain = np.where(is_fitted, gain, np.nan)
    polynomial = np.zeros((len(gain), MAX_ORDER + 1))
    polynomial[:, 0] = 1
    polynomial[:, 1:3] = (is_fitted * np.array([tau, second_pole.coefficient_of(tau, pole)])).T
    order = np.count_nonzero(polynomial[:, 1:], axis=1)
    by_gain = np.column_stack([polynomial / gain[:, None], 0 * gain]) * gain_error[:, None]
    by_tau = np.column_stack([polynomial * np.arange(MAX_ORDER + 1), 0 * gain])
    by_tau *= (tau_error / gain)[:, None]
    covariance = sum(change[:, :, None] * change[:, None, :] for change in (by_gain, by_tau))
    errors = standard_errors(
        np.column_stack([polynomial / gain[:, None], delay]), np.asarray(covariance)
    )
    return Synapses(
        ids=np.tile(ids, len(limits.receptors)),
        status=np.select(list(faults.values()), list(faults), "ok"),
        order=order,
        gain=gain,
        delay=np.where(is_fitted, delay, np.nan),
        polynomial=polynomial,
        coefficient_errors=np.where(
            np.arange(MAX_ORDER + 1) <= order.clip(1)[:, None], errors[0], 0
        ),
        gain_error=errors[1],
        lag_error=errors[2],
        misfit=misfit,
        receptor=np.repeat(limits.names, len(ids)),
    )
