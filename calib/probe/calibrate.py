"""A whole calibration of a device."""

from dataclasses import replace

import numpy as np

from calib.base.errors import InputError, require_choice, require_range
from calib.base.progress import warn
from calib.base.text import tally
from calib.identify.calibration import Calibration
from calib.identify.readouts import SPIKES, ReadoutTraits
from calib.identify.somas.operating_points import within_good_range
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning, is_flat
from calib.probe.chirp import with_dynamics
from calib.probe.crossbar.calibrate import measure_crossbar, with_quick_fit
from calib.probe.lags import Lags, lag_of_each
from calib.probe.readouts import Readout
from calib.probe.session import Session
from calib.probe.stimulus import KINDS
from calib.probe.sweep import quick_sweep
from devices.arguments import require_channels


def measure(
    session: Session, readout: Readout, stimulus: str, effort: float, seed: int
) -> Calibration:
    """Probe and identify every neuron of an open device."""
    require_choice("stimulus", stimulus, KINDS)
    require_range("effort", effort, 0.1, 100)
    require_range("seed", seed, 0)
    started = session.chip_time
    rng = np.random.default_rng(seed)
    if session.info.crossbar is None:
        found = _measure_factorized(session, readout, stimulus, effort, rng)
    else:
        if stimulus != KINDS[0]:
            raise InputError("a crossbar has a stimulus of its own; leave --stimulus out.")
        synapses, tuning = measure_crossbar(session, effort, rng)
        warn_of_lost_spikes(session)
        found = Calibration(
            session.info, SPIKES.name, synapses, tuning, lost_share=session.lost_share
        )
        found = with_quick_fit(session, found)
    if found.usable.mean() < 0.5:
        board, counts = session.info.board_id, tally(found.synapses.counts())
        advice = (
            " If the trace may be at fault, try --readout spikes." if found.traits != SPIKES else ""
        )
        warn(f'most neurons of board "{board}" cannot be used: {counts}.{advice}')
    settings = {"stimulus": stimulus, "effort": effort, "seed": seed}
    spent = session.chip_time - started
    return replace(found, settings=settings, chip_time=spent, knob_settings=session.knob_settings)


def _measure_factorized(
    session: Session, readout: Readout, stimulus: str, effort: float, rng: np.random.Generator
) -> Calibration:
    require_channels(session.info, 2, "calibration needs")
    found = readout.measure(session, stimulus, effort, rng)
    tuning = within_good_range(found.tuning)
    synapses = with_dead_somas(found.synapses, tuning, found.traits)
    lost_share = session.lost_share
    warn_of_lost_spikes(session)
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


def warn_of_lost_spikes(session: Session) -> None:
    """Say so if the last sweep showed that the readout drops spikes at random."""
    if session.lost_share:
        warn(
            f'the readout of board "{session.info.board_id}" loses about {session.lost_share:.1%} '
            "of its spikes. Rates are measured too low by that much, so loops will be too strong. "
            "Mend the readout, and calibrate again."
        )


def with_dead_somas(synapses: Synapses, tuning: Tuning, traits: ReadoutTraits) -> Synapses:
    """Mark neurons whose rate does not follow the drive; a synapse's own fault, if seen, stands."""
    dead = is_flat(tuning)
    if not traits.through_soma:
        dead &= synapses.ok
    return replace(synapses, status=np.where(dead, "dead", synapses.status))
