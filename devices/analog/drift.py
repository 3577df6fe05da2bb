"""How the emulated chip moves with temperature and age.

The model and its sizes are ours, chosen to be plausible for subthreshold circuits; they are not
measurements. Each quantity moves by a part that the whole chip shares and a part for each neuron.
"""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from devices.analog.circuit import Truth

REFERENCE_TEMPERATURE = 25.0
# Mean and deviation over neurons, for each degree and for each square root of a year. Time
# constants and gains move in their logarithm, and thresholds in units of full scale.
_TAU = ((-0.008, 0.002), (0.03, 0.02))
_GAIN = ((0.002, 0.001), (-0.01, 0.01))
_THRESHOLD = ((-0.001, 0.0005), (0.005, 0.005))
_DEATHS_A_YEAR = 0.003


def drifted(truth: Truth, temperature: float, days: float, rng: np.random.Generator) -> Truth:
    """Return the chip at this temperature and age; the same `rng` gives the same neurons' fates."""
    n, years = len(truth.faulty), days / 365
    causes = (temperature - REFERENCE_TEMPERATURE, np.sqrt(years))

    def moved(sizes: tuple) -> Array:
        return np.sum(
            [cause * rng.normal(mean, sd, n) for cause, (mean, sd) in zip(causes, sizes)], 0
        )

    slower, stronger, higher = np.exp(moved(_TAU)), np.exp(moved(_GAIN)), moved(_THRESHOLD)
    dead = rng.exponential(1 / _DEATHS_A_YEAR, n) < years
    synapses, somas = truth.synapses, truth.somas
    return Truth(
        replace(
            synapses,
            tau1=synapses.tau1 * slower,
            tau2=synapses.tau2 * slower,
            gain=synapses.gain * stronger * ~dead,
        ),
        replace(somas, bias=somas.bias - somas.gain * higher, threshold=somas.threshold + higher),
        truth.faulty | dead,
    )
