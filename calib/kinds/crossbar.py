"""A crossbar: whole weights between neurons, and inputs that are spikes."""

from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import FLOORS, crossbar_changes, interpolate
from calib.identify.ids import rows_for
from calib.kinds.interface import Kind
from calib.probe.crossbar.calibrate import measure_all
from calib.probe.crossbar.recheck import recheck
from calib.probe.crossbar.trim_probe import CrossbarTrimProbe
from calib.probe.factorized.readouts import Readout
from calib.probe.factorized.stimulus import STIMULI
from calib.probe.session import Session
from calib.solve.crossbar.design import FASTEST_LAGS
from calib.solve.crossbar.solver import CrossbarSolver, wiring_of
from calib.solve.solution import Solution
from devices.contract import Spikes
from devices.input_lines import regular_spikes


def _measure(
    session: Session, readout: Readout, stimulus: str, effort: float, rng: np.random.Generator
) -> Calibration:
    """Spikes are a crossbar's only readout."""
    if stimulus != STIMULI[0]:
        raise InputError("a crossbar has a stimulus of its own; leave --stimulus out.")
    return measure_all(session, effort, rng)


def _on_device(solution: Solution, session: Session) -> tuple[Array, Array]:
    """Return the weights in the device's order of neurons, and the solution's row for each."""
    wiring = wiring_of(solution)
    wiring.require_within(session.info)
    rows = rows_for(session.ids, solution.ids, "the weights file")
    return wiring.matrix(session.info, np.argsort(rows)), rows


def _program(solution: Solution, session: Session) -> dict[str, Any]:
    return session.usage(_on_device(solution, session)[0])


def _play(solution: Solution, session: Session, channels: Array) -> Spikes:
    """The chip first settles. Those steps are left out."""
    info = session.info
    matrix, rows = _on_device(solution, session)
    rates = solution.program.host_inputs(channels, info, info.dt)
    inputs = regular_spikes(rates, np.arange(rates.shape[1]), info)
    spikes = session.play(matrix, inputs, len(rates))
    settling = len(rates) - len(channels)
    kept = spikes.steps >= settling
    return Spikes(spikes.steps[kept] - settling, rows[spikes.neurons[kept]])


CROSSBAR = Kind(
    measure=_measure,
    recheck=recheck,
    trim_probe=CrossbarTrimProbe,
    changes_between=crossbar_changes,
    drift_floors=lambda through_soma: FLOORS,
    interpolate=interpolate,
    solver=CrossbarSolver,
    fastest_lags=FASTEST_LAGS,
    update=None,
    program=_program,
    play=_play,
)
