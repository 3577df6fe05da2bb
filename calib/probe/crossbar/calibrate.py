"""A whole calibration of a crossbar."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import stage
from calib.base.threads import one_blas_thread
from calib.identify.crossbar.changes import quick_fit
from calib.identify.crossbar.identified import identify
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.receptor_fits import Estimate, Fitter
from calib.identify.crossbar.sample_fits import SampleFit
from calib.identify.crossbar.term_choice import FURTHER_TERMS, TermChoice
from calib.identify.crossbar.terms import Term, too_fast
from calib.identify.crossbar.whole_chip import ROUGH_STEPS, fit_population
from calib.model.calibration import Calibration
from calib.model.tuning import LOW_CURRENT, LOW_SHARE, TOP_CURRENT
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
from devices.data_sheets import DeviceInfo

# At unit effort the probe lasts this many time constants, but gathers at least so many spikes at
# the top rate. With more than two receptors it takes longer.
_TAUS = 560
_SPIKES = 6000
# The shares of that time: a pilot, which corrects the ranging, and then rounds under load.
_PILOT_SHARE = 0.2
_FIRST_SHARE = 0.75
# A chip that is not linear gets this further share, and one that has slots the second.
_FURTHER_SHARES = (1.0, 2.0)
# At biological speed and unit effort, probes take at most so many seconds in all. The first rounds
# take at most the second number, which leaves time for further ones.
_ALL_SECONDS, _FIRST_SECONDS = 94.0, 36.0
# A drift check takes this share.
_QUICK_SHARE = 0.15
_QUICK_SEED = 0xD21F


def probe_seconds(info: DeviceInfo, top_rate: float) -> float:
    """Return the chip time of the moving drives, at unit effort."""
    more = max(np.count_nonzero(~too_fast(info)) / 2, 1) ** 0.4
    return more * max(_TAUS * typical_tau(info), _SPIKES / top_rate)


def pilot(session: Session, share: float, rng: np.random.Generator) -> tuple[Neurons, float]:
    """Return the neurons after ranging and a short probe, and their typical top rate."""
    with stage("Ranging", 0.02):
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


class Probe:
    """Probes every receptor, and chooses the model's terms."""

    @one_blas_thread()
    def __init__(self, session: Session, effort: float, rng: np.random.Generator) -> None:
        self._session = session
        began, effort = session.chip_time, effort * session.usual_effort
        neurons, self._top_rate = pilot(session, _PILOT_SHARE * max(effort, 0.5), rng)
        info, rounds = session.info, LoadedRounds(session, self._top_rate, rng)
        usual, has_slots = probe_seconds(info, self._top_rate), bool(info.n_slots)
        seconds = effort * min(_FIRST_SHARE * usual, info.scaled(_FIRST_SECONDS))
        self._fitter = Fitter(rounds.play_first(neurons, seconds), neurons, info)
        chosen = self._choose()
        left = effort * info.scaled(_ALL_SECONDS) - (session.chip_time - began)
        self._rounds = rounds
        self._further_seconds = min(
            effort * _FURTHER_SHARES[has_slots] * usual, left - _QUICK_SHARE * usual
        )
        self._chosen = self._with_further_rounds(chosen)

    def _with_further_rounds(self, chosen: SampleFit) -> SampleFit:
        """Play them once, if the chip has slots or the model a further term, and choose again."""
        population, info = chosen.population, self._session.info
        if self._further_seconds <= 0 or not (population.terms != {Term.DELAYS} or info.n_slots):
            return chosen
        neurons = self._fitter.estimate(population, steps=ROUGH_STEPS).neurons
        runs = self._rounds.play_further(neurons, self._further_seconds)
        self._fitter, self._further_seconds = Fitter(runs, neurons, info), 0.0
        return self._choose(population.terms, chosen)

    def _choose(self, terms: Collection[str] = (), earlier: SampleFit | None = None) -> SampleFit:
        with stage("Choosing the model", 0.15):
            return TermChoice(self._fitter).best(terms, earlier)

    @one_blas_thread()
    def calibration(self, from_all_terms: bool = False) -> tuple[Calibration, bool]:
        """Return the synapses, curves and dynamic responses, and whether their fit has converged.

        The terms are those that were added to a linear model, or else those left of all.
        """
        session, chosen = self._session, self._chosen
        if from_all_terms:
            chosen = self._with_further_rounds(self._choose(FURTHER_TERMS))
        fitter, population, has_converged = fit_population(self._fitter, chosen)
        found = identify(fitter, population, session.ids, time_unit(fitter.info, self._top_rate))
        return replace(found, lost_share=session.lost_share), has_converged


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
