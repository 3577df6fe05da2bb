"""How the emulated chip moves with temperature and age, and how its neurons fail.

The model and its sizes are ours, chosen to be plausible for subthreshold circuits; they are not
measurements. Each quantity moves by a part that the whole chip shares and a part for each neuron.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from devices.analog.circuit import Truth
from devices.analog.knobs import with_higher_thresholds

REFERENCE_TEMPERATURE = 25.0
_DEATHS_A_YEAR = 0.003


class _Sensitivity(NamedTuple):
    """How far a quantity moves, as a mean and a deviation over neurons."""

    per_degree: tuple[float, float]
    per_root_year: tuple[float, float]


# Time constants and gains move in their logarithm, and thresholds in units of full scale.
_TAU = _Sensitivity(per_degree=(-0.008, 0.002), per_root_year=(0.03, 0.02))
_GAIN = _Sensitivity(per_degree=(0.002, 0.001), per_root_year=(-0.01, 0.01))
_THRESHOLD = _Sensitivity(per_degree=(-0.001, 0.0005), per_root_year=(0.005, 0.005))


def drifted(truth: Truth, temperature: float, days: float, rng: np.random.Generator) -> Truth:
    """Return the chip at this temperature and age. `rng` fixes how each neuron responds."""
    n = len(truth.faulty)
    years = days / 365

    def shift(sensitivity: _Sensitivity) -> Array:
        thermal = (temperature - REFERENCE_TEMPERATURE) * rng.normal(*sensitivity.per_degree, n)
        ageing = np.sqrt(years) * rng.normal(*sensitivity.per_root_year, n)
        return thermal + ageing

    slower = np.exp(shift(_TAU))
    stronger = np.exp(shift(_GAIN))
    higher = shift(_THRESHOLD)
    dead = rng.exponential(1 / _DEATHS_A_YEAR, n) < years
    synapses, somas = truth.synapses, truth.somas
    return Truth(
        replace(
            synapses,
            tau1=synapses.tau1 * slower,
            tau2=synapses.tau2 * slower,
            gain=np.where(dead, 0, synapses.gain * stronger),
        ),
        with_higher_thresholds(somas, higher),
        truth.faulty | dead,
    )


def with_faults(truth: Truth, share: float, rng: np.random.Generator) -> Truth:
    """Break a share of the neurons: in turn a dead synapse, a silent soma and a stuck soma."""
    n = len(truth.faulty)
    broken = rng.permutation(n)[: round(share * n)]
    dead, silent, stuck = broken[0::3], broken[1::3], broken[2::3]
    synapse_gain = truth.synapses.gain.copy()
    gain = truth.somas.gain.copy()
    bias = truth.somas.bias.copy()
    synapse_gain[dead] = 0
    bias[silent] = 0
    bias[stuck] += gain[stuck]  # It fires at its top rate.
    gain[silent] = gain[stuck] = 0
    return Truth(
        replace(truth.synapses, gain=synapse_gain),
        replace(truth.somas, gain=gain, bias=bias),
        np.isin(np.arange(n), broken),
    )
