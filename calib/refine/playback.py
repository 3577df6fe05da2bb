"""Running weights on a device: inputs to channels going in, and spikes to values coming out."""

import numpy as np
from scipy.sparse import coo_array

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.calibration import require_usable_on
from calib.identify.ids import match_ids
from calib.identify.readouts import traits_of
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
    A neuron that the solution lacks has the row -1.
    """
    ids = session.ids
    n = session.info.n_neurons
    if traits_of(solution.readout).from_driver or np.array_equal(ids, solution.ids):
        return weights, np.arange(n)
    positions = match_ids(solution.ids, ids)
    found = positions >= 0
    missing = solution.ids[~found & solution.layout.used]
    if len(missing):
        raise InputError(
            f'the weights use neuron "{missing[0]}", which board "{session.info.board_id}" '
            f"does not have; its ids are {', '.join(ids[:3])}..."
        )
    rows = np.full(n, -1)
    rows[positions[found]] = np.flatnonzero(found)
    return Weights(_reordered(weights.decoders, rows), _reordered(weights.mixing.T, rows).T), rows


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
    placed, rows = on_device(solution, session, weights or solution.weights)
    spikes = session.run(placed, channels)
    return decode(spikes, _reordered(decoders, rows), len(channels), session.info.dt)


def play(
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
    if (host_filters := solution.system.host_filters) is not None:
        inputs = host_filters.on_inputs(inputs, dt)
    forcing = solution.system.initial_forcing(len(inputs), dt) if forcing is None else forcing
    channels = channel_inputs(solution, inputs, forcing, dt, given_derivatives)
    output = run_decoded(solution, session, channels, solution.output_decoders)
    output += inputs @ solution.feedthrough.T
    return output if host_filters is None else host_filters.on_outputs(output, dt)
