"""A whole calibration of a device: synapses, then tuning curves."""

from dataclasses import replace

import numpy as np

from calib.identify.results import Calibration, Synapses, Tuning
from calib.identify.tuning import is_flat
from calib.probe.currents import probe_currents
from calib.probe.session import Session
from calib.probe.stimulus import KINDS
from calib.probe.sweep import MARGIN, measure_tuning, sweep_time
from calib.progress import warn
from devices.errors import InputError, require_choice, require_range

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
    readout = choose_readout(session, readout)
    started = session.chip_time
    synapses, evidence = probe_currents(session, stimulus, effort, np.random.default_rng(seed))
    tuning = tune_known_synapses(session, synapses, effort)
    synapses = replace(
        synapses, status=np.where(is_flat(tuning) & synapses.ok, "dead", synapses.status)
    )
    if synapses.ok.mean() < 0.5:
        found = ", ".join(f"{count} {name}" for name, count in synapses.counts().items())
        warn(f'most neurons of board "{session.info.board_id}" cannot be used: {found}.')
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
    if "current" not in session.info.signals or readout not in (None, "current"):
        raise InputError(f'board "{session.info.board_id}" cannot be read through its currents.')
    return "current"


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
