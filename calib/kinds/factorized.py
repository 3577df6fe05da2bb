"""A chip with factorized weights: decoders into channels, and a mixing out of them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.drift.changes import factorized_changes, factorized_floors
from calib.identify.drift.temperature import interpolate_factorized
from calib.kinds.interface import USUAL_BUDGET, Kind
from calib.model.ids import match_ids, rows_for
from calib.model.readouts import traits_of
from calib.probe.factorized.calibrate import measure
from calib.probe.factorized.recheck import recheck
from calib.probe.factorized.trim_probe import FactorizedTrimProbe
from calib.probe.pieces import shortest_piece
from calib.probe.session import Session
from calib.solve.factorized.channel_limit import fold_weights, folding_for
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.factorized.solver import solve_factorized
from calib.solve.factorized.update import move_weights, update_weights
from devices.contract import Spikes, Weights


def _on_device(
    solution: FactorizedSolution, session: Session
) -> tuple[Weights, Array, Array | None]:
    """Return the weights as the device takes them, and how its neurons and channels were matched.

    Those are the solution's row for each neuron, and the `folding_for` the channels. Neurons are
    found by hardware id. A neuron that bench recordings lack has the row -1.
    """
    weights = solution.weights
    if (folding := folding_for(solution, weights, session.info)) is not None:
        weights = fold_weights(weights, folding)
    if np.array_equal(session.ids, solution.ids):
        return weights, np.arange(session.info.n_neurons), folding
    if traits_of(solution.readout).from_driver:
        rows = rows_for(session.ids, solution.ids, "the weights file")
    else:
        rows = _rows_of_recordings(solution, session)
    placed = Weights(_reordered(weights.decoders, rows), _reordered(weights.mixing.T, rows).T)
    return placed, rows, folding


def _rows_of_recordings(solution: FactorizedSolution, session: Session) -> Array:
    positions = match_ids(solution.ids, session.ids)
    found = positions >= 0
    missing = solution.ids[~found & solution.layout.used]
    if len(missing):
        raise InputError(
            f'the weights use neuron "{missing[0]}", which board "{session.info.board_id}" '
            f"does not have; its ids are {', '.join(session.ids[:3])}..."
        )
    rows = np.full(session.info.n_neurons, -1)
    rows[positions[found]] = np.flatnonzero(found)
    return rows


def _loop_memory(solution: FactorizedSolution, duration: float) -> float:
    """Return the time constant with which the loop forgets; infinite unless that is soon."""
    if solution.prediction is None:
        return np.inf
    decay = -float(solution.prediction.poles.real.max())
    return 1 / decay if shortest_piece(1) < decay * duration else np.inf


def _reordered(matrix: Array, rows: Array) -> Array:
    """Return a column for each of the device's neurons, of zeros where the solution has none."""
    return np.where(rows >= 0, matrix[:, rows], 0)


def _program(solution: FactorizedSolution, session: Session) -> dict[str, Any]:
    return session.usage(_on_device(solution, session)[0])


def _play_each(
    solution: FactorizedSolution, session: Session, runs: Iterable[Array]
) -> Iterator[Spikes]:
    return (_play(solution, session, channels) for channels in runs)


def _play(solution: FactorizedSolution, session: Session, channels: Array) -> Spikes:
    placed, rows, folding = _on_device(solution, session)
    channels = channels if folding is None else channels @ folding.T
    memory = _loop_memory(solution, len(channels) * session.info.dt)
    spikes = session.run_loop(placed, channels, memory)
    neurons = rows[spikes.neurons]
    return Spikes(spikes.steps[neurons >= 0], neurons[neurons >= 0])


FACTORIZED = Kind(
    measure=measure,
    calibration_seconds=25.0,
    recheck=recheck,
    trim_probe=FactorizedTrimProbe,
    changes_between=factorized_changes,
    drift_floors=factorized_floors,
    interpolate=interpolate_factorized,
    solver=solve_factorized,
    quick_error=None,
    tunes_thresholds=False,  # They are its tuning curves.
    fastest_lags=0.0,
    refinement_budget=USUAL_BUDGET,
    update=update_weights,
    move=move_weights,
    program=_program,
    play=_play_each,
)
