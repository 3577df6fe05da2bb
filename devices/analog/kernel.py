"""The emulator's inner loops. Each runs over neurons in float32, so that it vectorises."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
SIXTH = np.float32(1 / 6)
# Decaying states are kept clear of subnormal numbers, on which processors are very slow.
TINY = np.float32(1e-20)
_BYTE_NUMBERS = np.uint64(0x0001020304050607)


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
    n, count = mixing.shape[1], len(taps)
    drive, pulse, first, second, current = history[slot], state[0], state[1], state[2], state[3]
    # Sums go four terms to a pass, since loads and stores cost more than the arithmetic.
    for i in range(n):
        drive[i] = TINY
    for c in range(0, len(mixing), 4):
        u0, u1, u2, u3 = channels[c], channels[c + 1], channels[c + 2], channels[c + 3]
        m0, m1, m2, m3 = mixing[c], mixing[c + 1], mixing[c + 2], mixing[c + 3]
        for i in range(n):
            drive[i] += u0 * m0[i] + u1 * m1[i] + u2 * m2[i] + u3 * m3[i]
    limit, saturation, newest = limits[0], limits[1], taps[0]
    for i in range(n):
        clipped = min(max(drive[i], -limit), limit)
        drive[i] = clipped
        pulse[i] = newest[i] * clipped
    for age in range(1, count, 3):
        t0, t1, t2 = taps[age], taps[age + 1], taps[age + 2]
        h0, h1 = history[(slot - age) % count], history[(slot - age - 1) % count]
        h2 = history[(slot - age - 2) % count]
        for i in range(n):
            pulse[i] += t0[i] * h0[i] + t1[i] * h1[i] + t2[i] * h2[i]
    step1, step2, pull = poles[0], poles[1], poles[2]
    for i in range(n):
        into, one, two = pulse[i], first[i], second[i]
        second[i] = two + step2[i] * (into - two) + pull[i] * (one - into)
        first[i] = one + step1[i] * (into - one)
    if saturation > 0:
        for i in range(n):
            current[i] = saturation * np.tanh(second[i] / saturation)
    else:
        for i in range(n):
            current[i] = second[i]


@compiled
def _step_somas(
    somas: Array, constants: Array, noise: Array, state: Array, flags: Array, fired: Array
) -> int:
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
        change = (rise[i] - v + curvature * v * v) * x * (ONE - x * (HALF - x * SIXTH))
        rise[i] = change
        voltage[i] = max(v + change, ZERO)
        rest[i] = max(rest[i] - ONE, ZERO)
    for i in range(n):
        flags[i] = voltage[i] > ONE
    count, words = 0, flags.view(np.uint64)
    for word in range(len(words)):  # Few neurons fire in one step, so they are sought in eights.
        bits = words[word]
        while bits:
            # Multiplying moves the byte that the lowest set flag stands for to the top.
            lowest = bits & (~bits + np.uint64(1))
            i = 8 * word + int((lowest * _BYTE_NUMBERS) >> np.uint64(56))
            bits &= bits - np.uint64(1)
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
    Channels come in fours, and taps after the first in threes, padded with zeros.
    Returns the next step and the number of spikes written.
    """
    n = mixing.shape[1]
    count, flags = 0, np.zeros(-(-n // 8) * 8, np.uint8)
    for step in range(start, len(noise_offsets)):
        if count + n > spikes.shape[1]:
            return step, count
        _step_synapses(
            channels[step], mixing, limits, taps, history, step % len(taps), poles, state
        )
        if somas.shape[1]:
            fired = spikes[1, count:]
            new = _step_somas(somas, constants, noise[noise_offsets[step] :], state, flags, fired)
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


@compiled
def digitise(rows: Array, noise: Array, offsets: Array, adc: Array) -> None:
    """Add noise and offsets to `rows`, then round and clip them as an ADC does."""
    size, step, top = adc[0], adc[1], adc[2]
    for t in range(len(rows)):
        row, drawn = rows[t], noise[t]
        for i in range(len(row)):
            code = np.rint((row[i] + size * drawn[i] + offsets[i]) / step)
            row[i] = min(max(code, -top), top - ONE) * step
