"""Each format, written by another program's library or byte by byte, against known synapses."""

import gzip
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import calib
from calib import InputError
from calib.readers.headers import split_headers

TAUS = [2e-3, 5e-3]
TIME = np.arange(200) * 2e-4
STEP = 1.0 * (TIME[10] <= TIME)
HERTZ = np.geomspace(1, 1e5, 51)


def rise(tau, time=TIME):
    return -np.expm1(-np.maximum(time - TIME[10], 0) / tau)


def lowpass(tau):
    return 1 / (1 + 2j * np.pi * HERTZ * tau)


def assert_fits(path, taus=TAUS, ids=None, gain=1, **options):
    found = calib.fit(path, order=1, **options).synapses
    assert found.ok.all()
    assert found.lag == pytest.approx(taus, rel=0.003)
    assert found.gain == pytest.approx(gain, rel=0.003)
    assert ids is None or list(found.ids) == ids


def rows(*columns, separator=","):
    return "".join(separator.join(f"{x:.9g}" for x in row) + "\n" for row in zip(*columns))


def raw_plot(signals, flags="real", command="ngspice", mark="Binary"):
    kinds = {"time": "time", "frequency": "frequency"}
    listed = "".join(f"\t{i}\t{n}\t{kinds.get(n, 'voltage')}\n" for i, n in enumerate(signals))
    count = len(next(iter(signals.values())))
    return (
        f"Title: rc\nDate: Mon Jan 1\nPlotname: Analysis\nFlags: {flags}\n"
        f"No. Variables: {len(signals)}\nNo. Points: {count:8d}\nCommand: {command}\n"
        f"Variables:\n{listed}{mark}:\n"
    )


def ltspice_steps(flags="real forward stepped"):
    signals = {
        "time": np.tile(TIME * np.resize([1, 1, -1], len(TIME)), 2),
        "V(in)": np.tile(STEP, 2),
        "V(out)": np.concatenate([rise(tau) for tau in TAUS]),
    }
    header = raw_plot(signals, flags, "Linear Technology Corporation LTspice XVII")
    kinds = ["<f8"] + ["<f8" if "double" in flags else "<f4"] * 2
    columns = [values.astype(kind) for values, kind in zip(signals.values(), kinds)]
    blocks = columns if "fastaccess" in flags else [np.rec.fromarrays(columns)]
    return header.encode("utf-16-le") + b"".join(block.tobytes() for block in blocks)


def spice3_plots(binary, ac):
    data = b""
    for tau in TAUS:
        signals = {"time": TIME, "v(in)": STEP, "v(out)": rise(tau)}
        if ac:
            signals = {"frequency": HERTZ, "v(in)": 0 * HERTZ + 0.1, "v(out)": 0.1 * lowpass(tau)}
        points = np.column_stack(list(signals.values()))
        mark = "Binary" if binary else "Values"
        data += raw_plot(signals, "complex" if ac else "real", mark=mark).encode()
        if binary:
            data += points.tobytes()
            continue
        for i, point in enumerate(points):
            cells = (f"{x.real:e},{x.imag:e}" if ac else f"{x:e}" for x in point)
            data += (f" {i}\t" + "\n\t".join(cells) + "\n\n").encode()
    return data


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(ltspice_steps(), id="LTspice"),
        pytest.param(ltspice_steps("real forward stepped double"), id="LTspice double"),
        pytest.param(ltspice_steps("real forward stepped fastaccess"), id="LTspice fast access"),
        *(
            pytest.param(spice3_plots(binary, ac), id=f"binary={binary} ac={ac}")
            for binary in (True, False)
            for ac in (True, False)
        ),
    ],
)
def test_spice_raw_files(tmp_path, data):
    (tmp_path / "rc.raw").write_bytes(data)
    assert_fits(tmp_path / "rc.raw")
    (tmp_path / "rc.raw").write_bytes(data[:-100])
    with pytest.raises(InputError, match="SPICE raw file"):
        calib.fit(tmp_path / "rc.raw")


@settings(max_examples=60)
@given(st.sampled_from([0, 1, 2]), st.integers(0, 600), st.integers(0, 9), st.binary(max_size=4))
def test_a_damaged_raw_file_gives_a_table_or_a_clear_error(tmp_path, kind, at, cut, noise):
    from calib.readers.formats.choice import read_tables

    data = [ltspice_steps(), spice3_plots(True, False), spice3_plots(False, True)][kind]
    (tmp_path / "rc.raw").write_bytes(data[:at] + noise + data[at + cut :])
    try:
        assert read_tables(tmp_path / "rc.raw")[0].columns
    except InputError as error:
        assert "rc.raw" in str(error)


def cadence_family():
    header, columns = [], []
    for run, tau in enumerate(TAUS, 1):
        own = np.linspace(0, 0.04, 150 + 40 * run)
        corners = [0, TIME[10] - 1e-9, TIME[10], 0.04]
        header += [f"{name} (C={run}p,R=1k) {axis}" for name in ("/Vin", "/out") for axis in "XY"]
        columns += [corners, [0, 0, 1, 1], own, rise(tau, own)]
    lines = [
        ",".join(f"{column[i]:.10g}" if i < len(column) else " " for column in columns)
        for i in range(230)
    ]
    return "\n".join([",".join(header), *lines])


STACKED = {
    "Cadence, with an input for each run": cadence_family(),
    "a header above each run": "".join(
        " time v(in) v(out)\n" + rows(TIME, STEP, rise(tau), separator=" ") for tau in TAUS
    ),
    "Xyce": "Index TIME V(IN) V(OUT) C1\n"
    + "".join(rows(range(200), TIME, STEP, rise(t), [t] * 200, separator=" ") for t in TAUS)
    + "End of Xyce(TM) Parameter Sweep\n",
    "long, by name": "neuron,time,input,v\n"
    + "".join(
        f"{name},{t:.9g},{u},{rise(tau, t):.9g}\n"
        for t, u in zip(TIME, STEP)
        for name, tau in zip(("a", "b"), TAUS)
    ),
    "long, by core and neuron": "core,neuron,time,input,v\n"
    + "".join(rows([i] * 200, [5] * 200, TIME, STEP, rise(tau)) for i, tau in enumerate(TAUS)),
    "long, with no header": "".join(
        f"{sender}\t{t:.9g}\t{u}\t{rise(tau, t):.9g}\t\n"
        for t, u in zip(TIME, STEP)
        for sender, tau in enumerate(TAUS, 1)
    ),
    "a time column for each signal": "t,input,t,a,t,b\n"
    + rows(TIME, STEP, TIME * 0.9, rise(TAUS[0], TIME * 0.9), TIME, rise(TAUS[1])),
}


@pytest.mark.parametrize("layout", STACKED)
def test_each_run_is_a_synapse(tmp_path, layout):
    (tmp_path / "runs.txt").write_text(STACKED[layout])
    assert_fits(tmp_path / "runs.txt")


def polar(tau, degrees=True):
    return 20 * np.log10(np.abs(lowpass(tau))), np.angle(lowpass(tau), deg=degrees)


def cartesian(tau):
    return lowpass(tau).real, lowpass(tau).imag


BODE = {
    "ngspice": "frequency vdb(a) vp(a) vdb(b) vp(b)\n"
    + rows(HERTZ, *polar(TAUS[0], False), *polar(TAUS[1], False), separator=" "),
    "Xyce": "Index,FREQ,Re(V(A)),Im(V(A)),Re(V(B)),Im(V(B))\n"
    + rows(range(51), HERTZ, *cartesian(TAUS[0]), *cartesian(TAUS[1])),
    "LTspice": "Freq.\tV(out)\n"
    + "".join(
        f"Step Information: C={i}n  (Step: {i}/2)\n"
        + "".join(f"{f:e}\t{h.real:e},{h.imag:e}\n" for f, h in zip(HERTZ, lowpass(tau)))
        for i, tau in enumerate(TAUS, 1)
    ),
    "an analyser": "Frequency (MHz),Ch1 Magnitude (dB),Ch2 Magnitude (dB),Ch1 Phase,Ch2 Phase\n"
    + rows(HERTZ / 1e6, *(polar(tau)[part] for part in (0, 1) for tau in TAUS)),
    "Cadence": ";Version, 1, 0\n;/a,;/b\n;X, Y,;X, Y\n;Re, Complex,;Re, Complex\n"
    + ";freq, V,;freq, V\n;Hz, V,;Hz, V\n"
    + rows(HERTZ, *cartesian(TAUS[0]), HERTZ, *cartesian(TAUS[1])),
    "radians a second": "omega (rad/s),a gain,a phase (deg),b gain,b phase (deg)\n"
    + rows(2 * np.pi * HERTZ, *(x for t in TAUS for x in (np.abs(lowpass(t)), polar(t)[1]))),
}


@pytest.mark.parametrize("layout", BODE)
def test_frequency_responses_reach_the_board_and_its_report(tmp_path, layout):
    (tmp_path / "ac.txt").write_text(BODE[layout])
    assert_fits(tmp_path / "ac.txt", board=tmp_path / "b.h5")
    stored = calib.load_board(tmp_path / "b.h5").frequency_responses[0]
    assert stored.outputs[:, 0] == pytest.approx(lowpass(TAUS[0]), rel=1e-4)


@pytest.mark.parametrize(
    ("response", "lines", "status"),
    [
        (lowpass(1e-3), slice(30, None), "unsettled"),
        (lowpass(1e-3), slice(0, 15), "undersampled"),
        (1 - lowpass(1e-3), slice(None), None),
        (1 / (1 + 0.2j * HERTZ / 100 - (HERTZ / 100) ** 2), slice(None), "unmodelled"),
    ],
)
def test_a_sweep_that_shows_no_lowpass_is_flagged(tmp_path, response, lines, status):
    np.savez(tmp_path / "ac.npz", frequency=HERTZ[lines], h=response[lines])
    with pytest.warns(UserWarning, match="sweep"):
        found = calib.fit(tmp_path / "ac.npz").synapses
    assert not found.ok[0] and status in (None, found.status[0])


def test_workbooks_and_their_sheets(tmp_path):
    import openpyxl
    import xlwt

    table = [["time (ms)", "input", "a", "b"], *np.c_[1e3 * TIME, STEP, *map(rise, TAUS)].tolist()]
    old = xlwt.Workbook()
    sheet = old.add_sheet("scope")
    for (row, column), cell in np.ndenumerate(np.array(table, object)):
        sheet.write(row + 2, column + 1, cell)
    old.save(tmp_path / "old.xls")
    assert_fits(tmp_path / "old.xls", ids=["a", "b"])

    book = openpyxl.Workbook()
    book.active.append(["Measured at", 25, "degrees"])
    tuning = [["drive", "A", "B"], *([x, 50 + 40 * x, 90 - 60 * x] for x in np.linspace(-1, 1, 9))]
    for name, content in (("Scope", table), ("Tuning", tuning)):
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    book.save(path := tmp_path / "new.xlsx")
    with pytest.raises(InputError, match="Scope, Tuning; pick one with --sheet"):
        calib.fit(path)
    assert_fits(path, sheet=2)
    assert_fits(path, sheet="scope", tuning=path, board=tmp_path / "b.h5")
    book["Scope"]["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="limit"):
        calib.fit(path, sheet=2)


def test_neo_blocks(tmp_path):
    import neo
    import quantities as units

    def save(**content):
        block = neo.Block()
        block.segments.append(neo.Segment())
        for kind, items in content.items():
            getattr(block.segments[0], kind).extend(items)
        neo.io.NeoMatlabIO(str(tmp_path / "neo.mat")).write_block(block)
        return tmp_path / "neo.mat"

    signal = neo.AnalogSignal(
        np.c_[*map(rise, TAUS)],
        units="mV",
        sampling_period=0.2 * units.ms,
        t_start=50 * units.ms,
        channel_ids=[31, 4],
    )
    assert_fits(save(analogsignals=[signal]), ids=["31", "4"], gain=1e-3, step_at=0.052)
    time = np.linspace(0, 0.04, 4001)
    counts = [np.cumsum(2e4 + 2e4 * rise(tau, time)) * time[1] for tau in TAUS]
    trains = [
        neo.SpikeTrain(np.interp(np.arange(1, n[-1]), n, 1e3 * time), 40, "ms", source_index=i)
        for i, n in enumerate(counts, 8)
    ]
    assert_fits(save(spiketrains=trains), ids=["8", "9"], gain=2e4, step_at=TIME[10] - 5e-6)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_matlab_cells_and_struct_arrays(tmp_path, version):
    import hdf5storage

    def save(variables):
        path = tmp_path / f"{len(variables)}.mat"
        if version == "7":
            savemat(path, variables)
        else:
            hdf5storage.savemat(path, variables, store_python_metadata=False)
        return path

    def cell(items):
        array = np.empty(len(items), object)
        array[:] = items
        return array

    ids = ["n7", "left"]
    cells = {
        "t": TIME,
        "u": STEP,
        "y": cell([*map(rise, TAUS)]),
        "ids": cell(ids),
        "note": "x" * 200,
    }
    assert_fits(save(cells), ids=ids)
    records = np.empty(2, [(field, object) for field in ("t", "u", "y", "id")])
    for i, count in enumerate((150, 200)):
        records[i] = (TIME[:count], STEP[:count], rise(TAUS[i])[:count], ids[i])
    assert_fits(save({"recordings": records}), ids=ids)


def archive_with(member):
    import io

    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(member, "1,2")
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "data", "named"),
    [
        ("a.csv.gz", gzip.compress(b"1,2", mtime=0), "gzip"),
        ("a.dat", pickle.dumps([1.0]), "pickle"),
        ("a.tr0", b"\x04\0\0\0" * 9, "HSPICE"),
        ("a.tdms", b"TDSm\0\0", "TDMS"),
        ("a.aedat", b"#!AER-DAT2.0\r\n", "AEDAT"),
        ("a.s2p", b"# Hz S DB R 50\n1 2 3", "Touchstone"),
        ("tran.tran", b'HEADER\n"PSFversion" "1.00"', "PSF"),
        ("a.ods", archive_with("content.xml"), "OpenDocument"),
        ("a.zip", archive_with("a.csv"), "zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named_and_no_flag_is_advised(tmp_path, name, data, named):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=named) as caught:
        calib.fit(tmp_path / name)
    assert " --" not in str(caught.value)


@pytest.mark.parametrize(
    ("headers", "last"),
    [
        (["t(ms)", "V(mV)"], ("V", "mV")),
        (["V(in)", "V(mV)"], ("V(mV)", "")),
        (["V(out) (mV)"], ("V(out)", "mV")),
        (["I(nA)"], ("I", "nA")),
        (["Ix(u1:out)"], ("Ix(u1:out)", "")),
        (["out<3>"], ("out<3>", "")),
        (["/I0/na"], ("/I0/na", "")),
        (["rate (1/s)"], ("rate", "1/s")),
    ],
)
def test_brackets_hold_a_unit_or_a_node(headers, last):
    assert split_headers(headers)[-1] == last


@pytest.mark.parametrize("name", ["scope.csv", "scope.npz"])
def test_no_tuning_curve_is_matched_by_a_columns_position(tmp_path, name):
    np.savetxt(tmp_path / "scope.csv", np.c_[TIME, STEP, *map(rise, TAUS)], delimiter=",")
    np.savez(tmp_path / "scope.npz", t=TIME, u=STEP, y=np.c_[*map(rise, TAUS)])
    drives = np.linspace(-1, 1, 9)
    (tmp_path / "tuning.csv").write_text("drive,1,2,3,4\n" + rows(drives, *[51 + 50 * drives] * 4))
    with pytest.warns(UserWarning, match="no tuning curve"):
        found = calib.fit(
            tmp_path / name, order=1, tuning=tmp_path / "tuning.csv", board=tmp_path / "b.h5"
        )
    assert list(found.synapses.status) == ["untuned"] * 2


@pytest.mark.parametrize("cell", ["", "n/a"])
def test_a_gap_in_the_first_row_of_a_long_tuning_table_loses_only_that_point(tmp_path, cell):
    from calib.readers.tuning_table import read_tuning

    points = [f"{name},{x:g},{50 + 40 * x:g}" for name in "ab" for x in np.linspace(-1, 1, 9)]
    (tmp_path / "t.csv").write_text("\n".join(["neuron,drive,rate", f"a,{cell},7", *points]))
    curves = read_tuning(tmp_path / "t.csv")
    assert list(curves.ids) == ["a", "b"]
    assert curves.tuning.rates[:, [0, -1]] == pytest.approx(np.array([[10, 90]] * 2))
