"""The emulator's inner loops. Each runs over neurons in float32, so that it vectorises."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled

ZERO = np.float32(0)
SIXTH = np.float32(1 / 6)
HALF = np.float32(0.5)
ONE = np.float32(1)
# Decaying states are kept clear of subnormal numbers, on which processors are very slow.
TINY = np.float32(1e-20)
# Multiplying a word that has one byte set to 1 by this leaves that byte's number in the top byte.
_BYTE_NUMBERS = np.uint64(0x0001020304050607)

# Sums take several terms to a pass, since loads and stores cost more than the arithmetic.
CHANNELS_PER_PASS = 4
TAPS_PER_PASS = 3


class Wiring(NamedTuple):
    """The weights and inputs of a run. Channels are padded with zeros to whole passes.

    Attributes
    ----------
    channels : (delay + steps + 1, m) the inputs, `delay` steps late; decoded spikes are added
    decoders : (n, m) what each spike adds to the channels; (n, 0) if the loop is open
    mixing : (m, n); or (0, n) if most of it is zero
    entries, places : in that case its other entries, and (2, entries) their neurons and channels
    """

    channels: Array
    delay: int
    decoders: Array
    mixing: Array
    entries: Array
    places: Array


class SynapseParameters(NamedTuple):
    """Taps after the first are padded with zeros to whole passes.

    Attributes
    ----------
    taps : (taps, n) the share of each past step's drive that the pulse delivers now
    poles : (3, n), see `pole_steps`
    saturation : the limit of the current, or 0 for none
    """

    taps: Array
    poles: Array
    drive_limit: np.float32
    saturation: np.float32


class SomaParameters(NamedTuple):
    """Times are in steps. `gain` and `bias` are (n,), or empty to leave the somas out."""

    gain: Array
    bias: Array
    leak: np.float32
    refractory: np.float32
    curvature: np.float32
    adaptation_decay: np.float32
    adaptation_jump: np.float32


class State(NamedTuple):
    """All are (n,), but for `past_drives`, which is a ring of (taps, n)."""

    past_drives: Array
    pulse: Array
    first_pole: Array
    second_pole: Array
    current: Array
    voltage: Array
    refractory_left: Array
    adaptation: Array
    voltage_change: Array


class Noise(NamedTuple):
    """Step t adds ``table[offsets[t] + i]`` to the input of soma i."""

    table: Array
    offsets: Array


class Recorder(NamedTuple):
    """Where a run's results go.

    Attributes
    ----------
    spikes : (2, capacity) for the step and the neuron of each spike
    signal : the array of the state that is traced
    rows : (rows, traced) for its values, every `every` steps
    """

    spikes: Array
    signal: Array
    traced: Array
    every: int
    rows: Array


@compiled
def _step_synapses(
    channels: Array, wiring: Wiring, synapses: SynapseParameters, state: State, slot: int
) -> None:
    mixing = wiring.mixing
    n = mixing.shape[1]
    taps = synapses.taps
    past = state.past_drives
    drive = past[slot]
    for i in range(n):
        drive[i] = TINY
    entries, neurons, sources = wiring.entries, wiring.places[0], wiring.places[1]
    for k in range(len(entries)):
        drive[neurons[k]] += entries[k] * channels[sources[k]]
    for c in range(0, len(mixing), CHANNELS_PER_PASS):
        u0, u1, u2, u3 = channels[c], channels[c + 1], channels[c + 2], channels[c + 3]
        m0, m1, m2, m3 = mixing[c], mixing[c + 1], mixing[c + 2], mixing[c + 3]
        for i in range(n):
            drive[i] += u0 * m0[i] + u1 * m1[i] + u2 * m2[i] + u3 * m3[i]

    pulse = state.pulse
    limit = synapses.drive_limit
    newest_tap = taps[0]
    for i in range(n):
        clipped = min(max(drive[i], -limit), limit)
        drive[i] = clipped
        pulse[i] = newest_tap[i] * clipped
    for age in range(1, len(taps), TAPS_PER_PASS):
        t0, t1, t2 = taps[age], taps[age + 1], taps[age + 2]
        d0 = past[(slot - age) % len(taps)]
        d1 = past[(slot - age - 1) % len(taps)]
        d2 = past[(slot - age - 2) % len(taps)]
        for i in range(n):
            pulse[i] += t0[i] * d0[i] + t1[i] * d1[i] + t2[i] * d2[i]

    first, second = state.first_pole, state.second_pole
    step1, step2, coupling = synapses.poles[0], synapses.poles[1], synapses.poles[2]
    for i in range(n):
        u = pulse[i]
        x1, x2 = first[i], second[i]
        second[i] = x2 + step2[i] * (u - x2) + coupling[i] * (x1 - u)
        first[i] = x1 + step1[i] * (u - x1)

    current = state.current
    saturation = synapses.saturation
    if saturation > 0:
        for i in range(n):
            current[i] = saturation * np.tanh(second[i] / saturation)
    else:
        for i in range(n):
            current[i] = second[i]


@compiled
def step_membranes(somas: SomaParameters, noise: Array, state: State) -> None:
    """Advance the somas by one step of `state.current`."""
    gain, bias = somas.gain, somas.bias
    current = state.current
    voltage = state.voltage
    adaptation = state.adaptation
    refractory_left = state.refractory_left
    change = state.voltage_change
    n = len(gain)
    for i in range(n):
        change[i] = gain[i] * current[i] + bias[i] - adaptation[i] + noise[i]
    if somas.adaptation_jump > 0:
        for i in range(n):
            adaptation[i] = adaptation[i] * somas.adaptation_decay + TINY
    for i in range(n):
        # The part of the step after the refractory period, in membrane time constants.
        x = somas.leak * min(max(ONE - refractory_left[i], ZERO), ONE)
        v = voltage[i]
        # The last two factors are the series of 1 - exp(-x).
        dv = (change[i] - v + somas.curvature * v * v) * x * (ONE - x * (HALF - x * SIXTH))
        change[i] = dv
        voltage[i] = max(v + dv, ZERO)
        refractory_left[i] = max(refractory_left[i] - ONE, ZERO)


@compiled
def fire(somas: SomaParameters, state: State, flags: Array, fired: Array) -> int:
    """Reset the neurons that are above threshold, list them in `fired`, and return their count."""
    voltage = state.voltage
    for i in range(len(voltage)):
        flags[i] = voltage[i] > ONE
    count = 0
    # Few neurons fire in one step, so the flags are searched eight at a time.
    words = flags.view(np.uint64)
    for word in range(len(words)):
        bits = words[word]
        while bits:
            lowest_flag = bits & (~bits + np.uint64(1))
            i = 8 * word + int((lowest_flag * _BYTE_NUMBERS) >> np.uint64(56))
            bits &= bits - np.uint64(1)
            # The refractory period starts where the threshold was crossed, within the step.
            crossed_at = max(ONE - (voltage[i] - ONE) / state.voltage_change[i], ZERO)
            state.refractory_left[i] = somas.refractory - (ONE - crossed_at)
            voltage[i] = ZERO
            state.adaptation[i] += somas.adaptation_jump
            fired[count] = i
            count += 1
    return count


@compiled
def advance(
    start: int,
    wiring: Wiring,
    synapses: SynapseParameters,
    somas: SomaParameters,
    noise: Noise,
    state: State,
    recorder: Recorder,
) -> tuple[int, int]:
    """Step from `start` until the end, or until the recorder is nearly full of spikes.

    Returns the next step and the number of spikes written.
    """
    n = wiring.mixing.shape[1]
    n_steps = len(noise.offsets)
    spikes = recorder.spikes
    flags = np.zeros((n + 7) // 8 * 8, np.uint8)
    count = 0
    for step in range(start, n_steps):
        if count + n > spikes.shape[1]:
            return step, count
        slot = step % len(synapses.taps)
        _step_synapses(wiring.channels[step], wiring, synapses, state, slot)
        if len(somas.gain):
            step_membranes(somas, noise.table[noise.offsets[step] :], state)
            fired = spikes[1, count:]
            n_fired = fire(somas, state, flags, fired)
            arriving = wiring.channels[step + 1 + wiring.delay]
            for j in range(n_fired):
                spikes[0, count + j] = step
                for channel in range(wiring.decoders.shape[1]):
                    arriving[channel] += wiring.decoders[fired[j], channel]
            count += n_fired
        if len(recorder.traced) and step % recorder.every == 0:
            row = recorder.rows[step // recorder.every]
            for j in range(len(recorder.traced)):
                row[j] = recorder.signal[recorder.traced[j]]
    return n_steps, count


class Adc(NamedTuple):
    """A readout with this deviation of noise, and codes from -`half_range`, `step` apart."""

    noise: np.float32
    step: np.float32
    half_range: np.float32


@compiled
def digitise(rows: Array, unit_noise: Array, offsets: Array, adc: Adc) -> None:
    """Add noise and offsets to `rows`, then round and clip them as an ADC does."""
    for t in range(len(rows)):
        row = rows[t]
        drawn = unit_noise[t]
        for i in range(len(row)):
            code = np.rint((row[i] + adc.noise * drawn[i] + offsets[i]) / adc.step)
            row[i] = min(max(code, -adc.half_range), adc.half_range - ONE) * adc.step
