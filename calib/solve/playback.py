"""Running weights on a device: inputs to channels going in, and spikes to values coming out."""

import numpy as np
from scipy.sparse import coo_array

from calib.identify.ids import match_ids
from calib.identify.results import require_same_board
from calib.probe.session import Session
from calib.solve.mixing import Basis
from calib.solve.solution import Solution
from calib.theory.filters import derivatives, lowpass
from devices.contract import Array, DeviceInfo, Spikes, Weights
from devices.errors import InputError


def feed(
    matrices: Array,
    pushes: Array,
    basis: Basis,
    info: DeviceInfo,
    dt: float,
    given: Array | None = None,
) -> Array:
    """Return (steps, m): `matrices`, (k + 1, m, columns), applied to the derivatives of `pushes`.

    `given`, (j, steps, q), replaces the first q columns' derivatives 1..j; any higher are zero.
    """
    terms = derivatives(pushes, len(matrices), dt, basis.step > 0)
    if given is not None:
        for j, term in enumerate(terms[1:]):
            term[:, : given.shape[2]] = given[j] if j < len(given) else 0
    if info.drive_limit is not None:
        # A jump in an input is an impulse in its derivative. Spread out, it keeps its area, where
        # the limit would cut it off.
        for first in range(1, len(terms)):
            terms[first:] = [
                lowpass(term, basis.unit / (6 * info.drive_limit), dt) for term in terms[first:]
            ]
    return np.hstack(terms) @ np.hstack(list(matrices)).T


def channel_inputs(
    solution: Solution, inputs: Array, forcing: Array, dt: float, given: Array | None = None
) -> Array:
    """Return (steps, m), what the device gets for `inputs` (steps, q) and `forcing` (steps, d)."""
    pushes = np.hstack([inputs, forcing])
    return feed(solution.input_matrices, pushes, solution.basis, solution.info, dt, given)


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
    if (ports := solution.system.ports) is not None:
        inputs = ports.before(inputs, dt)
    forcing = solution.system.start(len(inputs), dt) if forcing is None else forcing
    channels = channel_inputs(solution, inputs, forcing, dt, given)
    output = run_decoded(solution, session, channels, solution.output_decoders)
    output += inputs @ solution.feedthrough.T
    return output if ports is None else ports.after(output, dt)
