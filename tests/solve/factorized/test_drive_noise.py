"""What a limit takes from a drive that is made of few spikes, against spikes drawn one by one."""

from dataclasses import replace

import numpy as np
import pytest

from calib.solve.drive_noise import drive_noise
from calib.theory.drives import clip_on_average
from tests.once import calibrated, solved
from tests.support import SMALL


def test_the_deviation_gives_the_loss_of_gain_that_single_spikes_do():
    board, weights = calibrated(SMALL), solved("integrator")
    system, layout, tuning = weights.system, weights.layout, board.model.tuning
    plain = drive_noise(weights.weights, system, layout, tuning, board.info)
    states = system.coarse_run.states / system.radii
    chances = tuning.at(np.vstack([states, -states]) @ layout.scaled_encoders.T) * board.info.dt
    neuron = np.argmax(plain)
    to_drive = weights.weights.mixing[neuron] @ weights.weights.decoders / board.info.dt
    means, limit = chances @ to_drive, 2.5 * plain[neuron]

    rng = np.random.default_rng(1)
    rows = rng.integers(len(chances), size=40000)
    drives = (rng.random(chances[rows].shape) < chances[rows]) @ to_drive
    lost = np.mean((drives - drives.clip(-limit, limit)) * means[rows])

    info = replace(board.info, drive_limit=limit)
    clipped = means[:, None].copy()
    clip_on_average(
        clipped, drive_noise(weights.weights, system, layout, tuning, info)[[neuron]], limit
    )
    assert np.mean((means - clipped[:, 0]) * means) == pytest.approx(lost, rel=0.2)
