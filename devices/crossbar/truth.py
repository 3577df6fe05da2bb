"""The emulated crossbar's true parameters."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from devices.analog.circuit import Truth
from devices.analog.drift import drifted, with_faults
from devices.analog.knobs import with_far_thresholds
from devices.analog.somas import TrueSomas, make_somas
from devices.analog.synapses import TrueSynapses, log_normal
from devices.crossbar.options import Options

# A source at this rate, in Hz, through the largest weight gives a current of 1. That takes a soma
# from its threshold to its top rate.
_FULL_SCALE_RATE = 500.0
_THRESHOLDS = (-0.5, 0.5)
_TOP_RATES = (200, 400)
_CONNECTION_TABLE_SIZE = 2**16


@dataclass(frozen=True, eq=False)
class CrossbarTruth:
    """For tests and benchmarks to score against. Times are at biological speed.

    Attributes
    ----------
    taus, gains : (receptors, n); a gain is the steady current for a unit weight at 1 Hz
    connection_table, synapse_keys, source_keys : see `connection_factors`
    """

    taus: Array
    gains: Array
    somas: TrueSomas
    faulty: Array
    connection_table: Array
    synapse_keys: Array
    source_keys: Array

    def connection_factors(self, receptors: Array, targets: Array, sources: Array) -> Array:
        """Return the mismatch of some connections. Keys pick it from a table, to save memory."""
        keys = self.synapse_keys[receptors, targets] ^ self.source_keys[sources]
        return self.connection_table[keys]


def draw_truth(options: Options) -> CrossbarTruth:
    """Draw a chip. Each part has a stream of its own, so changing one leaves the others alone."""
    n = options.neurons
    receptors = options.data_sheet_receptors
    soma_rng, fault_rng, key_rng, *streams = np.random.default_rng(options.seed).spawn(
        3 + len(receptors)
    )
    threshold = soma_rng.uniform(*_THRESHOLDS, n)
    somas = make_somas(options.soma, threshold, soma_rng.uniform(*_TOP_RATES, n), threshold + 1)
    somas = with_far_thresholds(somas, options.out_of_range, soma_rng)
    unit = options.strength / (_FULL_SCALE_RATE * options.levels)
    parts = []
    for index, (receptor, rng) in enumerate(zip(receptors, streams)):
        tau = log_normal(receptor.nominal_tau / options.time_scale, options.mismatch, rng, n)
        gain = log_normal(unit, options.gain_spread, rng, n)
        part = Truth(TrueSynapses(gain, tau, *np.zeros((3, n))), somas, np.zeros(n, bool))
        if index == 0:
            part = with_faults(part, options.faults, fault_rng)
        parts.append(drifted(part, options.temperature, options.age, rng))
    return CrossbarTruth(
        taus=np.array([part.synapses.tau1 for part in parts]),
        gains=np.array([part.synapses.gain for part in parts]),
        somas=parts[0].somas,
        faulty=np.any([part.faulty for part in parts], 0),
        connection_table=log_normal(1, options.connection_spread, key_rng, _CONNECTION_TABLE_SIZE),
        synapse_keys=key_rng.integers(_CONNECTION_TABLE_SIZE, size=(len(receptors), n)),
        source_keys=key_rng.integers(_CONNECTION_TABLE_SIZE, size=n + options.inputs),
    )
