"""The inner loop of the BrainScaleS-2 emulator.

Each input's current I decays with its own time constant, and reaches the membrane as
saturation * tanh(I / saturation). The membrane obeys
tau dv/dt = leak - v + excitation - inhibition. Inhibition fades as v nears the floor of its range.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from devices.analog.kernel import ONE, TINY, ZERO, Noise
from devices.crossbar.events import Fanout, deliver

# Inhibition has its full strength this far above the floor.
_FADING = np.float32(0.6)


class Circuits(NamedTuple):
    """Times are in steps. Arrays are (n,), but for `decays`, which is (2 n,), excitation first."""

    decays: Array
    leak: Array
    membrane_share: Array
    threshold: Array
    reset: np.float32
    floor: np.float32
    saturation: np.float32
    refractory: np.float32


class State(NamedTuple):
    """`arriving` is a ring, (delay + 1, 2 n), of the charge that is on its way."""

    arriving: Array
    currents: Array
    voltage: Array
    change: Array
    refractory_left: Array


@inlined
def _saturated(current: np.float32, limit: np.float32) -> np.float32:
    """Return limit * tanh(current / limit), by Lambert's continued fraction, which vectorises."""
    x = min(max(current / limit, np.float32(-4.9)), np.float32(4.9))
    s = x * x
    top = np.float32(135135) + s * (np.float32(17325) + s * (np.float32(378) + s))
    bottom = np.float32(135135) + s * (
        np.float32(62370) + s * (np.float32(3150) + np.float32(28) * s)
    )
    return limit * x * top / bottom


@compiled
def _step(circuits: Circuits, state: State, arrived: Array, noise: Array) -> None:
    currents, voltage, change, left = state[1:]
    decays, leak, shares = circuits.decays, circuits.leak, circuits.membrane_share
    limit, floor = circuits.saturation, circuits.floor
    for k in range(len(currents)):
        currents[k] = currents[k] * decays[k] + arrived[k] + TINY
        arrived[k] = ZERO
    n = len(voltage)
    inhibitory = currents[n:]
    for i in range(n):
        inhibition = _saturated(inhibitory[i], limit) * min((voltage[i] - floor) / _FADING, ONE)
        change[i] = leak[i] + _saturated(currents[i], limit) - inhibition + noise[i]
    for i in range(n):
        active = min(max(ONE - left[i], ZERO), ONE)
        change[i] = (change[i] - voltage[i]) * shares[i] * active
    for i in range(n):
        voltage[i] = max(voltage[i] + change[i], floor)
        left[i] = max(left[i] - ONE, ZERO)


@compiled
def advance(
    start: int,
    input_steps: Array,
    input_sources: Array,
    fanout: Fanout,
    circuits: Circuits,
    noise: Noise,
    state: State,
    spikes: Array,
) -> tuple[int, int]:
    """See `devices.crossbar.events.collect_spikes`."""
    voltage, threshold, ring = state.voltage, circuits.threshold, state.arriving
    n, count = len(voltage), 0
    event = np.searchsorted(input_steps, start)
    for step in range(start, len(noise.offsets)):
        if count + n > spikes.shape[1]:
            return step, count
        while event < len(input_steps) and input_steps[event] == step:
            deliver(fanout, input_sources[event], ring[(step - 1) % len(ring)])
            event += 1
        emptied = ring[step % len(ring)]
        _step(circuits, state, emptied, noise.table[noise.offsets[step] :])
        for i in range(n):
            if voltage[i] > threshold[i]:
                # The refractory period starts where the threshold was crossed, within the step.
                since = min((voltage[i] - threshold[i]) / max(state.change[i], TINY), ONE)
                state.refractory_left[i] = circuits.refractory - since
                voltage[i] = circuits.reset
                spikes[0, count], spikes[1, count] = step, i
                count += 1
                deliver(fanout, i, emptied)
    return len(noise.offsets), count
