import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import calib
from calib import InputError
from calib.readers.formats.choice import read_table
from calib.readers.read_options import ReadOptions
from calib.readers.recordings import to_recording
from calib.readers.timebase import find_time
from tests.support import CASES, step_table, write_table

TABLE = step_table()
LAYOUTS = [
    "plain",
    "readout_glitches",
    "rounded_times_bom",
    "semicolon_milliseconds",
    "settings_beside_data",
    "start_increment",
    "units_row",
    "title_utf16_microseconds",
]


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_time_constant(name):
    (path,) = (CASES / "layouts").glob(f"{name}.*")
    found = calib.fit(path, step_at=0 if "beside" in name else None).synapses
    assert found.ok[0] and (found.lag[0], found.gain[0]) == pytest.approx((2.2e-3, 1.5), rel=0.005)


@pytest.mark.parametrize(("name", "status"), [("clipped", "saturated"), ("cut_short", "unsettled")])
def test_a_spoilt_step_response_gets_its_flag(name, status):
    assert calib.fit(CASES / "layouts" / f"{name}.csv").synapses.status[0] == status


@pytest.mark.parametrize(
    ("name", "options", "status", "lag"),
    [
        ("coach_large_step", {"dt": 1e-5, "step_at": 0}, "nonlinear", None),
        (
            "coach_dpi_pulse",
            {"outputs": [3], "impulses_at": [0, 0.2]},
            "undersampled",
            None,
        ),
        ("coach_small_step", {"dt": 2e-5, "step_at": 0}, "ok", 383e-6),
        ("coach_small_step", {"dt": 2e-5, "step_at": 0, "order": 1}, "ok", 383e-6),
        ("loihi2_membrane", {"dt": 1e-4, "input": 1, "outputs": [2]}, "nonlinear", None),
        (
            "loihi2_membrane",
            {"dt": 1e-4, "input": 1, "outputs": [2], "window": (0, 0.046)},
            "ok",
            2.37e-3,
        ),
    ],
)
def test_each_recording_gives_its_value_or_its_flag(recordings, name, options, status, lag):
    found = calib.fit(recordings / f"{name}.csv", **options).synapses
    assert found.status[0] == status
    assert lag is None or found.lag[0] == pytest.approx(lag, rel=0.03)


@settings(max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    dialect=st.sampled_from(
        [
            (",", "."),
            (";", ","),
            (";", "."),
            ("\t", ","),
            ("\t", "."),
            ("  ", "."),
            (" ", ","),
            (", ", "."),
            ("|", "."),
        ]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    unit=st.sampled_from([("s", 1), ("ms", 1e3), ("\u00b5s", 1e6)]),
    style=st.sampled_from(["{:.8g}", "{:+.7E}", "{:.9f}", '"{:.8g}"']),
    header=st.sampled_from(["inline", "units row", "comment"]),
    title=st.sampled_from(["", "Board 7, run 12", "# made on 2024-05-01"]),
    extras=st.sets(st.sampled_from(["trailing", "blank", "footer", "rows"])),
)
def test_any_spelling_of_a_table_reads_the_same(
    tmp_path, encoding, dialect, newline, unit, style, header, title, extras
):
    separator, mark = dialect
    rows = [
        [style.format(x).replace(".", mark) for x in row]
        for row in TABLE[40:100] * [unit[1], 1, 1e3]
    ]
    heads = [[f"Time ({unit[0]})", "In (V)", "Out (mV)"]]
    if header == "units row" and "rows" not in extras:
        heads = [["Time", "In", "Out"], [unit[0], "V", "mV"]]
    cells = list(zip(*heads, *rows)) if "rows" in extras else heads + rows
    lines = [separator.join(row) + separator * ("trailing" in extras) for row in cells]
    lines[0] = "# " * (header == "comment" and "rows" not in extras) + lines[0]
    lines = [
        title,
        *lines[:2],
        *[""] * ("blank" in extras),
        *lines[2:],
        "End of data" * ("footer" in extras),
    ]
    (tmp_path / "r.txt").write_bytes(newline.join(lines).encode(encoding))
    recording, _ = to_recording(read_table(tmp_path / "r.txt"), ReadOptions())
    assert recording.times == pytest.approx(TABLE[40:100, 0], abs=1e-9)
    assert recording.outputs[:, 0] == pytest.approx(TABLE[40:100, 2], abs=1e-6)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*'0123456789,,;\t\n\n\n .-e"#t', "time", "nan", "1e999", "(ms)"]),
        max_size=80,
    )
)
def test_any_text_gives_a_fit_or_a_clear_error(tmp_path, pieces):
    (tmp_path / "r.csv").write_text("".join(pieces))
    try:
        assert len(calib.fit(tmp_path / "r.csv", step_at=0).synapses)
    except InputError as error:
        assert "r.csv" in str(error)


def test_gaps_repeats_and_uneven_stamps(tmp_path):
    rows = np.sort(np.concatenate([np.random.default_rng(0).choice(400, 250), [59, 60]]))
    lines = [
        ",".join("" if i % 17 == 5 and j == 2 else f"{x:.8g}" for j, x in enumerate(TABLE[i]))
        for i in rows
    ]
    (tmp_path / "r.csv").write_text("\n".join(lines))
    assert calib.fit(tmp_path / "r.csv").synapses.lag[0] == pytest.approx(2.2e-3, rel=0.01)


def test_stamps_rounded_until_they_repeat(tmp_path):
    path = write_table(tmp_path / "r.csv", np.column_stack([TABLE[:, 0].round(4), TABLE[:, 1:]]))
    assert calib.fit(path).synapses.lag[0] == pytest.approx(2.2e-3, rel=0.005)


@pytest.mark.parametrize("times", [[0, 0.1, 0.2, 0.4], np.delete(np.arange(30) / 10, 14)])
def test_a_few_uneven_stamps_are_not_taken_for_a_rounded_grid(tmp_path, times):
    path = write_table(tmp_path / "u.csv", np.column_stack([times, np.cos(times)]), "time,u")
    assert find_time(read_table(path))[0] == pytest.approx(times)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"run/{name}"] = values


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("r.npz", lambda path, arrays: np.savez(path, **arrays)),
        ("r.h5", write_hdf5),
        ("r.mat", lambda path, arrays: savemat(path, arrays, do_compression=True)),
    ],
)
@pytest.mark.parametrize("clock", [{"time": TABLE[:, 0]}, {"dt": 5e-5}, {"fs": 2e4}])
def test_named_arrays_keep_their_ids(tmp_path, name, save, clock):
    save(
        tmp_path / name,
        clock | {"input": TABLE[:, 1], "y": np.outer([1, -2], TABLE[:, 2]), "ids": [907, 12]},
    )
    found = calib.fit(tmp_path / name, order=1).synapses
    assert list(found.ids) == ["907", "12"]
    assert (*found.lag, *found.gain) == pytest.approx([2.2e-3, 2.2e-3, 1.5, -3], rel=0.005)


@pytest.mark.parametrize("array", [TABLE, TABLE.T, np.rec.fromarrays(TABLE.T, names="t,u,y")])
def test_a_bare_array_in_either_direction(tmp_path, array):
    np.save(tmp_path / "r.npy", array)
    assert calib.fit(tmp_path / "r.npy").synapses.lag[0] == pytest.approx(2.2e-3, rel=0.005)


def test_pickles_are_never_loaded_and_bombs_never_unpacked(tmp_path):
    np.save(tmp_path / "p.npy", np.array([{}], object))
    with pytest.raises(InputError, match="never loaded"):
        calib.fit(tmp_path / "p.npy")
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive, archive.open("a.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    with pytest.raises(InputError, match="limit"):
        calib.fit(tmp_path / "b.npz")


def test_oversized_text_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**28)
    (tmp_path / "ragged.csv").write_text("1," * 10**5 + "\n1,2" * 10**5)
    for name in ("big.csv", "ragged.csv"):
        with pytest.raises(InputError, match="limit"):
            calib.fit(tmp_path / name)


@pytest.mark.parametrize(
    ("header", "columns", "flag"),
    [
        ("t,a,b", TABLE[:, [0, 2, 2]], r'among 2 \("a"\), 3 \("b"\); name it with --input'),
        ("u,y", TABLE[:, 1:], "--dt"),
        ("t (furlongs),u,y", TABLE, "--time-unit"),
        ("t,u,y", np.column_stack([np.arange(400) * 50, TABLE[:, 1:]]), "--time-unit"),
        ("t,u,y", TABLE[np.r_[0:200, 100:200]], "back to"),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, header, columns, flag):
    with pytest.raises(InputError, match=flag):
        calib.fit(write_table(tmp_path / "r.csv", columns, header))


def test_a_damaged_cell_names_its_line(tmp_path):
    path = write_table(tmp_path / "r.csv", TABLE)
    path.write_text(path.read_text().replace("\n0.001,1,", "\n0.001,l,"))
    with pytest.raises(InputError, match='line 82: "l" in column 2'):
        calib.fit(path)


def test_a_slip_in_the_first_row_does_not_make_it_the_header(tmp_path):
    path = tmp_path / "r.csv"
    path.write_text("time,neuron\n0.1,\n0.2,4\n0.3,5\n0.4,4")
    assert [(c.name, len(c.values)) for c in read_table(path).columns] == [
        ("time", 4),
        ("neuron", 4),
    ]
    for slip in ("0.1,about 4", "(0.1),4", "about 0.1,4"):
        path.write_text(f"time,neuron\n{slip}\n0.2,4\n0.3,5\n0.4,4")
        with pytest.raises(InputError, match="line 2"):
            read_table(path)
