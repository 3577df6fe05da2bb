"""How the emulated chip moves with temperature and age, and how its neurons fail.

The models are ours, and so are their sizes unless a source is named. Each quantity moves by a part
that the whole chip shares and a part for each neuron.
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


# The steep model, for the ten degrees above the reference: means and deviations of the logarithms.
# The means of tau and gain are those of differential-pair integrators, simulated in ngspice on
# SkyWater's 130 nm models.
_STEEP_TAU = (np.log(1.04), 0.01)
_STEEP_GAIN = (np.log(1.53), 0.04)
_STEEP_SOMA_GAIN = (-0.05, 0.02)
_STEEP_MEMBRANE = -0.1
_STEEP_REFRACTORY = -0.05
# Time constants and thresholds also bend, by this much times the square of the warming.
_TAU_BEND = (0.01, 0.01)
_THRESHOLD_BEND = (0.005, 0.01)
# This share of the synapses jumps, each at a temperature of its own within this many degrees.
_JUMPING_SHARE = 0.03
_JUMP_DEGREES = 20.0
# A jump multiplies or divides the time constant and the gain by this.
_JUMP = 1.3
_ZERO_CELSIUS = 273.15


class Drift(NamedTuple):
    """Arrays (n,): factors on time constants and gains, a rise of thresholds, and deaths."""

    slower: Array
    stronger: Array
    higher: Array
    dead: Array


def mild_drift(n: int, temperature: float, days: float, rng: np.random.Generator) -> Drift:
    """Return how `n` neurons have moved at this temperature and age."""
    years = days / 365

    def shift(sensitivity: _Sensitivity) -> Array:
        thermal = (temperature - REFERENCE_TEMPERATURE) * rng.normal(*sensitivity.per_degree, n)
        ageing = np.sqrt(years) * rng.normal(*sensitivity.per_root_year, n)
        return thermal + ageing

    slower, stronger, higher = np.exp(shift(_TAU)), np.exp(shift(_GAIN)), shift(_THRESHOLD)
    return Drift(slower, stronger, higher, rng.exponential(1 / _DEATHS_A_YEAR, n) < years)


def subthreshold_drift(n: int, temperature: float, days: float, rng: np.random.Generator) -> Drift:
    """Return the same for differential-pair integrators, whose gain rises steeply with heat."""
    aged = mild_drift(n, REFERENCE_TEMPERATURE, days, rng)
    warming = _warming(temperature)
    return aged._replace(
        slower=aged.slower * np.exp(warming * rng.normal(*_STEEP_TAU, n)),
        stronger=aged.stronger * np.exp(warming * rng.normal(*_STEEP_GAIN, n)),
    )


def _warming(temperature: float) -> float:
    """Return how far 1 / T has moved, in units of its move over the first ten degrees."""
    reference, kelvin = REFERENCE_TEMPERATURE + _ZERO_CELSIUS, temperature + _ZERO_CELSIUS
    return (1 / reference - 1 / kelvin) / (1 / reference - 1 / (reference + 10))


def drifted(truth: Truth, temperature: float, days: float, rng: np.random.Generator) -> Truth:
    """Return the chip at this temperature and age. `rng` fixes how each neuron responds."""
    slower, stronger, higher, dead = mild_drift(len(truth.faulty), temperature, days, rng)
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


def steeply_drifted(truth: Truth, temperature: float, rng: np.random.Generator) -> Truth:
    """Return the chip at this temperature, by a model that no straight line interpolates.

    It follows 1 / T and bends, the somas' own dynamics move, and a few synapses jump.
    """
    n, warming = len(truth.faulty), _warming(temperature)
    slower = np.exp(warming * rng.normal(*_STEEP_TAU, n) + warming**2 * rng.normal(*_TAU_BEND, n))
    stronger = np.exp(warming * rng.normal(*_STEEP_GAIN, n))
    excitability = np.exp(warming * rng.normal(*_STEEP_SOMA_GAIN, n))
    higher = warming**2 * rng.normal(*_THRESHOLD_BEND, n)
    synapses, somas = truth.synapses, truth.somas
    model = somas.model._replace(
        tau=somas.model.tau * np.exp(warming * _STEEP_MEMBRANE),
        refractory=somas.model.refractory * np.exp(warming * _STEEP_REFRACTORY),
    )
    smooth = Truth(
        replace(
            synapses,
            tau1=synapses.tau1 * slower,
            tau2=synapses.tau2 * slower,
            gain=synapses.gain * stronger,
        ),
        with_higher_thresholds(replace(somas, model=model, gain=somas.gain * excitability), higher),
        truth.faulty,
    )
    # A synapse has jumped if its own temperature lies between the reference and the present one.
    jumps_at = rng.uniform(-_JUMP_DEGREES, _JUMP_DEGREES, n)
    is_passed = (jumps_at > 0) == (jumps_at < temperature - REFERENCE_TEMPERATURE)
    return _with_jumps(smooth, is_passed & (rng.random(n) < _JUMPING_SHARE), rng)


def with_shifted_few(truth: Truth, count: int, rng: np.random.Generator) -> Truth:
    """Return the chip after the synapses of so many sound neurons have jumped."""
    chosen = rng.permutation(np.flatnonzero(~truth.faulty))[:count]
    return _with_jumps(truth, np.isin(np.arange(len(truth.faulty)), chosen), rng)


def _with_jumps(truth: Truth, has_jumped: Array, rng: np.random.Generator) -> Truth:
    slower, stronger = _JUMP ** (has_jumped * rng.choice([-1.0, 1.0], (2, len(has_jumped))))
    synapses = truth.synapses
    return replace(
        truth,
        synapses=replace(synapses, tau1=synapses.tau1 * slower, gain=synapses.gain * stronger),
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
