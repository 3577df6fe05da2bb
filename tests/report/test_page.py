import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calib
from calib.base.arrays import take
from calib.report.board_figures import dynamic_responses
from calib.report.chip_map import chip_map
from calib.report.fit_figures import spectral_fits
from tests.once import solved
from tests.support import SMALL, step_table, write_table


@pytest.mark.slow
def test_run_writes_a_self_contained_page_with_the_verdict_first(cli):
    for temperature in (25, 35):
        cli(
            "run",
            "--device",
            f"{SMALL},temperature={temperature}",
            "--method",
            "nominal",
            "--method",
            "identified",
        )
    page = Path("calib-out/report.html").read_text()
    assert page.index('class="verdict') < page.index("<h2>") and "with the data sheet" in page
    assert re.findall("<h3>(.*?)</h3>", page) == [
        *("Output against the ideal", "Synapses", "Chip map", "Synapses that are not used"),
        *("Fits", "Tuning curves", "Dynamic responses", "Drift over time", "Origin and size"),
    ]
    assert re.findall(r'(?:src|href)="([^:]*):', page) == ["data"] * 7


def test_users_text_stays_text(cli):
    table = step_table()
    write_table(
        Path("r.csv"),
        np.column_stack([table, table[:, 2], 0 * table[:, 2]]),
        "t,in,$\\frac$,b,<img src=x>z",
    )
    cli("fit", "r.csv", "--board", "<b>.h5")
    cli("report", "<b>.h5", "--out", "r.html")
    page = Path("r.html").read_text()
    assert "&lt;b&gt;" in page and "&lt;img src=x&gt;" in page and "<img src=x>" not in page


def test_weights_have_the_verdict_that_solve_gave_them_and_no_empty_output(cli):
    weights = solved("integrator")
    calib.save_weights("w.h5", weights)
    cli("report", "w.h5", "--out", "r.html")
    page = Path("r.html").read_text()
    assert f"verdict {weights.verdict}" in page and "is expected" in page and "<img" not in page
    cli("report", "w.h5", "--out", "r.html", "--device", SMALL)
    assert "What the chip did" in Path("r.html").read_text()


def test_a_crossbars_page_counts_neurons_and_shows_fits(crossbar, tmp_path):
    for _ in range(2):
        calib.save_board(tmp_path / "b.h5", crossbar.repeated(crossbar.info))
    calib.write_report(tmp_path / "b.h5", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert f"<td>{crossbar.usable.sum()} of 64</td>" in page and "<h3>Fits</h3>" in page
    fits = calib.load_board(tmp_path / "b.h5").network_check.fits
    best, typical, worst = np.linalg.norm(fits.measured - fits.modelled, axis=0)
    assert best <= typical <= worst and typical < 0.2 * np.linalg.norm(fits.measured[:, 1])


def test_the_best_fit_is_drawn_with_the_least_residual(calibration):
    residuals = spectral_fits(calibration).axes[3:]
    sizes = [np.linalg.norm(np.hstack([x.get_ydata() for x in panel.lines])) for panel in residuals]
    assert sizes == sorted(sizes)


def test_what_all_synapses_share_is_not_mapped(calibration):
    alike = take(calibration.synapses, np.full(256, np.argmax(calibration.synapses.ok)))
    assert chip_map([calibration]) and not chip_map([replace(calibration, synapses=alike)])


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["analog,neurons=20,faults=1", "analog,neurons=1,readout=spikes"])
def test_hopeless_and_tiny_boards_get_a_page_too(cli, spec):
    for _ in range(2):
        try:
            calib.calibrate(spec, "b.h5")
        except calib.CheckError as error:  # Earlier releases stored such a calibration.
            calib.save_board("b.h5", error.output)
    cli("report", "b.h5", "--out", "r.html")
    assert ("verdict bad" in Path("r.html").read_text()) == ("faults" in spec)


@pytest.mark.slow
def test_the_page_stays_small_for_a_large_chip(calibration, tmp_path):
    rows = np.arange(65536) % 256
    parts = {
        name: take(getattr(calibration, name), rows) for name in ("synapses", "tuning", "evidence")
    }
    calib.save_board(
        tmp_path / "b.h5",
        replace(calibration, info=replace(calibration.info, n_neurons=65536), **parts),
    )
    calib.write_report(tmp_path / "b.h5", tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 2e6


def test_a_fast_chips_rates_have_their_own_unit_and_none_is_below_zero():
    board = calib.load_board(Path(__file__).parents[1] / "fixtures/v3/brainscales.h5")
    neuron, *_ = dynamic_responses(board.by_receptor()["excitatory"]).axes
    rates = neuron.lines[0].get_ydata()
    assert neuron.get_ylabel() == "rate (kHz)" and rates.min() == 0 and 100 < rates.max() < 999
