"""Fitting a crossbar's model to small recurrent networks, and proving it on one that is held out.

The probe goes through input lines, and through few of a neuron's connections. So it cannot see the
loop's own delay, nor what a network's load and noise do. Networks show those.
"""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import CheckError, InputError
from calib.base.progress import collecting_warnings, track, warn
from calib.base.threads import one_blas_thread
from calib.identify.crossbar.corrections import SmoothTerm, of_the_chip, with_model
from calib.identify.crossbar.network_fit import (
    NetworkFit,
    NetworkRuns,
    connection_scatter,
    missed_rates,
)
from calib.kinds.crossbar_networks import Plan, PlayedNetwork, run_network, typical_lag
from calib.model.calibration import Calibration
from calib.model.chip import ChipModel
from calib.model.network_check import NetworkCheck, RateFits
from calib.model.open_loop import comparing_windows
from calib.model.tuning import TOP_CURRENT
from calib.probe.session import Session

# A loop's delay differs from a slower synapse only between networks that feed back unlike shares.
_FITTED = (Plan(2, False, 4.0, rotation=0.5), Plan(2, True, 1.5), Plan(2, True, 8.0))
_HELD_OUT = Plan(1, False, 4.0)
# Rates are compared as behind synapses of so many lags. Faster changes are mostly spike noise.
_WINDOW_LAGS = 2.0
_DEGREE = 3
# All networks together run for so many seconds, at biological speed and unit effort.
_SECONDS = 24.0
# A neuron is left out if the model misses it by this share of its top rate, and by so many times
# the ninth decile of the others' misses.
_GROSS_MISS, _OUTLYING = 0.05, 3.0
# The report shows so many of the compared samples.
_SHOWN_SAMPLES = 100


def _summed_size(parts: Array) -> float:
    """Return the norm of the sum of neurons' `parts`, (..., n), or what chance would make it."""
    return float(max(np.linalg.norm(parts.sum(-1)), np.linalg.norm(parts)))


def _check(
    model: ChipModel, network: NetworkRuns, played: PlayedNetwork, lag: float
) -> NetworkCheck:
    """Return how far a model misses a network of one dimension."""
    decoders = played.decoders[0] * model.gains.any(1)
    missed, signals = [], []
    for (rates, _), own in zip(network.runs, missed_rates(model, network, lag)):
        state, settled = rates @ decoders, slice(round(len(own) * played.settling_share), None)
        both = np.column_stack([state, lag * np.gradient(state, network.step)])
        signals.append((comparing_windows(len(state), lag, network.step) @ both)[settled])
        missed.append(own[settled] * decoders)
    state, slope = np.vstack(signals).T
    # Spike noise is left out, by keeping only what is a smooth function of the state and its slope.
    basis, scales = np.linalg.qr(np.column_stack([np.vander(state, _DEGREE + 1), slope]))
    parts = basis.T @ np.vstack(missed)
    return NetworkCheck(
        loop_error=_summed_size(parts[:-1]) / (float(np.linalg.norm(state)) + 1e-12),
        lag_error=min(_summed_size(parts[-1]) / (abs(float(scales[-1, -1])) + 1e-12), 1.0),
        n_neurons=int(np.count_nonzero(decoders)),
    )


def _rate_fits(
    missed: Array, network: NetworkRuns, window: float, calibration: Calibration
) -> RateFits | None:
    """Rank the more active half of the neurons by what the model has `missed` of the first run."""
    rates = network.runs[0][0]
    windows = comparing_windows(len(rates), window, network.step)
    shown = slice(max(len(missed) - _SHOWN_SAMPLES, 0), None)
    measured, missed = (windows @ rates)[shown], missed[shown]
    activity = (2 * measured - missed).mean(0) * calibration.usable
    active = np.flatnonzero((activity >= np.median(activity)) & (activity > 0))
    if len(measured) < 2 or not len(active):
        return None
    ranked = active[np.argsort(np.square(missed[:, active]).sum(0))]
    chosen = ranked[[0, len(ranked) // 2, -1]]
    step = float(np.diff(windows @ np.arange(len(rates)))[len(measured) // 2]) * network.step
    return RateFits(
        calibration.ids[chosen], step, measured[:, chosen], (measured - missed)[:, chosen]
    )


def _typical_miss(missed: list[Array], usable: Array) -> float:
    """Return the mean logarithm of the usable neurons' squared errors."""
    return float(np.log(np.square(np.vstack(missed)[:, usable]).mean(0) + 1e-300).mean())


def _without_outliers(calibration: Calibration, missed: list[Array]) -> Calibration:
    """Return the calibration with the status "nonlinear" for neurons that were grossly missed."""
    synapses, usable = calibration.synapses, calibration.usable
    top_rate = np.median(calibration.model.tuning.at(TOP_CURRENT * usable)[usable])
    misses = np.sqrt(np.square(np.vstack(missed)).mean(0)) / top_rate
    is_outlier = misses > max(_GROSS_MISS, _OUTLYING * np.quantile(misses[usable], 0.9))
    is_marked = synapses.ok & np.resize(is_outlier & usable, len(synapses))
    status = np.where(is_marked, "nonlinear", synapses.status)
    return replace(calibration, synapses=replace(synapses, status=status))


@one_blas_thread()
def fitted_to(calibration: Calibration, networks: list[PlayedNetwork]) -> Calibration:
    """Return the calibration with its check, and the corrections that the first network bears out.

    That one is held out while they are fitted.
    """
    model, lag = calibration.model, typical_lag(calibration)
    held_out, *fitted = (played.network(calibration) for played in networks)
    window = _WINDOW_LAGS * lag
    fit = NetworkFit(model, of_the_chip(model, lag), window, SmoothTerm(model.tuning))
    for network in track(fitted, "Fitting the model to networks", 0.7):
        fit.add(network)
    models = {}
    for parts in itertools.product((False, True), repeat=2) if fitted else ():
        fit.update(*parts)
        models[parts] = fit.model
    models = models or {(False, False): model}
    missed = {parts: missed_rates(x, held_out, window) for parts, x in models.items()}
    best = min(models, key=lambda parts: _typical_miss(missed[parts], calibration.usable))
    model = models[best]
    if fitted:
        fit.update(*best)
        fit.add(held_out)  # Having done its job, it is fitted too.
        fit.update(*best)
        calibration = with_model(calibration, fit.model)
    calibration = _without_outliers(calibration, missed[best])
    fits = _rate_fits(missed[best][0], held_out, window, calibration)
    return replace(
        calibration,
        network_check=replace(_check(model, held_out, networks[0], lag), fits=fits),
        connection_scatter=connection_scatter(model, held_out, window),
    )


@one_blas_thread()
def run_networks(
    session: Session, calibration: Calibration, effort: float, with_fitted: bool = True
) -> list[PlayedNetwork]:
    """Return the network to hold out, and those to fit. A chip that can run none gets none."""
    each = effort * session.info.scaled(_SECONDS) / (len(_FITTED) + 1)
    try:
        with collecting_warnings():
            networks = [run_network(session, calibration, _HELD_OUT, each)]
            for plan in track(_FITTED * with_fitted, "Running networks", 0.65):
                with suppress(CheckError, InputError):  # The chip may be too small for it.
                    networks.append(run_network(session, calibration, plan, each))
    except (CheckError, InputError) as error:
        warn(f"the model could not be checked on a network: {error}")
        return []
    return networks
