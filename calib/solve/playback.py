"""Running weights on a device: inputs to channels on the way in, spikes to values on the
way out.
"""

import numpy as np
from scipy.sparse import coo_array

from calib.identify.results import require_same_board
from calib.probe.session import Session
from calib.solve.solution import Solution
from devices.contract import Array, Spikes


def derivatives(signal: Array, count: int, dt: float, forward: bool) -> list[Array]:
    """Return derivatives 0..count-1 of `signal`, (steps, columns), by finite differences.

    The signal is zero before it starts, so one that starts away from zero has an impulse in its
    derivative. Without that impulse an integrator would keep an offset for ever.
    """
    padded = np.concatenate([signal, np.repeat(signal[-1:], count, 0)])
    result = [signal]
    for j in range(1, count):
        padded = np.diff(padded, axis=0, prepend=0) / dt
        if forward:
            # Look-ahead that would fall before the first step is delivered in it.
            ahead = padded[j : j + len(signal)].copy()
            ahead[0] += padded[:j].sum(0)
            result.append(ahead)
        else:
            result.append(padded[: len(signal)])
    return result


def channel_inputs(solution: Solution, inputs: Array, forcing: Array, dt: float) -> Array:
    """Return (steps, m), what the device is given for `inputs` (steps, q) and `forcing`
    (steps, d).
    """
    matrices = solution.input_matrices
    terms = derivatives(np.hstack([inputs, forcing]), len(matrices), dt, solution.basis.step > 0)
    return np.hstack(terms) @ np.hstack(list(matrices)).T


def decode(spikes: Spikes, decoders: Array, steps: int, dt: float) -> Array:
    """Return (steps, rows): `decoders`, (rows, n), applied to the spikes of each step."""
    ones = np.ones(len(spikes.steps), np.float32)
    train = coo_array((ones, (spikes.steps, spikes.neurons)), shape=(steps, decoders.shape[1]))
    return np.asarray(train @ decoders.T).reshape(steps, -1) / dt


def play(solution: Solution, session: Session, inputs: Array) -> Array:
    """Return the unfiltered output, (steps, p), for `inputs`, (steps, q)."""
    require_same_board("the weights file", solution.info, solution.readout, session.info)
    dt = session.info.dt
    channels = channel_inputs(solution, inputs, solution.system.start(len(inputs), dt), dt)
    spikes = session.run(solution.weights, channels)
    output = decode(spikes, solution.output_decoders, len(inputs), dt)
    return output + inputs @ solution.feedthrough.T
