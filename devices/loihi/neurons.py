"""The neurons that the `loihi` device offers, as register values."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from devices.loihi.cores import MAX_DECAY, MAX_PROFILES, MAX_THRESHOLDS, QUANTUM, to_bias

DT = 1e-3
# A current of this many units is full scale: about the most that a bias register can offset.
FULL_SCALE = 280_000
DECAY_V = 200  # A membrane of 20 ms.
REFRACTORY = 3  # The step of the spike and 2 ms.
# Whole steps between spikes make fast neurons coarse, but measured tuning curves hold their steps.
# Twice the usual 110 Hz halves the spike noise, and so the integrator's error.
TOP_RATE = 220.0
_HIGHEST_ONSET = 0.85

_LOWEST_ONSET = -0.9


@dataclass(frozen=True, eq=False)
class Neurons:
    """Registers, each (n,). `tau` and `gain` are the truth, for tests and benchmarks.

    Attributes
    ----------
    drive_step : the drive, for one step, of the smallest weight
    """

    decay_u: Array
    threshold: Array
    bias: Array
    drive_step: float

    @property
    def tau(self) -> Array:
        """The time constant of each synapse, in seconds."""
        return -DT / np.log((4095 - self.decay_u) / 4096)

    @property
    def gain(self) -> Array:
        """Each synapse's DC gain. Weights are scaled for the data sheet, so it follows tau."""
        return QUANTUM / self.drive_step / FULL_SCALE * 4096 / (self.decay_u + 1)


def draw_neurons(n: int, tau: float, mismatch: float, rng: np.random.Generator) -> Neurons:
    """Return LIF neurons with onsets across the range, and decays that one core can hold."""
    decay_u = _draw_decays(n, tau, mismatch, rng)
    onset = rng.uniform(_LOWEST_ONSET, _HIGHEST_ONSET, n)
    leak = DECAY_V / 4096
    # The current above onset that gives the top rate, in multiples of the current at onset.
    charging_steps = 1 / (TOP_RATE * DT) - REFRACTORY + 0.5
    excess = 1 / (1 - (1 - leak) ** charging_steps) - 1
    # A core holds few thresholds, so each neuron's range above onset is rounded to one of as many.
    choices = np.geomspace(1 - _HIGHEST_ONSET, 1 - _LOWEST_ONSET, 2 * MAX_THRESHOLDS + 1)[1::2]
    active_range = choices[np.argmin(np.abs(np.log((1 - onset)[:, None] / choices)), 1)]
    threshold_quanta = FULL_SCALE * active_range / excess / leak / QUANTUM
    threshold = QUANTUM * np.round(threshold_quanta).astype(np.int64)
    bias = to_bias(threshold * leak - FULL_SCALE * onset)
    drive_step = QUANTUM / (FULL_SCALE * -np.expm1(-DT / tau))
    return Neurons(decay_u, threshold, bias, drive_step)


def _draw_decays(n: int, tau: float, mismatch: float, rng: np.random.Generator) -> Array:
    """Return (n,) decay registers for log-normal time constants."""
    sigma = np.sqrt(np.log1p(mismatch**2))
    log_ratios = sigma * rng.standard_normal(n) - sigma**2 / 2
    # A core has only so many profiles, so neurons of neighbouring rank share their mean.
    profile = np.argsort(np.argsort(log_ratios)) * MAX_PROFILES // n
    profile_means = np.bincount(profile, log_ratios) / np.maximum(np.bincount(profile), 1)
    decay = -np.expm1(-DT / (tau * np.exp(profile_means[profile])))
    register = np.round(decay * MAX_DECAY - 1)  # As nengo-loihi rounds.
    return np.clip(register, 0, MAX_DECAY).astype(np.int64)
