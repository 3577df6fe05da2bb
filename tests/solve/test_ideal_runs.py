"""The runs that weights are fitted along."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from calib.solve.ideal_runs import draw_runs


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_runs_go_further_out_for_a_task_that_does(seed):
    def peak(amplitude):
        task = calib.Task((calib.Signal("cosine", 2 * np.pi * amplitude, 1),), 2, 0.02)
        system = calib.LinearSystem([[0]], [[1]], radii=[1], task=task)
        ends = draw_runs(system, 60, 0.02, np.random.default_rng(seed)).values[-20:]
        return np.quantile(np.abs(ends), 0.95)

    # Solving varies a task's size at random, so both lie well beyond the bounds of the edge.
    assert peak(1.15) > peak(0.65) + 0.08
