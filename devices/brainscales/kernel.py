"""The inner loop of the BrainScaleS-2 emulator.

Each input's current I decays with its own time constant. It is compressed to the x for which
x (1 + compression x) = I, and reaches the membrane as saturation * tanh(x / saturation).
The membrane obeys tau dv/dt = leak - v + excitation - inhibition.
Inhibition fades as v nears the floor of its range.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from devices.analog.kernel import HALF, ONE, TINY, ZERO, Noise
from devices.crossbar.events import Fanout, InFlight, arriving, deliver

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
    compression: np.float32
    refractory: np.float32


class State(NamedTuple):
    """`arrived` and `currents` are the inputs', (2 n,). The others are (n,)."""

    arrived: Array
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


@inlined
def _compressed(current: np.float32, compression: np.float32) -> np.float32:
    """Return the x for which x (1 + compression x) is `current`."""
    return current / (HALF + np.sqrt(np.float32(0.25) + compression * abs(current)))


@compiled
def _step(circuits: Circuits, state: State, noise: Array) -> None:
    arrived, currents, voltage, change, left = state
    decays, leak, shares = circuits.decays, circuits.leak, circuits.membrane_share
    compression, limit, floor = circuits.compression, circuits.saturation, circuits.floor
    for k in range(len(currents)):
        currents[k] = currents[k] * decays[k] + arrived[k] + TINY
        arrived[k] = ZERO
    n = len(voltage)
    inhibitory = currents[n:]
    for i in range(n):
        excitation = _saturated(_compressed(currents[i], compression), limit)
        inhibition = _saturated(_compressed(inhibitory[i], compression), limit)
        fading = min((voltage[i] - floor) / _FADING, ONE)
        change[i] = leak[i] + excitation - fading * inhibition + noise[i]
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
    in_flight: InFlight,
    fanout: Fanout,
    circuits: Circuits,
    noise: Noise,
    state: State,
    spikes: Array,
) -> tuple[int, int]:
    """See `devices.crossbar.events.collect_spikes`."""
    voltage, threshold = state.voltage, circuits.threshold
    n, count = len(voltage), 0
    event = np.searchsorted(input_steps, start)
    for step in range(start, len(noise.offsets)):
        if count + n > spikes.shape[1]:
            return step, count
        while event < len(input_steps) and input_steps[event] == step:
            deliver(fanout, input_sources[event], state.arrived)
            event += 1
        _step(circuits, state, noise.table[noise.offsets[step] :])
        first = count
        for i in range(n):
            if voltage[i] > threshold[i]:
                # The refractory period starts where the threshold was crossed, within the step.
                since = min((voltage[i] - threshold[i]) / max(state.change[i], TINY), ONE)
                state.refractory_left[i] = circuits.refractory - since
                voltage[i] = circuits.reset
                spikes[0, count], spikes[1, count] = step, i
                count += 1
        for source in arriving(in_flight, step, spikes[1, first:count]):
            deliver(fanout, source, state.arrived)
    return len(noise.offsets), count
