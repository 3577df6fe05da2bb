"""The files in tests/cases/readers, and others of their kinds."""

import shlex
from pathlib import Path

import numpy as np
import pytest

import calib
from tests.support import CASES

TRACES = [f"Trace #{i}" for i in range(1, 6)]
TIME = np.arange(80) * 0.25
RISE = -np.expm1(-TIME / 2)
ROWS = [f"{t:g}\t{y:.5f}" for t, y in zip(TIME, RISE)]


@pytest.fixture
def fit(cli):
    def run(command, code=0):
        name, *flags = shlex.split(command)
        return cli("fit", CASES / "readers" / name, *flags, "--json", code=code)

    return run


@pytest.mark.parametrize(
    ("command", "milliseconds", "gain", "ids"),
    [
        ("five_sweeps.atf --step-at 0.004", [5] * 5, -8e-11, TRACES),
        ("five_sweeps_ms.atf --step-at 0.004", [5] * 5, -8e-11, TRACES),
        ("two_sweeps.atf --step-at 0.004", [5, 6], -8e-11, TRACES[:2]),
        ("runs_with_settings.txt --step-at 0", [2, 3], 3, None),
        ("same_step.csv", [4.48], 1, None),
        ("same_step_busy.csv", [19.5], 1, None),
        ("bode_with_lag.csv", [1], 1, None),
        ("bode_omega.csv", [1], 1, None),
        ("bode_suffix.mat", [1], 1, None),
    ],
)
def test_each_file_gives_its_synapses(fit, command, milliseconds, gain, ids):
    reply = fit(command)
    assert len(reply["synapses"]) == len(milliseconds) and not reply["warnings"]
    for synapse, expected in zip(reply["synapses"], milliseconds):
        assert synapse["status"] == "ok"
        assert synapse["time_constants"] == pytest.approx([expected / 1e3], rel=0.01)
        assert synapse["gain"] == pytest.approx(gain, rel=0.01, abs=0)
    assert ids is None or [synapse["id"] for synapse in reply["synapses"]] == ids


@pytest.mark.parametrize(
    ("command", "status", "named"),
    [
        ("ringing.csv", "ringing", "is linear, but rings"),
        (
            "clamp_current.csv --steps-at 0.01,0.1",
            "unmodelled",
            "transient on each edge that decays in about 350 us",
        ),
    ],
)
def test_a_linear_response_that_is_no_lowpass_is_named(fit, command, status, named):
    reply = fit(command)
    (synapse,), (warning,) = reply["synapses"], reply["warnings"]
    assert synapse["status"] == status and named in warning


@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-16"])
def test_xml_is_named_in_any_encoding(fit, encoding):
    path = CASES / "readers" / "logger.xml"
    if encoding:
        text, path = path.read_text("utf-8-sig"), Path("other.xml").resolve()
        path.write_text(text, encoding)
    assert "is an XML or HTML file" in fit(f"'{path}' --step-at 0", code=2)["error"]


@pytest.mark.parametrize(
    "above",
    [
        ["ATF\t1.0", "1\t2", '"Signals="\t"Im"', '"Time (ms)"\t"Trace #1 (mV)"'],
        ["80\t2", "0.5\t1.5", "time (ms)\tout (mV)"],
        ["gain=2\tfilter=off", "time (ms)\tSweep # 1 (mV)"],
        ["time (ms)\tout (mV) # from the scope"],
    ],
)
def test_settings_and_remarks_never_hide_the_units(tmp_path, above):
    (tmp_path / "r.txt").write_text("\n".join(above + ROWS))
    found = calib.fit(tmp_path / "r.txt", step_at=0).synapses
    assert (found.lag[0], found.gain[0]) == pytest.approx((2e-3, 1e-3), rel=0.01)


def test_settings_may_change_between_runs(tmp_path):
    lines = [x for load in (1, 2, 5) for x in (f"LOAD={load}\t{load}", "t (ms)\tout", *ROWS)]
    (tmp_path / "r.txt").write_text("\n".join(lines))
    assert calib.fit(tmp_path / "r.txt", step_at=0).synapses.lag == pytest.approx([2e-3] * 3, 0.01)


def test_a_bode_tables_columns_may_come_in_any_order(tmp_path):
    lines = (CASES / "readers" / "bode_with_lag.csv").read_text().splitlines()
    (tmp_path / "r.csv").write_text("\n".join(",".join(x.split(",")[::-1]) for x in lines))
    assert calib.fit(tmp_path / "r.csv").synapses.lag == pytest.approx([1e-3], rel=0.01)


def test_a_frequency_beside_a_clock_is_a_signal(tmp_path):
    (tmp_path / "r.txt").write_text("\n".join(["time (ms)\tfrequency", *ROWS]))
    assert calib.fit(tmp_path / "r.txt", step_at=0).synapses.lag == pytest.approx([2e-3], rel=0.01)


def test_utf16_without_a_mark_is_refused_with_its_remedy(tmp_path):
    (tmp_path / "r.txt").write_text("\n".join(ROWS), "utf-16-le")
    with pytest.raises(calib.InputError, match="save it as UTF-8"):
        calib.fit(tmp_path / "r.txt", step_at=0)
