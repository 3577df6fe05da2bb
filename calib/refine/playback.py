"""Running weights on a device: inputs to channels going in, and spikes to values coming out."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.calibration import require_usable_on
from calib.identify.ids import match_ids, rows_for
from calib.identify.readouts import traits_of
from calib.probe.pieces import shortest_piece
from calib.probe.session import Session
from calib.refine.crossbar.playback import connections, play_channels
from calib.solve.channels import channel_inputs
from calib.solve.factorized.channel_limit import fold_weights, folding_for
from calib.solve.solution import Solution
from devices.contract import Spikes, Weights


def decode(spikes: Spikes, decoders: Array, steps: int, dt: float) -> Array:
    """Return (steps, rows): `decoders`, (rows, n), applied to the spikes of each step."""
    ones = np.ones(len(spikes.steps), np.float32)
    train = coo_array((ones, (spikes.steps, spikes.neurons)), shape=(steps, decoders.shape[1]))
    return np.asarray(train @ decoders.T).reshape(steps, -1) / dt


def on_device(solution: Solution, session: Session, weights: Weights) -> tuple[Weights, Array]:
    """Return `weights` in the device's order of neurons, and the solution's row for each neuron.

    Neurons are found by hardware id. Bench recordings may have gaps, and a neuron that the solution
    lacks has the row -1.
    """
    ids = session.ids
    n = session.info.n_neurons
    if np.array_equal(ids, solution.ids):
        return weights, np.arange(n)
    if traits_of(solution.readout).from_driver:
        rows = rows_for(ids, solution.ids, "the weights file")
    else:
        rows = _rows_of_recordings(solution, session)
    return Weights(_reordered(weights.decoders, rows), _reordered(weights.mixing.T, rows).T), rows


def _rows_of_recordings(solution: Solution, session: Session) -> Array:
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


def program(solution: Solution, session: Session) -> dict[str, Any]:
    """Program the weights, and return what the device says that they take."""
    session.take_settings_of(solution)
    if solution.wiring is not None:
        return session.usage(connections(solution.wiring, solution.ids, session)[0])
    weights = solution.weights
    if (folding := folding_for(solution, weights, session.info)) is not None:
        weights = fold_weights(weights, folding)
    return session.usage(on_device(solution, session, weights)[0])


def _loop_memory(solution: Solution, duration: float) -> float:
    """Return the time constant with which the loop forgets; infinite unless that is soon."""
    if solution.prediction is None:
        return np.inf
    decay = -float(solution.prediction.poles.real.max())
    return 1 / decay if shortest_piece(1) < decay * duration else np.inf


def _reordered(matrix: Array, rows: Array) -> Array:
    """Return a column for each of the device's neurons, of zeros where the solution has none."""
    return np.where(rows >= 0, matrix[:, rows], 0)


def run_decoded(
    solution: Solution,
    session: Session,
    channels: Array,
    decoders: Array,
    weights: Weights | None = None,
) -> Array:
    """Play `channels` through the solution's weights, or others, and decode the spikes."""
    session.recall_findings(solution.info)
    session.take_settings_of(solution)
    if solution.wiring is not None:
        spikes = play_channels(solution.wiring, solution.ids, session, channels)
        return decode(spikes, decoders, len(channels), session.info.dt)
    weights = weights or solution.weights
    if (folding := folding_for(solution, weights, session.info)) is not None:
        weights = fold_weights(weights, folding)
        channels = channels @ folding.T
    placed, rows = on_device(solution, session, weights)
    memory = _loop_memory(solution, len(channels) * session.info.dt)
    spikes = session.run_loop(placed, channels, memory)
    return decode(spikes, _reordered(decoders, rows), len(channels), session.info.dt)


def play(
    solution: Solution, session: Session, inputs: Array, given_derivatives: Array | None = None
) -> Array:
    """Return the output, before any lowpass for scoring, for the inputs that a user gives."""
    chip = partial(play_on_chip, solution, session, given_derivatives=given_derivatives)
    return solution.system.around_chip(chip, inputs, session.info.dt)


def play_on_chip(
    solution: Solution,
    session: Session,
    inputs: Array,
    forcing: Array | None = None,
    given_derivatives: Array | None = None,
) -> Array:
    """Return the unfiltered output, (steps, p), for `inputs`, (steps, q)."""
    require_usable_on("the weights file", solution, session.info)
    dt = session.info.dt
    solution.system.require_step(dt)
    forcing = solution.system.initial_forcing(len(inputs), dt) if forcing is None else forcing
    channels = channel_inputs(solution, inputs, forcing, dt, given_derivatives)
    output = run_decoded(solution, session, channels, solution.output_decoders)
    return output + inputs @ solution.feedthrough.T
