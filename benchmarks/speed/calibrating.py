"""The speed of fitting, of the emulator, and of starting a command."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import nengo
import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

import calib
from benchmarks.harness import Row, figure, ratio, timings
from calib.identify.synapses.periodic import reduce_traces
from calib.identify.synapses.spectral_fits import identify
from calib.model.measurements import Evidence
from calib.model.readouts import CURRENT
from calib.probe.factorized.currents import CurrentProbe
from calib.probe.factorized.lags import Lags
from calib.probe.factorized.stimulus import design_stimulus
from calib.solve.channels import channel_inputs
from devices import open_device

DT = 1e-4


def fitting() -> Iterator[Row]:
    """Compare the batch fit with a loop, and its error with the Cramer-Rao bound."""
    rng = np.random.default_rng(0)
    n = 4096
    stimulus = design_stimulus(CurrentProbe(Lags(0.031, 0.047)).plan(28, 3), DT, rng)
    truth = np.array([1, 0.031, 0.0008]) * rng.lognormal(0, [0.3, 0.2, 0.14], (n, 3))
    counted = slice(stimulus.settling_steps // stimulus.every, None)

    def response(x: np.ndarray) -> np.ndarray:
        a, b = np.exp(-DT / np.abs(x[1:3]))
        slow = x[1] / (x[1] - x[2])
        top = slow * (1 - a) * np.array([1, -b]) + (1 - slow) * (1 - b) * np.array([1, -a])
        return lfilter(x[0] * top, [1, -a - b, a * b], stimulus.waveform)[:: stimulus.every]

    traces = np.array([response(x) for x in truth], np.float32).T.copy()
    noise = 0.1 * np.median(traces.std(0))
    traces += noise * rng.standard_normal(traces.shape, np.float32)

    def batch() -> calib.Synapses:
        spectrum = reduce_traces(stimulus, traces, np.ones(n))
        return identify(
            Evidence(spectrum, spectrum), np.arange(n), DT, replace(CURRENT, max_order=2)
        )

    def loop() -> None:
        start = np.array([1, 0.031, 0.001])
        for trace in traces.T[:32].copy():
            least_squares(
                lambda x, y=trace: response(x) + x[3] - y, [*start, 0], x_scale=[*start, 1]
            )

    def bound(x: np.ndarray) -> float:
        slopes = [
            (response(x * (1 + 1e-6 * e)) - response(x))[counted] / 1e-6 / (x @ e)
            for e in np.eye(3)
        ]
        return noise**2 * np.linalg.inv(np.cov(slopes) * len(slopes[0]))[1:, 1:].sum()

    looped, batched = timings(loop, batch)
    name = "fit of 4,096 traces: a `least_squares` loop / ours"
    yield ratio(name, looped * n / 32, batched, least=100)
    errors = (batch().lag - truth[:, 1:].sum(1))[:1024] / np.sqrt([bound(x) for x in truth[:1024]])
    yield figure("its error in c1/c0 / the Cramer-Rao bound", np.sqrt(np.mean(errors**2)), most=1.2)
    spiking = open_device("analog,readout=spikes")
    chip_time = calib.calibrate(spiking).chip_time
    yield figure(
        "calibrating 1,024 neurons from spikes, emulator included / chip time",
        timings(lambda: calib.calibrate(spiking))[0] / chip_time,
        most=1,
    )


def emulating() -> Row:
    """Run one second of the oscillator on `analog` and in stock Nengo."""
    chip = open_device("analog,neurons=4096")
    solution = calib.solve_weights("oscillator", calib.calibrate(chip))
    weights = solution.weights
    inputs = solution.system.task.sample(DT)[:10000]
    channels = channel_inputs(solution, inputs, np.zeros((10000, 2)), DT)
    somas = chip.truth.somas
    gain = chip.truth.synapses.gain
    with nengo.Network() as network:
        ensemble = nengo.Ensemble(4096, 1, gain=np.maximum(somas.gain, 2), bias=somas.bias)
        hub = nengo.Node(size_in=channels.shape[1])
        nengo.Connection(nengo.Node(nengo.processes.PresentInput(channels, DT)), hub, synapse=None)
        nengo.Connection(ensemble.neurons, hub, transform=weights.decoders, synapse=None)
        synapse = nengo.LinearFilter([1], np.polymul([0.031, 1], [0.001, 1]))
        mixing = weights.mixing * np.where(somas.gain > 0, gain, 0)[:, None]
        nengo.Connection(hub, ensemble.neurons, transform=mixing, synapse=synapse)
    chip.deploy(weights)
    with nengo.Simulator(network, dt=DT, progress_bar=False) as simulator:
        stock, ours = timings(lambda: simulator.run_steps(10000), lambda: chip.run(channels))
    return ratio("4,096 neurons: stock Nengo / `analog`", stock, ours, least=10)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    yield from fitting()
    yield emulating()
    commands = (
        [Path(sys.executable).with_name("calib"), "--help"],
        [sys.executable, "-c", "import numpy"],
    )
    runs = (partial(subprocess.run, x, capture_output=True, check=True) for x in commands)
    yield ratio("`calib --help` / importing NumPy", *timings(*runs, repeats=9), most=3)
