"""Helpers, and a plain driver that shares no code with the emulator."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import calib
from devices import DeviceInfo, Spikes, open_device

CASES = Path(__file__).parent / "cases"
SMALL = "analog,neurons=256,noise_seed=1"
TROUBLED = "benchmarks.troubled_chip:TroubledChip"


class PlainChip:
    """First-order synapses and rectified-linear integrate-and-fire neurons, in NumPy."""

    def __init__(self, neurons=96, tau=0.05, nominal=0.05, noise=0.01, late=0, signals="current"):
        self.rng = np.random.default_rng(5)
        self.tau = tau * self.rng.lognormal(0, 0.25, neurons)
        self.gain = self.rng.lognormal(0, 0.2, neurons)
        self.threshold = self.rng.uniform(-1, 0.6, neurons)
        self.noise, self.late, self.closed = noise, late, False
        shown = () if signals == "none" else (signals,)
        self.info = DeviceInfo("plain", neurons, 1e-3, nominal, shown)

    def deploy(self, weights):
        self.weights = weights

    def bend(self, current):
        return current

    def rates(self, current):
        return np.clip(250 * (current - self.threshold) / (1 - self.threshold), 0, 900)

    def _open_loop(self, inputs):
        """The same as the loop below, a neuron at a time, which is far quicker."""
        from scipy.signal import lfilter

        dt = self.info.dt
        drives = np.pad(inputs @ self.weights.mixing.T, ((self.late, 0), (0, 0)))[: len(inputs)]
        decays = np.exp(-dt / self.tau)
        states = [lfilter([1 - a], [1, -a], x) for a, x in zip(decays, (drives * self.gain).T)]
        currents = self.bend(np.transpose(states))
        phases = self.rng.random(len(decays)) + np.cumsum(dt * self.rates(currents), 0)
        return zip(currents, np.diff(np.floor(phases), axis=0, prepend=0) > 0)

    def _play(self, inputs):
        is_plain = type(self).rates is PlainChip.rates and not self.weights.decoders.any()
        return self._open_loop(inputs) if is_plain else self._closed_loop(inputs)

    def _closed_loop(self, inputs):
        dt, n = self.info.dt, self.info.n_neurons
        decay = np.exp(-dt / self.tau)
        state, phase, fired = np.zeros(n), self.rng.random(n), np.zeros(n, bool)
        queue = [np.zeros(n)] * self.late
        for row in inputs:
            queue.append(self.weights.mixing @ (self.weights.decoders @ fired / dt + row))
            state = decay * state + (1 - decay) * self.gain * queue.pop(0)
            current = self.bend(state)
            phase += dt * self.rates(current)
            fired = phase >= 1
            phase -= fired
            yield current, fired

    def run(self, inputs):
        return Spikes(*np.nonzero([fired for _, fired in self._play(inputs)]))

    def trace(self, inputs, signal, neurons, every=1):
        rows = np.array([current for current, _ in self._play(inputs)])[::every][:, neurons]
        return rows + self.noise * self.rng.standard_normal(rows.shape)

    def close(self):
        self.closed = True


def without_dynamics(calibration):
    """Return a calibration as the first release, or a bench fit, would have made it."""
    return replace(calibration, tuning=replace(calibration.tuning, dynamics=None))


def step_table(tau=2.2e-3, gain=1.5, offset=0.2, noise=0.003, samples=400, dt=5e-5):
    """Return (samples, 3): time, a unit step at zero, and a lowpass's response."""
    times = (np.arange(samples) - 60) * dt
    response = offset + gain * -np.expm1(-np.maximum(times, 0) / tau)
    response += noise * np.random.default_rng(0).standard_normal(samples)
    return np.column_stack([times, times >= 0, response])


def write_table(path, table, header="time,input,output"):
    np.savetxt(path, table, fmt="%.9g", delimiter=",", header=header, comments="")
    return path


def error(weights, device):
    return calib.validate_system(weights, device)[0].nrmse


def mean_error(weights, device, runs=4):
    """Return the mean NRMSE of several runs, each with other noise and other random inputs."""
    device = open_device(device) if isinstance(device, str) else device
    results = [calib.validate_system(weights, device, seed=seed)[0] for seed in range(runs)]
    return np.mean([result.nrmse for result in results])


# So few neurons are quick, but their errors scatter too widely for a test of accuracy.
CROSSBAR = "crossbar,neurons=64,fan_in=48,levels=15,inputs=16,faults=0.05,noise_seed=1"
SLOW_INTEGRATOR = "integrator,frequency=1.5"
LARGER_CROSSBAR = "crossbar,neurons=192,fan_in=64,levels=15,noise_seed=1"
# It forgets, so it does not add up small errors as an integrator does. But it needs the right tau.
DAMPED_OSCILLATOR = calib.LinearSystem(
    [[-1, -4 * np.pi], [4 * np.pi, -1]],
    [[1], [0]],
    task=calib.Task((calib.Signal("kick", 0.8, 5),), 1.5, 0.02),
)
# It is brief, and good on a few neurons, for tests that are not about accuracy.
LOWPASS = calib.LinearSystem(
    [[-10.0]], [[10.0]], task=calib.Task((calib.Signal("sine", 0.8, 1),), 1, 0.03)
)
NENGO_OSCILLATOR = """
import nengo
with nengo.Network(seed=0) as model:
    state = nengo.Ensemble(240, 2)
    nengo.Connection(nengo.Node(lambda t: [0.8 * (t < 0.1), 0]), state, synapse=0.1)
    nengo.Connection(state, state, transform=[[1, -1.9], [1.9, 1]], synapse=0.1)
    nengo.Probe(state, synapse=0.02)
"""
