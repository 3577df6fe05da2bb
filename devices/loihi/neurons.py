"""The neurons that the `loihi` device offers, as register values."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from devices.loihi.cores import MAX_PROFILES, MAX_THRESHOLDS, QUANTUM, to_bias

DT = 1e-3
# A current of this many units is full scale: about the most that a bias register can offset.
FULL_SCALE = 280_000
DECAY_V = 200  # A membrane of 20 ms.
REFRACTORY = 3  # The step of the spike and 2 ms.
# Whole steps between spikes make fast neurons coarse, but measured tuning curves hold their steps.
# Twice the usual 110 Hz halves the spike noise, and so the integrator's error.
TOP_RATE = 220.0
_HIGHEST_ONSET = 0.85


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
    sigma = np.sqrt(np.log1p(mismatch**2))
    spread = sigma * rng.standard_normal(n) - sigma**2 / 2
    # Each neuron takes the mean of its share of the ranks, since a core has only so many profiles.
    share = np.argsort(np.argsort(spread)) * MAX_PROFILES // n
    spread = (np.bincount(share, spread) / np.maximum(np.bincount(share), 1))[share]
    decay = -np.expm1(-DT / (tau * np.exp(spread)))
    decay_u = np.clip(np.round(decay * 4095 - 1), 0, 4095).astype(
        np.int64
    )  # As nengo-loihi rounds.
    onset = rng.uniform(-0.9, _HIGHEST_ONSET, n)
    # The current above onset that gives the top rate, in multiples of the current at onset.
    leak = DECAY_V / 4096
    excess = 1 / (1 - (1 - leak) ** (1 / (TOP_RATE * DT) - REFRACTORY + 0.5)) - 1
    rooms = np.geomspace(1 - _HIGHEST_ONSET, 1.9, 2 * MAX_THRESHOLDS + 1)[1::2]
    room = rooms[np.argmin(np.abs(np.log((1 - onset)[:, None] / rooms)), 1)]
    threshold = QUANTUM * np.round(FULL_SCALE * room / excess / leak / QUANTUM).astype(np.int64)
    bias = to_bias(threshold * leak - FULL_SCALE * onset)
    return Neurons(decay_u, threshold, bias, QUANTUM / (FULL_SCALE * -np.expm1(-DT / tau)))
