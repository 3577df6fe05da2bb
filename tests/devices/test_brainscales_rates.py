"""The emulator against the rates of random networks on a real BrainScaleS-2.

They are those of Cramer et al. (2023), and the network is built as in their own simulation.
The emulator gets that chip's measured neurons. Only `compression` was fitted, at 100 inputs.

``python -m tests.devices.test_brainscales_rates FOLDER [OPTION...]`` prints the misses on a grid.
"""

import sys
from pathlib import Path

import numpy as np
import pytest

from devices import Spikes, open_device

NEURONS, LINES, RECURRENT_SOURCES, INPUT_WEIGHT, INPUT_RATE = 512, 256, 102, 17, 1e4
# In volts: the jump of an excitatory and of an inhibitory level, and the membrane's noise.
LEVELS, NOISE = np.array([3.99e-3, 4.74e-3]), 2e-3
# The input is raised at first, as it was on the chip, since many of the networks are bistable.
KICK_STEPS, SETTLING_STEPS, STEPS = 300, 1000, 4000


def as_the_real_chip(recordings, options):
    table = np.loadtxt(recordings / "bss2_neurons.csv", delimiter=",", skiprows=1)
    _, leak, threshold, reset, membrane, *taus = table.T
    distance = (threshold - leak).mean()
    chip = open_device(
        f"brainscales,biases=stock,neurons={NEURONS},inputs={LINES},rows=false,router=false,"
        f"tau={np.mean(taus)},membrane_tau={membrane.mean()},noise_seed=0,"
        f"reset={(reset - leak).mean() / distance},soma_noise={NOISE / distance},"
        f"strength={LEVELS[0] / distance / 0.02}" + "".join(f",{x}" for x in options)
    )
    chip.truth = chip.truth._replace(
        gains=chip.truth.gains * LEVELS[:, None] / LEVELS[0],
        leak=1 - (threshold - leak) / distance,
        membrane=membrane / membrane.mean(),
        taus=taus / np.mean(taus),
    )
    return chip


def real_and_emulated_rates(recordings, n_inputs, weights, options=()):
    """Return the mean rates in Hz, for each pair of excitatory and inhibitory `weights`."""
    grid = np.loadtxt(recordings / "bss2_network_rates.csv", delimiter=",", skiprows=1)
    grid = grid[(grid[:, 0] == n_inputs) & np.isin(grid[:, 1:3], weights).all(1)]
    chip, rng = as_the_real_chip(recordings, options), np.random.default_rng(0)
    is_line = np.arange(NEURONS + LINES) >= NEURONS
    inhibits = np.append(np.arange(NEURONS) >= 0.8 * NEURONS, np.arange(LINES) >= 0.8 * LINES)
    chance = np.where(is_line, n_inputs / LINES, RECURRENT_SOURCES / NEURONS)
    connected = (rng.random((NEURONS, len(chance))) < chance) & [[~inhibits], [inhibits]]
    per_step = np.full((STEPS, LINES), INPUT_RATE * chip.info.dt)
    per_step[:KICK_STEPS, ~inhibits[is_line]] *= 10
    counts = []
    for pair in grid[:, 1:3].astype(int):
        chip.connect(connected * np.where(is_line, INPUT_WEIGHT, pair[:, None, None]))
        inputs = Spikes(*np.nonzero(rng.random(per_step.shape) < per_step))
        counts.append(np.sum(chip.play(inputs, STEPS).steps >= SETTLING_STEPS))
    return grid[:, 3], np.array(counts) / (NEURONS * (STEPS - SETTLING_STEPS) * chip.info.dt)


@pytest.mark.parametrize(("n_inputs", "least"), [(100, 0.35), (60, 0.12)])
def test_rates_follow_the_real_chips_up_to_the_highest(recordings, n_inputs, least):
    """Low rates are known to be too low. They are steep in the input, and so scatter widely."""
    real, emulated = real_and_emulated_rates(recordings, n_inputs, [2, 22, 50])
    ratios = emulated / real
    assert ratios[real > 1e5] == pytest.approx(1, abs=0.13)
    assert least < np.median(ratios[real < 8e3]) < 1.3


if __name__ == "__main__":
    for level in (100, 60):
        real, emulated = real_and_emulated_rates(
            Path(sys.argv[1]), level, range(1, 52, 4), sys.argv[2:]
        )
        ratios = emulated / real
        miss = np.sqrt(np.mean(np.log(ratios) ** 2))
        print(
            f"{level} inputs: RMS error of the log rate {miss:.2f};",
            f"median ratio below 8 kHz {np.median(ratios[real < 8e3]):.2f},",
            f"and above 100 kHz {np.median(ratios[real > 1e5]):.2f}",
        )
