"""A driver for a pretend chip that runs on stock Nengo.

calib check-device examples/nengo_driver.py:NengoChip
calib run --device examples/nengo_driver.py:NengoChip,neurons=300
"""

import nengo
import numpy as np

from devices import DeviceInfo, Spikes


class NengoChip:
    """Rectified-linear spiking neurons, each behind a lowpass of its own."""

    def __init__(self, neurons: int = 200, seed: int = 0, tau: float = 0.05):
        rng = np.random.default_rng(seed)
        self._tau = tau * rng.lognormal(0, 0.3, neurons)
        self._gain = rng.lognormal(0, 0.2, neurons)
        self._seed = seed
        self.info = DeviceInfo(f"nengo-{seed}", neurons, 1e-3, tau, signals=("current",))

    def deploy(self, weights):
        self._weights = weights

    def run(self, inputs):
        return Spikes(*np.nonzero(self._play(inputs)["spikes"]))

    def trace(self, inputs, signal, neurons, every=1):
        return self._play(inputs)[signal][::every, neurons]

    def close(self):
        """A real driver would release its hardware here."""

    def _play(self, inputs):
        """Build a new network for each call, so that it starts from rest."""
        n = self.info.n_neurons
        dt = self.info.dt
        current = np.zeros(n)
        follow = -np.expm1(-dt / self._tau)

        def synapses(_, drive):
            current[:] += follow * (self._gain * drive - current)
            return current

        with nengo.Network(seed=self._seed) as model:
            channels = nengo.Node(size_in=inputs.shape[1])
            currents = nengo.Node(synapses, size_in=n, size_out=n)
            somas = nengo.Ensemble(
                n, 1, neuron_type=nengo.SpikingRectifiedLinear(), encoders=np.ones((n, 1))
            )
            source = nengo.Node(nengo.processes.PresentInput(inputs, dt))
            nengo.Connection(source, channels, synapse=None)
            # Nengo's spikes already have the height 1 / dt, and synapse=0 is one step of delay.
            nengo.Connection(somas.neurons, channels, transform=self._weights.decoders, synapse=0)
            nengo.Connection(channels, currents, transform=self._weights.mixing, synapse=None)
            nengo.Connection(currents, somas.neurons, synapse=None)
            probes = {"spikes": nengo.Probe(somas.neurons), "current": nengo.Probe(currents)}
        with nengo.Simulator(model, dt=dt, progress_bar=False) as simulator:
            simulator.run_steps(len(inputs))
        return {name: simulator.data[probe] for name, probe in probes.items()}
