"""The inner loop of the DYNAP-SE emulator. Currents are in pA.

Synapses and somas are differential-pair integrators (Bartolozzi and Indiveri, 2007):

    tau (1 + Ig / I) dI/dt + I + Ig = Ig Iin / Itau

That is dI/dt = -I / tau + q I / (I + Ig), where q = Ig Iin / (tau Itau) is the inflow that a large
current would get. A shunt adds to the soma's Itau, and so speeds up its decay.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from devices.analog.kernel import HALF, ONE, SIXTH, TINY, ZERO, Noise
from devices.crossbar.events import Fanout, InFlight, arriving, deliver

# No current falls below that of a transistor which is switched off.
DARK_CURRENT = np.float32(1)
_RESET = np.float32(1.2)


class Synapses(NamedTuple):
    """Arrays are (receptors * n,), receptor by receptor.

    Attributes
    ----------
    decays, gain_currents : what is left of a current after one step, and Ig
    to_input, to_shunt : (receptors,) what each receptor's current adds to Iin and to the shunt
    least : the smallest current
    """

    decays: Array
    gain_currents: Array
    to_input: Array
    to_shunt: Array
    least: np.float32


class Somas(NamedTuple):
    """Arrays are (n,), and times are in steps.

    Attributes
    ----------
    constant : an input that is always there
    inflows, losses : q for each pA of input, and the decay for each pA of leak
    """

    constant: Array
    gain_currents: Array
    inflows: Array
    leaks: Array
    losses: Array
    thresholds: Array
    refractory: Array
    adaptation_decays: Array
    adaptation_jumps: Array


class State(NamedTuple):
    """`arrived` and `currents` are the synapses'. The others are (n,)."""

    arrived: Array
    currents: Array
    inputs: Array
    shunts: Array
    membrane: Array
    change: Array
    adaptation: Array
    refractory_left: Array


@inlined
def _charged(current: np.float32, inflow: np.float32, gain_current: np.float32) -> np.float32:
    """Return a current after a short `inflow`, by the implicit midpoint rule."""
    b = current + gain_current - HALF * inflow
    product = np.float32(2) * inflow * current
    root = np.sqrt(b * b + product)
    return current + (product / (root + b + TINY) if b > 0 else root - b)


@compiled
def _step_synapses(synapses: Synapses, state: State) -> None:
    arrived, currents, inputs, shunts = state[:4]
    decays, gain_currents, least = synapses.decays, synapses.gain_currents, synapses.least
    for k in range(len(currents)):
        decayed = max(currents[k] * decays[k], least)
        currents[k] = _charged(decayed, arrived[k], gain_currents[k])
    arrived[:] = ZERO
    n = len(inputs)
    for receptor in range(len(synapses.to_input)):
        own = currents[receptor * n :]
        to_input, to_shunt = synapses.to_input[receptor], synapses.to_shunt[receptor]
        for i in range(n):
            inputs[i] += to_input * (own[i] - least)
            shunts[i] += to_shunt * (own[i] - least)


@compiled
def _step_somas(somas: Somas, state: State, noise: Array) -> None:
    inputs, shunts, membrane, change, adaptation, left = state[2:]
    constant, gain_currents, inflows, leaks, losses = somas[:5]
    adaptation_decays, n = somas.adaptation_decays, len(membrane)
    for i in range(n):
        inputs[i] = max(inputs[i] + constant[i], ZERO) * max(ONE + noise[i], ZERO) * inflows[i]
    for i in range(n):
        shunts[i] = (shunts[i] + leaks[i] + adaptation[i]) * losses[i]
    for i in range(n):
        active = min(max(ONE - left[i], ZERO), ONE)
        x = HALF * active * shunts[i]
        # Half of the decay comes before the inflow, and half after. The divisor is exp(x).
        kept = ONE / (ONE + x * (ONE + x * (HALF + x * SIXTH)))
        charged = _charged(kept * membrane[i], active * inputs[i], gain_currents[i])
        change[i] = max(kept * charged, DARK_CURRENT) - membrane[i]
    for i in range(n):
        membrane[i] += change[i]
        left[i] = max(left[i] - ONE, ZERO)
    for i in range(n):
        adaptation[i] = adaptation[i] * adaptation_decays[i] + TINY
    inputs[:] = ZERO
    shunts[:] = ZERO


@compiled
def advance(
    start: int,
    input_steps: Array,
    input_sources: Array,
    in_flight: InFlight,
    fanout: Fanout,
    synapses: Synapses,
    somas: Somas,
    noise: Noise,
    state: State,
    spikes: Array,
) -> tuple[int, int]:
    """See `devices.crossbar.events.collect_spikes`."""
    membrane, thresholds = state.membrane, somas.thresholds
    n, count = len(membrane), 0
    event = np.searchsorted(input_steps, start)
    for step in range(start, len(noise.offsets)):
        if count + n > spikes.shape[1]:
            return step, count
        while event < len(input_steps) and input_steps[event] == step:
            deliver(fanout, input_sources[event], state.arrived)
            event += 1
        _step_synapses(synapses, state)
        _step_somas(somas, state, noise.table[noise.offsets[step] :])
        first = count
        for i in range(n):
            if membrane[i] > thresholds[i]:
                # The refractory period starts where the threshold was crossed, within the step.
                since = min((membrane[i] - thresholds[i]) / max(state.change[i], TINY), ONE)
                state.refractory_left[i] = somas.refractory[i] - since
                membrane[i] = _RESET
                state.adaptation[i] += somas.adaptation_jumps[i]
                spikes[0, count], spikes[1, count] = step, i
                count += 1
        for source in arriving(in_flight, step, spikes[1, first:count]):
            deliver(fanout, source, state.arrived)
    return len(noise.offsets), count
