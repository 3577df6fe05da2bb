"""A whole calibration of a device: synapses, then tuning curves."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice, require_range
from calib.base.progress import warn
from calib.base.text import tally
from calib.identify.calibration import Calibration
from calib.identify.spectral_fits import CRITERIA
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning, is_flat
from calib.probe.currents import probe_currents
from calib.probe.session import Session
from calib.probe.somas import SomaProbe, probe_somas
from calib.probe.stimulus import KINDS
from calib.probe.survey import survey
from calib.probe.sweep import MARGIN, measure_tuning, quick_sweep, sweep_time

# A weak synapse is driven at most this many times harder than a typical one. It then works over
# less of its neuron's range, but does not take the weights' bits or the drive from the others.
MAX_BOOST = 3.0


def measure(
    session: Session,
    readout: str | None = None,
    stimulus: str = "multisine",
    effort: float = 1.0,
    seed: int = 0,
) -> Calibration:
    """Probe and identify every neuron of an open device."""
    require_choice("stimulus", stimulus, KINDS)
    require_range("effort", effort, 0.1, 100)
    require_range("seed", seed, 0)
    asked, readout, board = readout, choose_readout(session, readout), session.info.board_id
    started = session.chip_time
    rng = np.random.default_rng(seed)
    if readout == "current":
        synapses, evidence = probe_currents(session, stimulus, effort, rng)
        tuning = tune_known_synapses(session, synapses, effort)
    else:
        if stimulus != "multisine":
            raise InputError(f"a {readout} readout works only with the multisine stimulus.")
        tuning, tau, slowest = survey(session, effort)
        probe = SomaProbe.plan(session, readout, tuning, tau, slowest)
        synapses, evidence = probe_somas(probe, effort, rng)
        if (~evidence.fitted.separated).sum() > (len(synapses) + is_flat(tuning).sum()) / 2:
            warn(
                f'the voltage of board "{board}" shows too few resets, or too few samples between '
                "them, to tell the membrane from the synapse; "
                + ("use --readout spikes." if asked else "its spikes were used instead.")
            )
            if not asked:
                readout = "spikes"
                probe = SomaProbe.plan(session, readout, tuning, tau, slowest)
                synapses, evidence = probe_somas(probe, effort, rng)
    synapses = with_dead_somas(synapses, tuning, readout)
    if synapses.ok.any():
        # Neurons answer a quick sweep a little differently, so a drift check needs its like.
        quick, _ = quick_sweep(session, tuning, *typical_lags(synapses)[:2])
        tuning = replace(tuning, quick_rates=quick.rates.mean(1))
    if synapses.ok.mean() < 0.5:
        warn(f'most neurons of board "{board}" cannot be used: {tally(synapses.counts())}.')
    return Calibration(
        info=session.info,
        readout=readout,
        synapses=synapses,
        tuning=tuning,
        evidence=evidence,
        settings={"stimulus": stimulus, "effort": effort, "seed": seed},
        chip_time=session.chip_time - started,
    )


def choose_readout(session: Session, readout: str | None) -> str:
    """Return the readout asked for, or else the most telling one that the device has."""
    offered = [name for name in CRITERIA if name in (*session.info.signals, "spikes")]
    if readout is None:
        return offered[0]
    require_choice(f'the readout of board "{session.info.board_id}"', readout, offered)
    return readout


def typical_lags(synapses: Synapses) -> tuple[Array, float, float]:
    """Return each lag (the median for unusable synapses), that median, and nearly the longest."""
    good = synapses.lag[synapses.ok]
    tau = float(np.median(good))
    return np.where(synapses.ok, synapses.lag, tau), tau, float(np.quantile(good, 0.98))


def with_dead_somas(synapses: Synapses, tuning: Tuning, readout: str) -> Synapses:
    """Mark neurons whose rate does not follow the drive; a synapse's own fault, if seen, stands."""
    dead = is_flat(tuning) & (synapses.ok | (readout != "current"))
    return replace(synapses, status=np.where(dead, "dead", synapses.status))


def tune_known_synapses(session: Session, synapses: Synapses, effort: float) -> Tuning:
    """Measure tuning curves over currents of +-1, and over drives of +-1 where that is wider."""
    ok = synapses.ok
    tau = float(np.median(synapses.lag[ok])) if ok.any() else session.info.nominal_tau
    scale = np.where(ok, 1 / np.where(ok, synapses.gain, 1), 1)
    limit = MAX_BOOST * np.median(np.abs(scale))
    scale = np.clip(scale, -limit, limit)
    span = MARGIN * np.maximum(np.abs(scale), 1)
    lag = np.where(ok, synapses.lag, tau)
    return measure_tuning(session, span, scale, lag, sweep_time(tau, effort))
