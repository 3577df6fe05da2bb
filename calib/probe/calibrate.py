"""A whole calibration of a device."""

from dataclasses import replace

import numpy as np

from calib.base.errors import require_choice, require_range
from calib.base.progress import warn
from calib.base.text import tally
from calib.identify.calibration import Calibration
from calib.identify.readouts import ReadoutTraits
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning, is_flat
from calib.probe.chirp import with_dynamics
from calib.probe.lags import Lags, lag_of_each
from calib.probe.readouts import Readout
from calib.probe.session import Session
from calib.probe.stimulus import KINDS
from calib.probe.sweep import quick_sweep


def measure(
    session: Session, readout: Readout, stimulus: str, effort: float, seed: int
) -> Calibration:
    """Probe and identify every neuron of an open device."""
    require_choice("stimulus", stimulus, KINDS)
    require_range("effort", effort, 0.1, 100)
    require_range("seed", seed, 0)
    started = session.chip_time
    found = readout.measure(session, stimulus, effort, np.random.default_rng(seed))
    tuning = found.tuning
    synapses = with_dead_somas(found.synapses, tuning, found.traits)
    if synapses.ok.any():
        # Neurons answer a quick sweep a little differently, so a drift check needs its like.
        quick, _ = quick_sweep(session, tuning, lag_of_each(synapses), Lags.of(synapses).typical)
        tuning = replace(tuning, quick_rates=quick.rates.mean(1))
        tuning = with_dynamics(session, synapses, tuning, found.traits, effort)
    if synapses.ok.mean() < 0.5:
        board = session.info.board_id
        warn(f'most neurons of board "{board}" cannot be used: {tally(synapses.counts())}.')
    return Calibration(
        info=session.info,
        readout=found.traits.name,
        synapses=synapses,
        tuning=tuning,
        evidence=found.evidence,
        settings={"stimulus": stimulus, "effort": effort, "seed": seed},
        chip_time=session.chip_time - started,
    )


def with_dead_somas(synapses: Synapses, tuning: Tuning, traits: ReadoutTraits) -> Synapses:
    """Mark neurons whose rate does not follow the drive; a synapse's own fault, if seen, stands."""
    dead = is_flat(tuning)
    if not traits.through_soma:
        dead &= synapses.ok
    return replace(synapses, status=np.where(dead, "dead", synapses.status))
