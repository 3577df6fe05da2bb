"""Running weights on a device: inputs to channels going in, and spikes to values coming out."""

import numpy as np
from scipy.sparse import coo_array

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.calibration import require_same_board
from calib.identify.ids import match_ids
from calib.probe.session import Session
from calib.solve.channels import channel_inputs
from calib.solve.solution import Solution
from devices.contract import Spikes, Weights


def decode(spikes: Spikes, decoders: Array, steps: int, dt: float) -> Array:
    """Return (steps, rows): `decoders`, (rows, n), applied to the spikes of each step."""
    ones = np.ones(len(spikes.steps), np.float32)
    train = coo_array((ones, (spikes.steps, spikes.neurons)), shape=(steps, decoders.shape[1]))
    return np.asarray(train @ decoders.T).reshape(steps, -1) / dt


def on_device(solution: Solution, session: Session, weights: Weights) -> tuple[Weights, Array]:
    """Return `weights` in the device's order of neurons, and the solution's row for each neuron.

    Bench recordings come in any order and with gaps, so their neurons are found by hardware id.
    """
    ids, n = session.ids, session.info.n_neurons
    if solution.readout != "bench" or np.array_equal(ids, solution.ids):
        return weights, np.arange(n)
    places = match_ids(solution.ids, ids)
    if (lost := (places < 0) & (solution.layout.population >= 0)).any():
        raise InputError(
            f'the weights use neuron "{solution.ids[lost][0]}", which board '
            f'"{session.info.board_id}" '
            f"does not have; its ids are {', '.join(ids[:3])}..."
        )
    rows = np.full(n, -1)
    rows[places[places >= 0]] = np.flatnonzero(places >= 0)
    return Weights(
        weights.decoders[:, rows] * (rows >= 0), weights.mixing[rows] * (rows >= 0)[:, None]
    ), rows


def run_decoded(
    solution: Solution,
    session: Session,
    channels: Array,
    decoders: Array,
    weights: Weights | None = None,
) -> Array:
    """Play `channels` through the solution's weights, or others, and decode the spikes."""
    placed, rows = on_device(solution, session, weights or solution.weights)
    spikes = session.run(placed, channels)
    return decode(spikes, decoders[:, rows] * (rows >= 0), len(channels), session.info.dt)


def play(
    solution: Solution,
    session: Session,
    inputs: Array,
    forcing: Array | None = None,
    given: Array | None = None,
) -> Array:
    """Return the unfiltered output, (steps, p), for `inputs`, (steps, q)."""
    require_same_board("the weights file", solution.info, solution.readout, session.info)
    dt = session.info.dt
    solution.system.require_step(dt)
    if (ports := solution.system.host_filters) is not None:
        inputs = ports.on_inputs(inputs, dt)
    forcing = solution.system.initial_forcing(len(inputs), dt) if forcing is None else forcing
    channels = channel_inputs(solution, inputs, forcing, dt, given)
    output = run_decoded(solution, session, channels, solution.output_decoders)
    output += inputs @ solution.feedthrough.T
    return output if ports is None else ports.on_outputs(output, dt)
