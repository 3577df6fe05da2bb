"""The bench route, with the emulator standing in for a chip, a generator and an oscilloscope.

Run it in an empty folder. The `calib` calls are what you would do with your own recordings.
"""

from pathlib import Path

import numpy as np

import calib
from devices import Weights, open_device

CHIP = "analog,neurons=128,noise_seed=0"


def record(chip, stimulus, ids):
    """Play the stimulus, and save what a scope would: one file for each synapse."""
    n = len(ids)
    times, levels = stimulus.T
    hold = round(times[1] / chip.info.dt)
    chip.deploy(Weights(np.zeros((1, n)), np.ones((n, 1))))
    # Each sample is taken as the generator moves on to its next value.
    traces = chip.trace(np.repeat(levels, hold)[:, None], "current", ids)[hold - 1 :: hold]
    Path("scope").mkdir(exist_ok=True)
    for name, trace in zip(ids, traces.T):
        table = np.column_stack([1e3 * times[1:], levels[1:], 1e3 * trace[:-1]])
        header = "Time (ms);Source (V);CH2 (mV)"
        np.savetxt(f"scope/synapse_{name}.csv", table, "%.6g", ";", header=header, comments="")


def count_spikes(chip, ids):
    """Hold each of a range of drives, and save the steady rates."""
    rows = []
    dt = chip.info.dt
    for drive in np.linspace(-2, 2, 121):
        spikes = chip.run(np.full((round(1.3 / dt), 1), drive))
        counts = np.bincount(spikes.neurons[spikes.steps * dt >= 0.3], minlength=len(ids))
        rows.append([drive, *counts[ids]])
    header = ",".join(["drive", *map(str, ids)])
    np.savetxt("tuning.csv", rows, "%.6g", ",", header=header, comments="")


chip = open_device(CHIP)
ids = np.random.default_rng(0).permutation(chip.info.n_neurons)
record(chip, calib.write_stimulus("stimulus.csv", tau=0.03, dt=5e-4, amplitude=0.8), ids)
count_spikes(chip, ids)

found = calib.fit(sorted(Path("scope").glob("*.csv")), tuning="tuning.csv", board="board.h5")
print(found.synapses.counts())
calib.solve_weights("integrator", "board.h5", "weights.h5")
print(*calib.export("weights.h5", "weights.npz", bits=12))
