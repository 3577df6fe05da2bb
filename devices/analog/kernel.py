"""The emulator's inner loops. Each runs over neurons in float32, so that it vectorises."""

import numpy as np

from devices.contract import Array
from devices.jit import compiled

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
SIXTH = np.float32(1 / 6)
# Decaying states are kept clear of subnormal numbers, on which processors are very slow.
TINY = np.float32(1e-20)


@compiled
def _step_synapses(
    channels: Array,
    mixing: Array,
    limits: Array,
    taps: Array,
    history: Array,
    slot: int,
    poles: Array,
    state: Array,
) -> None:
    n = mixing.shape[1]
    drive, pulse, first, second, current = history[slot], state[0], state[1], state[2], state[3]
    for i in range(n):
        drive[i] = TINY
        pulse[i] = ZERO
    for channel in range(len(channels)):
        value, row = channels[channel], mixing[channel]
        for i in range(n):
            drive[i] += value * row[i]
    limit, saturation = limits[0], limits[1]
    for i in range(n):
        drive[i] = min(max(drive[i], -limit), limit)
    for age in range(len(taps)):
        tap, past = taps[age], history[(slot - age) % len(taps)]
        for i in range(n):
            pulse[i] += tap[i] * past[i]
    step1, step2, pull = poles[0], poles[1], poles[2]
    for i in range(n):
        second[i] += step2[i] * (pulse[i] - second[i]) + pull[i] * (first[i] - pulse[i])
    for i in range(n):
        first[i] += step1[i] * (pulse[i] - first[i])
    if saturation > 0:
        for i in range(n):
            current[i] = saturation * np.tanh(second[i] / saturation)
    else:
        for i in range(n):
            current[i] = second[i]


@compiled
def _step_somas(somas: Array, constants: Array, noise: Array, state: Array, fired: Array) -> int:
    gain, bias = somas[0], somas[1]
    current, voltage, rest, brake, rise = state[3], state[4], state[5], state[6], state[7]
    leak, refractory, curvature = constants[0], constants[1], constants[2]
    brake_decay, brake_jump = constants[3], constants[4]
    n = len(gain)
    for i in range(n):
        rise[i] = gain[i] * current[i] + bias[i] - brake[i] + noise[i]
    if brake_jump > 0:
        for i in range(n):
            brake[i] = brake[i] * brake_decay + TINY
    for i in range(n):
        x = leak * min(max(ONE - rest[i], ZERO), ONE)
        v = voltage[i]
        rise[i] = (rise[i] - v + curvature * v * v) * x * (ONE - x * (HALF - x * SIXTH))
        voltage[i] = max(v + rise[i], ZERO)
        rest[i] = max(rest[i] - ONE, ZERO)
    count = 0
    for i in range(n):
        if voltage[i] > ONE:
            # The threshold was crossed within the step, so part of the rest is already served.
            x = max(ONE - (voltage[i] - ONE) / rise[i], ZERO)
            rest[i] = refractory - (ONE - x)
            voltage[i] = ZERO
            brake[i] += brake_jump
            fired[count] = i
            count += 1
    return count


@compiled
def advance(
    start: int,
    channels: Array,
    delay: int,
    decoders: Array,
    mixing: Array,
    limits: Array,
    taps: Array,
    history: Array,
    poles: Array,
    somas: Array,
    constants: Array,
    noise: Array,
    noise_offsets: Array,
    state: Array,
    spikes: Array,
    traced: Array,
    signal: int,
    every: int,
    rows: Array,
) -> tuple[int, int]:
    """Step from `start` until the end, or until `spikes` is nearly full.

    `channels` holds the inputs, `delay` steps late, and gains the decoded spikes as they come.
    Returns the next step and the number of spikes written.
    """
    n = mixing.shape[1]
    count = 0
    for step in range(start, len(noise_offsets)):
        if count + n > spikes.shape[1]:
            return step, count
        _step_synapses(
            channels[step], mixing, limits, taps, history, step % len(taps), poles, state
        )
        if somas.shape[1]:
            fired = spikes[1, count:]
            new = _step_somas(somas, constants, noise[noise_offsets[step] :], state, fired)
            target = channels[step + 1 + delay]
            for j in range(new):
                spikes[0, count + j] = step
                for channel in range(decoders.shape[1]):
                    target[channel] += decoders[fired[j], channel]
            count += new
        if step % every == 0:
            for j in range(len(traced)):
                rows[step // every, j] = state[signal, traced[j]]
    return len(noise_offsets), count
