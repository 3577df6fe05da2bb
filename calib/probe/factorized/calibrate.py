"""A whole calibration of a chip with factorized weights."""

from dataclasses import replace

import numpy as np

from calib.identify.somas.operating_points import within_good_range
from calib.model.calibration import Calibration
from calib.model.readouts import ReadoutTraits
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning, is_flat
from calib.probe.factorized.chirp import with_dynamics
from calib.probe.factorized.lags import Lags, lag_of_each
from calib.probe.factorized.readouts import Readout
from calib.probe.factorized.sweep import quick_sweep
from calib.probe.session import Session
from devices.arguments import require_channels


def measure(
    session: Session, readout: Readout, stimulus: str, effort: float, rng: np.random.Generator
) -> Calibration:
    """Probe and identify every neuron."""
    require_channels(session.info, 2, "calibration needs")
    found = readout.measure(session, stimulus, effort, rng)
    tuning = within_good_range(found.tuning)
    synapses = with_dead_somas(found.synapses, tuning, found.traits)
    lost_share = session.lost_share
    if synapses.ok.any():
        # Neurons answer a quick sweep a little differently, so a drift check needs its like.
        quick, _ = quick_sweep(session, tuning, lag_of_each(synapses), Lags.of(synapses).typical)
        tuning = replace(tuning, quick_rates=quick.rates.mean(1))
        tuning = with_dynamics(session, synapses, tuning, found.traits, effort)
    return Calibration(
        info=session.info,
        readout=found.traits.name,
        synapses=synapses,
        tuning=tuning,
        evidence=found.evidence,
        lost_share=lost_share,
    )


def with_dead_somas(synapses: Synapses, tuning: Tuning, traits: ReadoutTraits) -> Synapses:
    """Mark neurons whose rate does not follow the drive; a synapse's own fault, if seen, stands."""
    dead = is_flat(tuning)
    if not traits.through_soma:
        dead &= synapses.ok
    return replace(synapses, status=np.where(dead, "dead", synapses.status))
