"""What any emulated chip needs to run its somas: the kernel's parameters, noise and a warm-up."""

import numpy as np

from calib.base.arrays import Array
from devices.analog import kernel
from devices.analog.somas import TrueSomas

# Drawing a normal number for each neuron and step would cost more than all the rest, so each step
# reads a random stretch of one table.
_NOISE_TABLE_SIZE = 2**16
# Before a run the somas reach their resting firing: in this time, or as their adaptation settles.
_WARM_UP_SECONDS = 0.03
_WARM_UP_ADAPTATION_TAUS = 4


class SomaRuns:
    """Somas at a time step. `noise` moves a free membrane by that share of its threshold."""

    def __init__(self, somas: TrueSomas, dt: float, noise: float) -> None:
        model = somas.model
        self.parameters = kernel.SomaParameters(
            gain=np.ascontiguousarray(somas.gain, np.float32),
            bias=np.ascontiguousarray(somas.bias, np.float32),
            leak=np.float32(dt / model.tau),
            refractory=np.float32(model.refractory / dt),
            curvature=np.float32(model.curvature),
            adaptation_decay=np.float32(np.exp(-dt / model.adaptation_tau)),
            adaptation_jump=np.float32(model.adaptation / model.adaptation_tau),
        )
        self._noise_size = noise * np.sqrt(2 * model.tau / dt)
        warm_up = _WARM_UP_SECONDS
        if model.adaptation:
            warm_up = _WARM_UP_ADAPTATION_TAUS * model.adaptation_tau
        self.warm_up_steps = round(warm_up / dt)

    def noise_table(self, n: int, rng: np.random.Generator) -> Array:
        """Return the white noise that a run of `n` somas draws from."""
        return noise_table(n, self._noise_size, rng)


def noise_table(n: int, deviation: float, rng: np.random.Generator) -> Array:
    """Return white noise for `n` somas."""
    table = rng.standard_normal(_NOISE_TABLE_SIZE + n)
    return ((table - table.mean()) * deviation).astype(np.float32)


def draw_noise(table: Array, steps: int, rng: np.random.Generator) -> kernel.Noise:
    """Return the stretch of `table` for each step."""
    return kernel.Noise(table, rng.integers(_NOISE_TABLE_SIZE, size=steps))


def fresh_state(past_drives: Array, n: int, rng: np.random.Generator) -> kernel.State:
    """Return `n` neurons with no current, and with membranes anywhere below threshold."""
    per_neuron = np.zeros((len(kernel.State._fields) - 1, n), np.float32)
    state = kernel.State(past_drives, *per_neuron)
    state.voltage[:] = rng.random(n)
    return state
