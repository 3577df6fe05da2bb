"""A driver that needs only Python 3.8 and NumPy, so that it can run wherever a vendor's SDK does.

calib run --device examples/numpy_driver.py:Chip --via python3
"""

import numpy as np

from devices import DeviceInfo, Spikes

DT, MEMBRANE_TAU, REFRACTORY = 5e-4, 0.02, 0.002


class Chip:
    """Leaky neurons behind lowpass synapses, each with a time constant of its own."""

    def __init__(self, neurons: int = 200, seed: int = 0):
        self.rng = np.random.default_rng(seed)
        self.taus = 0.05 * self.rng.lognormal(0, 0.25, neurons)
        self.gains = self.rng.uniform(8, 16, neurons)
        self.biases = 1 + self.gains * self.rng.uniform(-0.7, 0.7, neurons)
        self.info = DeviceInfo(f"numpy-{seed}", neurons, DT, nominal_tau=0.05)

    def deploy(self, weights):
        self.weights = weights

    def run(self, inputs):
        decoders, mixing, n = self.weights.decoders, self.weights.mixing, self.info.n_neurons
        share = -np.expm1(-DT / self.taus)
        current, voltage, resting = np.zeros(n), self.rng.random(n), np.zeros(n)
        fired = np.zeros((len(inputs) + 1, n), bool)
        for step, sent in enumerate(inputs):
            current += share * (mixing @ (decoders @ fired[step] / DT + sent) - current)
            drive = self.gains * current + self.biases
            awake = np.clip(DT - resting, 0, DT)
            voltage = np.maximum(voltage - (drive - voltage) * np.expm1(-awake / MEMBRANE_TAU), 0)
            resting -= DT
            now = fired[step + 1] = voltage > 1
            late = -MEMBRANE_TAU * np.log1p(-(voltage[now] - 1) / (drive[now] - 1))
            voltage[now], resting[now] = 0, REFRACTORY - late
        return Spikes(*np.nonzero(fired[1:]))

    def close(self):
        pass
