"""Measuring an open device of either kind: in full, or briefly against a calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from calib.base.errors import InputError, NoUsableNeuronError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import portion, warn
from calib.base.text import tally
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.model.knob_settings import advice_on_knobs
from calib.model.readouts import SPIKES
from calib.model.synapses import STATUS_MEANINGS
from calib.probe.allowance import Allowance
from calib.probe.factorized.readouts import Readout
from calib.probe.factorized.stimulus import STIMULI
from calib.probe.recheck import Recheck
from calib.probe.session import Session, Spent
from calib.store.checkpoint import checkpointed
from calib.validate.drift import DriftResult, judge


@contextmanager
def measuring(
    session: Session, board: PathLike | None, effort: float = 1.0, cap: float | None = None
) -> Iterator[None]:
    """Keep measurements in a checkpoint beside `board`, and limit their chip time."""
    seconds = chip_kind(session.info).calibration_seconds
    allowance = Allowance(seconds, max(effort, 1) * session.usual_effort, cap)
    with checkpointed(board) as checkpoint, session.measuring(checkpoint, allowance):
        yield


def measure(
    session: Session,
    readout: Readout,
    stimulus: str = STIMULI[0],
    effort: float = 1.0,
    seed: int = 0,
) -> Calibration:
    """Probe and identify every neuron."""
    require_choice("stimulus", stimulus, STIMULI)
    require_range("effort", effort, 0.1, 100)
    require_range("seed", seed, 0)
    began = session.spent
    rng = np.random.default_rng(seed)
    found = chip_kind(session.info).measure(session, readout, stimulus, effort, rng)
    _warn_of_lost_spikes(session)
    settings = {"stimulus": stimulus, "effort": effort, "seed": seed}
    return finished_calibration(session, replace(found, settings=settings), began)


def finished_calibration(session: Session, found: Calibration, began: Spent) -> Calibration:
    """Warn if few neurons are usable, and note what was spent since `began` and the settings."""
    found = replace(as_on_device(session, found), **session.spent.since(began))
    if 0 < found.usable.mean() < 0.5:
        warn(f'most neurons of board "{found.info.board_id}" cannot be used: {_faults(found)}')
    return found


def require_usable(found: Calibration) -> Calibration:
    """Return a calibration, unless it leaves no neuron for weights to use."""
    if not found.usable.any():
        message = f'no neuron of board "{found.info.board_id}" can be used: {_faults(found)}'
        raise NoUsableNeuronError(message, found)
    return found


def _faults(found: Calibration) -> str:
    """Count the statuses, and say what the commonest fault means and what may mend it."""
    counts = found.synapses.counts()
    faults = [status for status in counts if status in STATUS_MEANINGS and status != "fast"]
    text = tally(counts) + "."
    if faults:
        text += f' The status "{faults[0]}" means: {STATUS_MEANINGS[faults[0]]}.'
    text += advice_on_knobs(found.knob_settings)
    if found.traits != SPIKES:
        text += " If the trace may be at fault, calibrate with --readout spikes."
    return text


def as_on_device(session: Session, found: Calibration) -> Calibration:
    """Return a new calibration with the device's present settings and limits."""
    return replace(
        session.with_present_limits(found),
        knob_settings=session.knob_settings,
        configuration=session.configuration,
    )


def _warn_of_lost_spikes(session: Session) -> None:
    if session.lost_share:
        warn(
            f'the readout of board "{session.info.board_id}" loses about {session.lost_share:.1%} '
            "of its spikes. Rates are measured too low by that much, so loops will be too strong. "
            "Mend the readout, and calibrate again."
        )


def probe_drift(session: Session, stored: Calibration, seed: int) -> tuple[Recheck, DriftResult]:
    """Return a probe that takes a fraction of a calibration's time, and the verdict on it."""
    if stored.tuning is None or not stored.traits.from_driver or not stored.synapses.ok.any():
        raise InputError(
            "drift is measured against a calibration with usable neurons, made by a driver."
        )
    session.recall_findings(stored.info)
    began = session.chip_time

    def probe() -> tuple[Recheck, DriftResult]:
        with portion(0.4):
            quick = chip_kind(stored.info).recheck(session, stored, seed)
        return quick, judge(quick.changes, stored, stored.traits.through_soma)

    quick, drift = probe()
    # Spikes that a full bus loses look like neurons that have changed.
    rates_moved = drift.somas_moved or drift.different_chip or len(drift.died)
    if rates_moved and session.test_bus():
        warn(
            f'board "{session.info.board_id}" now loses spikes when many neurons fire: its bus '
            f"carries only about {session.info.max_spike_rate:,.0f} a second. "
            "Weights that were solved before will not work; calibrate it again."
        )
        quick, drift = probe()
    _warn_of_lost_spikes(session)
    return quick, replace(drift, chip_time=session.chip_time - began)


def remeasure(session: Session, quick: Recheck, parts: list[str]) -> tuple[Calibration, list[str]]:
    """Return a new calibration, and the parts that were measured again for these `parts`."""
    has_warned = session.lost_share > 0
    found, again = quick.remeasure(parts)
    if not has_warned:
        _warn_of_lost_spikes(session)
    return found, again
