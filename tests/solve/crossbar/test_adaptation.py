"""Weights for neurons that adapt far more slowly than their synapses follow."""

from dataclasses import replace

import numpy as np
import pytest

from calib.jobs.solvers import Solvers
from calib.model.adaptation import Adaptation, adapted_currents
from calib.solve.solver import SolveOptions
from calib.systems.standard import standard_systems


@pytest.mark.slow
def test_trials_outlast_adaptation_but_not_the_task(crossbar):
    tuning = crossbar.tuning
    strengths = 0.25 / tuning.rates.max(1).clip(1)
    currents = np.array(list(map(adapted_currents, tuning.rates.astype(float), strengths)))
    system = standard_systems()["integrator"]

    def duration(tau):
        adaptation = Adaptation(np.full(len(currents), tau), currents)
        board = replace(crossbar, tuning=replace(tuning, adaptation=adaptation))
        return Solvers(system, board, SolveOptions()).of("identified").trials.duration

    assert 10 * 0.14 < duration(0.14) < duration(0.5) == system.task.duration
