"""A whole calibration of a crossbar."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import stage
from calib.base.threads import one_blas_thread
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import quick_fit
from calib.identify.crossbar.identified import identify
from calib.identify.crossbar.neurons import LOW_CURRENT, LOW_SHARE, TOP_CURRENT, Neurons
from calib.identify.crossbar.receptor_fits import Estimate, Fitter
from calib.identify.crossbar.term_choice import TermChoice
from calib.identify.crossbar.terms import Term, too_fast
from calib.probe.crossbar.loaded_rounds import LoadedRounds
from calib.probe.crossbar.moving_drives import (
    binned,
    plain_plan,
    play_round,
    time_unit,
    typical_tau,
)
from calib.probe.crossbar.ranging import Ranging
from calib.probe.session import Session
from devices.data_sheets import DeviceInfo, limits_of

# At unit effort the probe lasts this many time constants, but gathers at least so many spikes at
# the top rate. With more than two receptors it takes longer.
_TAUS = 560
_SPIKES = 6000
# The shares of that time: a pilot, which corrects the ranging, and then rounds under load.
_PILOT_SHARE = 0.2
_FIRST_SHARE = 0.75
# A chip that has slots or is not linear gets between these further shares, as far as the whole
# calibration then stays within so many seconds at biological speed.
_FURTHER_SHARES = (0.4, 2.0)
_FULL_SECONDS = 114.0
# A drift check takes this share.
_QUICK_SHARE = 0.15
_QUICK_SEED = 0xD21F


def probe_seconds(info: DeviceInfo, top_rate: float) -> float:
    """Return the chip time of the moving drives, at unit effort."""
    more = max(np.count_nonzero(~too_fast(info)) / 2, 1) ** 0.4
    return more * max(_TAUS * typical_tau(info), _SPIKES / top_rate)


def pilot(session: Session, share: float, rng: np.random.Generator) -> tuple[Neurons, float]:
    """Return the neurons after ranging and a short probe, and their typical top rate."""
    with stage("Ranging"):
        guess, top = Ranging(session).guess()
    info = session.info
    top_rate = float(np.median(top[guess.gains.any(1)]))
    seconds = share * probe_seconds(info, top_rate)
    runs = play_round(session, guess, seconds, plain_plan(info), rng)
    found = Fitter(binned(runs, info, top_rate), guess, info).estimate()
    return in_range(found.neurons, top), top_rate


def in_range(neurons: Neurons, top: Array) -> Neurons:
    """Return the neurons with their currents scaled so that they work up to the rates `top`."""
    top = np.minimum(top, neurons.curves.max(1))
    ones = np.ones(len(top))
    scaled = neurons.scaled_to((LOW_SHARE * top, top), (LOW_CURRENT * ones, TOP_CURRENT * ones))
    return replace(scaled, curves=np.maximum(scaled.curves, 0) + 1e-6 * top.max())


@one_blas_thread()
def measure_all(session: Session, effort: float, rng: np.random.Generator) -> Calibration:
    """Return every receptor's synapses, and the neurons' curves and responses in time."""
    began, effort = session.chip_time, effort * session.usual_effort
    neurons, top_rate = pilot(session, _PILOT_SHARE * max(effort, 0.5), rng)
    info, rounds = session.info, LoadedRounds(session, top_rate, rng)
    usual = probe_seconds(info, top_rate)
    fitter = Fitter(rounds.play_first(neurons, effort * _FIRST_SHARE * usual), neurons, info)
    with stage("Choosing the model"):
        found = TermChoice(fitter).best()
    if found.population.terms != {Term.DELAYS} or limits_of(info).n_slots:
        left = effort * info.scaled(_FULL_SECONDS) - (session.chip_time - began)
        share = np.clip((left / usual - _QUICK_SHARE) / effort, *_FURTHER_SHARES)
        neurons = fitter.estimate(found.population).neurons
        fitter = Fitter(rounds.play_further(neurons, effort * share * usual), neurons, info)
        with stage("Choosing the model"):
            found = TermChoice(fitter).best(found)
    population = TermChoice(fitter).on_all_rows(found)
    calibration = identify(fitter, population, session.ids, time_unit(info, top_rate))
    return replace(calibration, lost_share=session.lost_share)


def repeat_quickly(session: Session, calibration: Calibration) -> Estimate:
    """Probe a calibration's neurons briefly, the same way each time, and fit what has moved."""
    neurons, info = Neurons.of(calibration), session.info
    top_rate = float(
        np.median(neurons.tuning.at(np.full(info.n_neurons, TOP_CURRENT))[neurons.gains.any(1)])
    )
    seconds, rng = _QUICK_SHARE * probe_seconds(info, top_rate), np.random.default_rng(_QUICK_SEED)
    runs = play_round(session, neurons, seconds, plain_plan(info), rng)
    return Fitter(binned(runs, info, top_rate), neurons, info, knows_curves=True).estimate()


@one_blas_thread()
def with_quick_fit(session: Session, calibration: Calibration) -> Calibration:
    """Return the calibration with the short probe that a drift check will compare its own with."""
    assert calibration.tuning is not None
    if not calibration.synapses.ok.any():
        return calibration
    found = quick_fit(repeat_quickly(session, calibration))
    return replace(calibration, tuning=replace(calibration.tuning, quick_fit=found))
