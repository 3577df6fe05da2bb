"""The emulated DYNAP-SE's biases and mismatch, and the circuits that they give.

Currents are in pA. The stock values are the defaults of Demirag's dynapse-simulator.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from devices.analog.drift import subthreshold_drift
from devices.analog.synapses import log_normal
from devices.crossbar.biases import Bias, Biases
from devices.dynapse import kernel
from devices.dynapse.options import RECEPTORS, Options

DT = 1e-4
CORE_SIZE = 256
# A time constant times its leak Itau, for 2 pF: C Ut / kappa.
_TAU_TIMES_LEAK = 0.0709
SOMA_TAU = 0.0142
_SOMA_LEAK = _TAU_TIMES_LEAK / SOMA_TAU
_SOMA_GAIN_RATIO = 4
# Positive feedback takes over at this current, and the spike follows at once.
_THRESHOLD = 1000.0
_REFRACTORY = 0.005
ADAPTATION_TAU, _ADAPTATION_JUMP = 0.0709, 4.0
RHEOBASE = _THRESHOLD / _SOMA_GAIN_RATIO + _SOMA_LEAK
_STOCK_JUMP = 400.0
# At the good operating point, one slot at this rate is worth this share of the rheobase.
_SLOT_RATE, _SLOT_WORTH = 100.0, 0.4
# Coefficients of variation, measured on DYNAP-SE1 by Zendrikov: 7-10%, 18% and 8%.
_SYNAPSE_TAU_CV, _SOMA_TAU_CV, _REFRACTORY_CV = 0.085, 0.18, 0.08
# Currents that nobody has measured are taken to scatter as the one that sets a synapse's tau.
_BIAS_CV = _SYNAPSE_TAU_CV
# With its gain current's, this gives the 10-15% that SynSense measured in the height of a PSP.
_WEIGHT_CV = 0.09


class Kind(NamedTuple):
    """A receptor. Loops are built on those that are `slow`. Its time constant is in seconds."""

    sign: int
    stock_tau: float
    slow: bool = False
    shunts: bool = False


KINDS = {
    "ampa": Kind(1, 0.0035),
    "nmda": Kind(1, 0.035, slow=True),
    "gaba_a": Kind(-1, 0.0142, shunts=True),
    "gaba_b": Kind(-1, 0.0142, slow=True),
}


class Truth(NamedTuple):
    """Factors by which each neuron differs from its core's biases, for tests to score against.

    Attributes
    ----------
    taus, gain_currents, weights : (receptors, n), of the synapses
    slots : (n, slots), and 0 where a slot is dead
    The others are (n,), of the somas.
    """

    taus: Array
    gain_currents: Array
    weights: Array
    slots: Array
    soma_leak: Array
    soma_gain: Array
    refractory: Array
    adaptation_tau: Array
    adaptation_jump: Array


def draw_truth(options: Options) -> Truth:
    """Draw a chip. Each receptor has a stream of its own, so one can be left out."""
    n = options.neurons
    rngs = np.random.default_rng(options.seed).spawn(3 + len(KINDS))
    soma_rng, slot_rng, *streams, fault_rng = rngs

    def factors(rng: np.random.Generator, *measured: float) -> list[Array]:
        spreads = (cv if options.mismatch is None else options.mismatch for cv in measured)
        return [log_normal(1, cv, rng, n) for cv in spreads]

    synapses = []
    for name in RECEPTORS[options.receptors]:
        rng = streams[list(KINDS).index(name)]
        tau, gain, weight = factors(rng, _SYNAPSE_TAU_CV, _BIAS_CV, _WEIGHT_CV)
        drift = subthreshold_drift(n, options.temperature, options.age, rng)
        # The gain is the product of all three.
        stronger = drift.stronger / drift.slower * ~drift.dead
        synapses.append([tau * drift.slower, gain, weight * stronger])
    slots = log_normal(1, options.slot_mismatch, slot_rng, n * options.slots).reshape(n, -1)
    slots *= fault_rng.random(slots.shape) >= options.dead_slots
    somas = factors(soma_rng, _SOMA_TAU_CV, _BIAS_CV, _REFRACTORY_CV, _BIAS_CV, _BIAS_CV)
    return Truth._make([*np.array(synapses).swapaxes(0, 1), slots, *somas])


def opened_tau(options: Options, name: str) -> float:
    """Return the time constant that a receptor's bias stands for as the chip opens."""
    return options.tau if KINDS[name].slow and options.biases == "good" else KINDS[name].stock_tau


def make_biases(options: Options) -> Biases:
    """Return the biases, which each core shares. A weight's bias is the jump of one top level."""
    biases = []
    for name in RECEPTORS[options.receptors]:
        tau = opened_tau(options, name)
        # A shunt as large as the soma's leak doubles the rheobase.
        unit = _SOMA_LEAK if KINDS[name].shunts else RHEOBASE
        jump = _STOCK_JUMP if options.biases == "stock" else _SLOT_WORTH * unit / (_SLOT_RATE * tau)
        biases += [
            Bias(f"tau_{name}", "tau", 1e-3, 0.1, tau, CORE_SIZE, name),
            Bias(f"weight_{name}", "gain", 0.05, 8000, options.strength * jump, CORE_SIZE, name),
        ]
    scale = (options.biases == "stock") if options.adaptation is None else options.adaptation
    adaptation = scale * _ADAPTATION_JUMP
    biases += [
        Bias("dc", "threshold", 1, 4000, 1, CORE_SIZE),
        Bias("adaptation", "adaptation", 0.01, 16, adaptation, CORE_SIZE),
    ]
    return Biases(biases, options.neurons)


def _single(values: Array) -> Array:
    return np.asarray(values, np.float32).ravel()


def synapse_circuits(
    options: Options, truth: Truth, biases: Biases
) -> tuple[kernel.Synapses, Array]:
    """Return the synapses, and (receptors * n,) the jump that one level gives a large current."""
    names = RECEPTORS[options.receptors]
    set_taus = np.array([biases[f"tau_{name}"] for name in names])
    jumps = truth.weights * truth.gain_currents * [biases[f"weight_{name}"] for name in names]
    shunts = np.array([KINDS[name].shunts for name in names])
    signs = np.array([KINDS[name].sign for name in names])
    # Without shunting, GABA_A takes from the input what it would have added to the rheobase.
    to_input = np.where(shunts, -RHEOBASE / _SOMA_LEAK * (not options.shunting), signs)
    synapses = kernel.Synapses(
        decays=_single(np.exp(-DT / (set_taus * truth.taus))),
        gain_currents=_single(
            options.gain_ratio * _TAU_TIMES_LEAK / set_taus * truth.gain_currents
        ),
        to_input=_single(to_input),
        to_shunt=_single(shunts * options.shunting),
        least=kernel.DARK_CURRENT if options.gain_ratio else np.float32(1e-6),
    )
    return synapses, jumps.ravel() / options.levels


def soma_circuits(truth: Truth, biases: Biases) -> kernel.Somas:
    """Return the somas."""
    gain_currents = _SOMA_GAIN_RATIO * _SOMA_LEAK * truth.soma_gain
    ones = np.ones(len(gain_currents))
    return kernel.Somas(
        constant=_single(biases["dc"]),
        gain_currents=_single(gain_currents),
        inflows=_single(gain_currents * DT / _TAU_TIMES_LEAK),
        leaks=_single(_SOMA_LEAK * truth.soma_leak),
        losses=_single(ones * DT / _TAU_TIMES_LEAK),
        thresholds=_single(ones * _THRESHOLD),
        refractory=_single(_REFRACTORY * truth.refractory / DT),
        adaptation_decays=_single(np.exp(-DT / (ADAPTATION_TAU * truth.adaptation_tau))),
        adaptation_jumps=_single(biases["adaptation"] * truth.adaptation_jump),
    )
