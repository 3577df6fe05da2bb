import re
from importlib.metadata import EntryPoint, EntryPoints
from pathlib import Path

import pytest

from devices import DeviceError, InputError, factories, open_device

DRIVER = """
from __future__ import annotations
from devices import DeviceInfo
class Chip:
    def __init__(self, port: int, serial: str = "a"):
        if port == 9:
            raise OSError("no such port")
        self.info = DeviceInfo(f"{serial}-{port}", 4, 1e-3, 0.01)
    deploy = run = close = print
"""


def test_a_class_in_a_file_gets_typed_options(tmp_path):
    (tmp_path / "chip.py").write_text(DRIVER)
    assert open_device(f"{tmp_path}/chip.py:Chip, port=2, serial=007").info.board_id == "007-2"
    with pytest.raises(InputError, match='needs the option "port"'):
        open_device(f"{tmp_path}/chip.py:Chip")
    with pytest.raises(DeviceError, match="no such port"):
        open_device(f"{tmp_path}/chip.py:Chip,port=9")


def test_modules_and_entry_points_are_found(monkeypatch):
    point = EntryPoint("plain", "tests.support:PlainChip", factories.ENTRY_POINT_GROUP)
    monkeypatch.setattr(factories, "entry_points", lambda: EntryPoints([point]))
    for spec in ("plain,neurons=7", "tests.support:PlainChip,neurons=7"):
        assert open_device(spec).info.n_neurons == 7
    assert open_device("plain,signals=none").info.signals == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_device_file_holds_a_spec_in_any_encoding(tmp_path, encoding):
    text = '# 31 \u00b5s\r\ndevice = "analog"\r\nseed = 3\r\nneurons = 12\r\n'
    (tmp_path / "b7.toml").write_bytes(text.encode(encoding))
    info = open_device(f"{tmp_path}/b7.toml,neurons=8").info
    assert (info.board_id, info.n_neurons) == ("analog-3", 8)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("analogue", 'did you mean "analog"'),
        ("analog,nuerons=3", 'did you mean "neurons"'),
        ("analog,neurons=many", "whole number"),
        ("analog,neurons=0", "between 1 and"),
        ("analog,neurons=10000000000", "between 1 and"),
        ("analog,mismatch=0,3", "with a point"),
        ("analog,mismatch=nan", "mismatch"),
        ("analog,seed=1,seed=2", "twice"),
        ("missing.py:Chip", "does not exist"),
        ("fractions:Fraction", "not a device"),
        ("", "no name"),
    ],
)
def test_a_bad_spec_names_its_cause(spec, cause):
    with pytest.raises(InputError, match=cause):
        open_device(spec)


def test_the_pipeline_and_the_back_ends_do_not_import_each_other():
    root = Path(__file__).parents[2]
    for package, banned in (
        ("calib", r"devices\.(analog|loihi)"),
        ("devices", r"calib\b(?!\.base\.)"),
    ):
        for path in (root / package).rglob("*.py"):
            assert not re.search(rf"^\s*(from|import) {banned}", path.read_text(), re.M), path
