"""A calibration after drift, against its model after the same drift."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.model.shifts import shifted


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 999))
def test_a_shifted_calibration_has_the_lags_and_rates_of_the_drifted_model(
    calibration, crossbar, seed
):
    for board in (calibration, crossbar):
        count = len(board.synapses)
        shifts = np.random.default_rng(seed).uniform(-0.1, 0.1, (count, 3)) * [1, 1, 0.3]
        models = shifted(board, shifts).model, board.model.drifted(shifts, np.zeros(count, bool))
        lags = [x.lags[board.usable] for x in models]
        assert lags[0] == pytest.approx(lags[1], rel=1e-6)
        drive = 0.3 * board.tuning.scale / np.abs(board.model.gains[:, 0]).clip(1e-9)
        rates = [x.tuning.at(x.rest + x.gains[:, 0] * drive)[board.usable] for x in models]
        assert np.abs(rates[0] - rates[1]).mean() < 0.005 * rates[1].mean()


def test_complex_poles_move_too(calibration):
    polynomial = np.tile([1, 0.02, 4e-4, 0, 0], (len(calibration.ids), 1))
    ringing = replace(calibration, synapses=replace(calibration.synapses, polynomial=polynomial))
    ok, moved = ringing.usable, shifted(ringing, np.log([[1.2, 1, 1]]))
    assert moved.synapses.lag[ok] == pytest.approx(1.2 * ringing.synapses.lag[ok])
