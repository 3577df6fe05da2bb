"""The emulated crossbar's inner loop. Only a source that fires has its weights looked at."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled, inlined
from devices.analog.kernel import TINY, Noise, SomaParameters, State, fire, step_membranes
from devices.crossbar.events import Fanout, InFlight, arriving, deliver


class Synapses(NamedTuple):
    """Each obeys tau dI/dt = drive - I (1 + compression |I|).

    Attributes
    ----------
    currents : (receptors * n,), receptor by receptor
    shares : the same shape, the share of its current that each loses in a step
    directions : (receptors,) 1 or -1
    """

    currents: Array
    shares: Array
    directions: Array
    compression: np.float32


class Depression(NamedTuple):
    """Short-term depression, as Tsodyks and Markram (1997) have it, for each source.

    A spike uses the share `use` of its source's resource, which recovers in `recovery` steps.
    """

    use: float
    recovery: float
    used: Array
    last_spikes: Array


@inlined
def _spike_size(depression: Depression, source: int, step: int) -> np.float32:
    if not depression.use:
        return np.float32(1)
    since = step - depression.last_spikes[source]
    left = 1 - depression.used[source] * np.exp(-since / depression.recovery)
    depression.used[source], depression.last_spikes[source] = 1 - left * (1 - depression.use), step
    return np.float32(left)


@compiled
def _step_synapses(synapses: Synapses, total: Array) -> None:
    """Sum the currents of this step into `total`, and let them decay."""
    n = len(total)
    total[:] = 0
    for receptor in range(len(synapses.directions)):
        currents = synapses.currents[receptor * n : (receptor + 1) * n]
        shares = synapses.shares[receptor * n : (receptor + 1) * n]
        direction = synapses.directions[receptor]
        for i in range(n):
            current = currents[i]
            total[i] += direction * current
            loss = min(
                shares[i] * (np.float32(1) + synapses.compression * abs(current)), np.float32(1)
            )
            currents[i] = current - loss * current + TINY


@compiled
def advance(
    start: int,
    input_steps: Array,
    input_sources: Array,
    in_flight: InFlight,
    fanout: Fanout,
    synapses: Synapses,
    depression: Depression,
    somas: SomaParameters,
    noise: Noise,
    state: State,
    spikes: Array,
) -> tuple[int, int]:
    """Step from `start` until the end, or until `spikes`, (2, capacity), is nearly full.

    Returns the next step and the number of spikes written.
    """
    n = len(state.voltage)
    flags = np.zeros((n + 7) // 8 * 8, np.uint8)
    event = np.searchsorted(input_steps, start)
    count = 0
    for step in range(start, len(noise.offsets)):
        if count + n > spikes.shape[1]:
            return step, count
        while event < len(input_steps) and input_steps[event] == step:
            source = input_sources[event]
            deliver(fanout, source, synapses.currents, _spike_size(depression, source, step))
            event += 1
        _step_synapses(synapses, state.current)
        step_membranes(somas, noise.table[noise.offsets[step] :], state)
        fired = spikes[1, count:]
        n_fired = fire(somas, state, flags, fired)
        spikes[0, count : count + n_fired] = step
        for source in arriving(in_flight, step, fired[:n_fired]):
            deliver(fanout, source, synapses.currents, _spike_size(depression, source, step))
        count += n_fired
    return len(noise.offsets), count
