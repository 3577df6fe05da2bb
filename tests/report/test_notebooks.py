"""What results look like in a notebook, and the bar of a long job."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.base import progress_bar
from calib.base.progress import listening
from tests.once import solved
from tests.support import SMALL


def test_results_have_a_short_repr_a_table_and_a_plot(calibration, crossbar, crossbar_weights):
    weights = solved("integrator")
    (result,) = calib.validate_system(weights, SMALL)
    scored, drift = replace(weights, results=(result,)), calib.check_drift(SMALL, calibration)
    for item in (calibration, crossbar, weights, crossbar_weights, scored, result, drift):
        assert len(repr(item)) < 500 and item._repr_html_().count("<tr>") >= 2
        assert item.plot()._repr_png_().startswith(b"\x89PNG")
    assert result.verdict in repr(result) and "256" in repr(calibration)


def test_users_text_stays_text(calibration):
    named = replace(calibration, info=replace(calibration.info, board_id="<script>"))
    assert "<script>" not in named._repr_html_() and "&lt;script&gt;" in named._repr_html_()


def test_the_raster_is_stored_and_drawn(tmp_path):
    weights = calib.run("integrator", SMALL, tmp_path, methods=["identified"]).files["weights"]
    (result,) = calib.load_weights(weights).results
    assert (
        8 <= result.raster.rows.max() < 64 and result.raster.times.max() <= result.times[-1] + 0.01
    )
    drawn = [len(line.get_xdata()) for panel in result.plot().axes for line in panel.lines]
    assert len(result.raster.times) in drawn


def test_progress_never_goes_back_and_is_not_complete_before_the_end(tmp_path):
    reports = []
    with listening(lambda *report: reports.append(report)):
        calib.run("integrator", "analog,neurons=64", tmp_path)
    shares = np.array([done for _, done in reports])
    assert (np.diff(shares) >= -1e-12).all() and shares[0] == 0 and 0.7 < shares[-1] < 1


@pytest.mark.parametrize("is_notebook", [False, True])
def test_only_a_notebook_shows_a_bar_unasked(is_notebook, monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "_DELAY", 0)
    if is_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    calib.calibrate("analog,neurons=32")
    shown = capsys.readouterr().err
    assert ("left" in shown) == is_notebook and "\n" not in shown
