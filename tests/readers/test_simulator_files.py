"""Circuit simulators' and analysers' files, and the ids and refusals that files give."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import calib
from tests.support import write_table

HERTZ = np.geomspace(1, 1e4, 41)
RESPONSE = 1 / (1 + 2j * np.pi * HERTZ * 2e-3)
DECIBELS, DEGREES = 20 * np.log10(np.abs(RESPONSE)), np.angle(RESPONSE, deg=True)
TIME = np.arange(100) * 5e-4
STEP = TIME >= 0.005
RISE = -np.expm1(-np.maximum(TIME - 0.005, 0) / 8e-3)
NETLIST = """A lowpass of 2 ms
V1 in 0 dc 0 ac 1 pulse(0 1 0 1n 1n 1 2)
R1 in out 1k
C1 out 0 2u
.control
{}
.endc
.end
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def require_lowpass(path, tau=2e-3, **options):
    found = calib.fit(path, **options).synapses
    assert found.status.tolist() == ["ok"]
    assert (found.lag[0], found.gain[0]) == pytest.approx((tau, 1), rel=0.005)


def write_lines(*lines):
    Path("file.txt").write_text("\n".join(lines) + "\n", "utf-8")
    return "file.txt"


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
@pytest.mark.parametrize(
    "commands",
    [
        "tran 50u 15m; write out v(in) v(out)",
        "tran 50u 15m; print v(in) v(out) > out",
        "tran 50u 15m; set wr_vecnames; wrdata out v(in) v(out)",
        "write out v(in) v(out)",
        "set filetype=ascii; write out v(in) v(out)",
        "wrdata out v(out)",
        "print v(out) > out",
        "print vdb(out) vp(out) > out",
        "set wr_vecnames; wrdata out v(in) v(out)",
        "set wr_vecnames; wrdata out vdb(out) vp(out)",
        "set wr_vecnames; set wr_singlescale; wrdata out v(in) v(out)",
        "set wr_vecnames; set wr_singlescale; wrdata out db(v(out)) cph(v(out))",
    ],
)
def test_what_ngspice_writes(commands):
    script = commands if commands.startswith("tran") else f"ac dec 20 1 100k; {commands}"
    Path("rc.cir").write_text(NETLIST.format(script.replace("; ", "\n")))
    subprocess.run(["ngspice", "-b", "-n", "rc.cir"], capture_output=True, timeout=60)
    require_lowpass("out")


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
@pytest.mark.parametrize("source", ["0 1n 1n 1 2", "2m 1n 1n 1 2", "0 10n 10n 2m 4m"])
@pytest.mark.parametrize("method", ["trap", "gear"])
def test_ngspices_coarse_steps_leave_a_plain_rc_ok(source, method):
    script = f"option method={method}\ntran 1m 30m\nwrite out v(in) v(out)"
    Path("rc.cir").write_text(NETLIST.replace("0 1n 1n 1 2", source).format(script))
    subprocess.run(["ngspice", "-b", "-n", "rc.cir"], capture_output=True, timeout=60)
    found = calib.fit("out").synapses
    assert found.ok[0] and (found.lag[0], found.gain[0]) == pytest.approx((2e-3, 1), rel=0.03)


def raw_header(flags, command, points, kind):
    return (
        f"Title: rc\nPlotname: AC Analysis\nFlags: complex {flags}\nNo. Variables: 3\n"
        f"No. Points: {points}\nCommand: {command}\nVariables:\n\t0\tfrequency\tfrequency\n"
        f"\t1\tV(in)\tvoltage\n\t2\tV(out)\tvoltage\n{kind}:\n"
    ).encode()


def test_qspice_has_real_frequencies():
    rows = np.column_stack([HERTZ, HERTZ**0, 0 * HERTZ, RESPONSE.real, RESPONSE.imag])
    text = "".join("{}\t{}\n\t{},{}\n\t{},{}\n".format(i, *row) for i, row in enumerate(rows))
    for kind, values in (("Binary", rows.tobytes()), ("Values", text.encode())):
        Path("a.qraw").write_bytes(raw_header("", "QSPICE64", 41, kind) + values)
        require_lowpass("a.qraw")


@pytest.mark.parametrize("order", "CF")
def test_a_complex_fastaccess_file_may_be_laid_out_either_way(order):
    values = np.column_stack([HERTZ, HERTZ**0, RESPONSE]).tobytes(order)
    Path("a.raw").write_bytes(raw_header("fastaccess", "LTspice", 41, "Binary") + values)
    require_lowpass("a.raw")


def test_an_output_is_named_in_a_stepped_sweep():
    runs = [
        np.column_stack([HERTZ, HERTZ**0, 1 / (1 + 2j * np.pi * HERTZ * x)]) for x in (1e-3, 2e-3)
    ]
    Path("a.raw").write_bytes(raw_header("stepped", "", 82, "Binary") + np.vstack(runs).tobytes())
    assert calib.fit("a.raw", outputs=["V(out)"]).synapses.lag == pytest.approx([1e-3, 2e-3])
    with pytest.raises(calib.InputError, match=r'no column "V\(x\)"'):
        calib.fit("a.raw", outputs=["V(x)"])


@pytest.mark.parametrize("outputs", [(), [3]])
def test_a_channel_without_a_phase_is_the_reference(outputs):
    header = "Frequency (Hz),Ch 1 Magnitude (dB),Ch 2 Magnitude (dB),Ch 2 Phase (deg)"
    table = np.column_stack([HERTZ, 0 * HERTZ - 6, DECIBELS - 6, DEGREES])
    require_lowpass(write_table(Path("a.csv"), table, header), outputs=outputs)


def test_a_repeated_header_is_a_real_and_an_imaginary_part():
    rows = (f"{f:e} {h.real:e} {h.imag:e}" for f, h in zip(HERTZ, RESPONSE))
    require_lowpass(write_lines("frequency v(out) v(out)", *rows))


@pytest.mark.parametrize("others", ["{},{}", "{:.3f} dB,{:.2f}\u00b0"])
def test_units_may_stand_in_the_cells(others):
    cells = (f"{f:.4g} Hz" if f < 1e3 else f"{f / 1e3:.4g} kHz" for f in HERTZ)
    rows = (f"{f},{others.format(*rest)}" for f, *rest in zip(cells, DECIBELS, DEGREES))
    require_lowpass(write_lines("Frequency (kHz),Magnitude (dB),Phase (deg)", *rows))


@pytest.mark.parametrize("row", ["({}, {:d}, {:.4f}),", "[{}, {:d}, {:.4f}]"])
def test_rows_may_stand_in_brackets(row):
    rows = map(row.format, np.arange(100) / 2, STEP.tolist(), RISE)
    require_lowpass(write_lines(*rows), 8e-3, time_unit="ms")


@pytest.mark.parametrize(
    ("comment", "ids"),
    [
        ("bias code 17", ["file:2", "file:3"]),
        ("made-up run", ["file:2", "file:3"]),
        ("the time was taken at 17", ["file:2", "file:3"]),
        ("time left right", ["left", "right"]),
        ("x n17 n3", ["n17", "n3"]),
    ],
)
def test_a_comment_is_a_header_only_if_it_names_the_columns(comment, ids):
    path = write_lines(f"# {comment}", *(f"{t:g} {y:g} {y:g}" for t, y in zip(TIME, RISE)))
    assert calib.fit(path, step_at=0.005, order=1).synapses.ids.tolist() == ids


@pytest.mark.parametrize(
    ("name", "header", "found", "top_rate", "is_guessed"),
    [
        ("chip_3", "17", "17", 600, False),
        ("chip_3", "out", "chip_3", 200, True),
        ("neuron_17", "CH3", "neuron_17", 600, False),
    ],
)
def test_a_header_beats_the_files_name_and_no_curve_is_guessed_in_silence(
    cli, name, header, found, top_rate, is_guessed
):
    drive = np.linspace(-1, 1, 11)
    write_table(Path("t.csv"), np.c_[drive, 300 * (1 + drive), 100 * (1 + drive)], "drive,17,3")
    write_table(Path(f"{name}.csv"), np.c_[TIME, STEP, RISE], f"time,input,{header}")
    said = cli("fit", f"{name}.csv", "--tuning", "t.csv", "--board", "b.h5", "--json")["warnings"]
    board = calib.load_board("b.h5")
    assert (board.synapses.ids[0], board.tuning.rates[0, -1]) == (found, pytest.approx(top_rate))
    assert any("only by their numbers" in warning for warning in said) == is_guessed


SHORT_RUN = ["0\t1\t0", "0.001\t1\t0.6", "0.002\t1\t0.8", "0.005\t1\t0.9"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (
            ["time\tV(in)\tV(out)", *2 * ["Step Information: R=1k", *SHORT_RUN]],
            "4 rows in a run are too few",
        ),
        (["time,in,out", *(f"12:00:{i:02},{i % 2},0.{i}" for i in range(20))], "are not numbers"),
        ([f"{f:g} {x:g} {y:g}" for f, x, y in zip(HERTZ, DECIBELS, DEGREES)], "of a sweep"),
        (["frequency,dB", *(f"{f:g},{-x:.3f}-" for f, x in zip(HERTZ, DECIBELS))], "is no number"),
        *(
            (
                ["frequency;dB", *(f"{f:.3f}{unit};-0,5" for f in np.geomspace(1, 5e3, 40))],
                "another decimal mark",
            )
            for unit in ("", " Hz")
        ),
    ],
)
def test_a_refusal_names_the_true_cause(lines, cause):
    with pytest.raises(calib.InputError, match=cause):
        calib.fit(write_lines(*lines))
