"""SPICE raw files, binary and ASCII, as LTspice, QSPICE, ngspice and Xyce write them.

A file holds one plot after another. Each has lines of "Key: value", a list of variables, and the
values: after "Values:" as text, or after "Binary:" as numbers, one point after another.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.progress import warn
from calib.readers.table import Column, Table

_UNITS = {"time": "s", "frequency": "Hz", "voltage": "V", "current": "A", "device_current": "A"}
_MAX_HEADER_BYTES = 2**24


@dataclass(frozen=True)
class _Header:
    """A plot's header: its "Key: value" lines, and the name and type of each variable."""

    entries: dict[str, str]
    names: list[str]
    types: list[str]
    is_binary: bool

    def has_flag(self, flag: str) -> bool:
        return flag in self.entries.get("flags", "").lower().split()

    @property
    def n_points(self) -> int:
        return int(self.entries["no. points"])

    @property
    def has_real_axis(self) -> bool:
        """Whether the frequency of a complex plot is a real number, as only QSPICE has it."""
        return self.is_from("qspice")

    def is_from(self, simulator: str) -> bool:
        return simulator in self.entries.get("command", "").lower()


def recognises(path: Path, head: bytes) -> bool:
    """Return whether the file starts as a raw file does. LTspice writes its header in UTF-16."""
    text = head.replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf")
    return text.startswith(b"Title:") and b"Plotname:" in text and b"Flags:" in text


def read_tables(path: Path) -> list[Table]:
    """Return a table for each transient analysis or, if there is none, each AC analysis."""
    data = path.read_bytes().removeprefix(b"\xff\xfe").removeprefix(b"\xef\xbb\xbf")
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    encoding = "utf-16-le" if data[1] == 0 else "latin-1"
    plots: dict[str, list[Table]] = {"time": [], "frequency": []}
    others = []
    position = 0
    while (start := data.find("Plotname:".encode(encoding), position)) >= 0:
        header, position = _read_header(data, start, encoding, path)
        if header.is_binary:
            values, position = _binary_values(data, position, header, encoding, path)
        else:
            values, position = _text_values(data, position, header, encoding, path)
        axis = header.types[0] if header.types[0] in plots else header.names[0].lower()
        if axis in plots and "noise" not in header.entries["plotname"].lower():
            plots[axis].append(_as_table(header, values, axis, path))
        else:
            others.append(header.entries["plotname"])
    if plots["time"] and plots["frequency"]:
        warn(f"{path} holds transient and AC analyses; only the transient ones are used.")
    tables = plots["time"] or plots["frequency"]
    if not tables:
        raise InputError(
            f'{path} is a SPICE raw file with no transient or AC analysis, only "{others[0]}".'
        )
    if len(tables) == 1:
        return tables
    return [replace(table, run=f"run={i}") for i, table in enumerate(tables, 1)]


def _read_header(data: bytes, start: int, encoding: str, path: Path) -> tuple[_Header, int]:
    """Return the header that starts at `start`, and where its values start."""
    marks = b"|".join(re.escape(mark.encode(encoding)) for mark in ("\nBinary:", "\nValues:"))
    mark = re.compile(marks).search(data, start, start + _MAX_HEADER_BYTES)
    line_end = "\n".encode(encoding)
    end = -1 if mark is None else data.find(line_end, mark.end())
    if mark is None or end < 0:
        raise InputError(f"{path} is a SPICE raw file that ends before its values.")
    text = data[start : mark.start()].decode(encoding).replace("\r", "")
    settings, _, listed = text.partition("\nVariables:")
    entries = {
        key.strip().lower(): value.strip()
        for key, _, value in (line.partition(":") for line in settings.split("\n"))
    }
    variables = [line.split() for line in listed.split("\n") if line.strip()]
    is_sound = (
        str(len(variables)) == entries.get("no. variables")
        and entries.get("no. points", "").isdigit()
        and all(len(variable) >= 3 for variable in variables)
    )
    if not variables or not is_sound:
        raise InputError(f"{path} is a SPICE raw file whose header is damaged.")
    names = [variable[1] for variable in variables]
    types = [variable[2].lower() for variable in variables]
    is_binary = mark[0] == "\nBinary:".encode(encoding)
    return _Header(entries, names, types, is_binary), end + len(line_end)


def _binary_values(
    data: bytes, start: int, header: _Header, encoding: str, path: Path
) -> tuple[list[Array], int]:
    """Return each variable's values, and where they end."""
    n = len(header.names)
    if header.has_flag("complex"):
        kinds = ["<f8" if header.has_real_axis else "<c16"] + ["<c16"] * (n - 1)
    elif (header.is_from("ltspice") or encoding != "latin-1") and not header.has_flag("double"):
        kinds = ["<f8"] + ["<f4"] * (n - 1)
    else:
        kinds = ["<f8"] * n
    point = np.dtype([(str(i), kind) for i, kind in enumerate(kinds)])
    stored = (len(data) - start) // point.itemsize
    count = header.n_points or stored  # A simulation that was stopped leaves 0 in the header.
    _require_all_points(stored, count, path)
    end = start + count * point.itemsize
    rest = data[end : end + 4096].replace(b"\0", b"").strip()
    if header.n_points and rest and not rest.startswith((b"Title:", b"Plotname:")):
        raise InputError(
            f"{path} is a SPICE raw file whose numbers are not laid out as LTspice, QSPICE, "
            "ngspice and Xyce lay them out; save it in ASCII."
        )
    points = np.frombuffer(data, point, count, start)
    # The flag says that one variable follows another. But a complex file may be point by point
    # all the same, as spicelib notes. Its frequencies tell which.
    if header.has_flag("fastaccess") and not (
        header.has_flag("complex") and _is_sweep(points["0"])
    ):
        offsets = start + count * np.cumsum([0, *(np.dtype(kind).itemsize for kind in kinds)])
        return [np.frombuffer(data, k, count, int(at)) for k, at in zip(kinds, offsets)], end
    return [points[str(i)] for i in range(n)], end


def _is_sweep(values: Array) -> bool:
    """Return whether values could be the frequencies of one or more sweeps."""
    falls = np.flatnonzero(np.diff(values.real) <= 0)
    return bool(not values.imag.any() and (values[falls + 1] == values[0]).all())


def _text_values(
    data: bytes, start: int, header: _Header, encoding: str, path: Path
) -> tuple[list[Array], int]:
    """Return each variable's values, and where they end. Each point starts with its number."""
    marks = b"|".join(re.escape(mark.encode(encoding)) for mark in ("Title:", "Plotname:"))
    following = re.compile(marks).search(data, start)
    end = len(data) if following is None else following.start()
    try:
        numbers = np.array(data[start:end].decode(encoding).replace(",", " ").split(), float)
    except ValueError as error:
        raise InputError(f"{path} is a SPICE raw file with a damaged value ({error}).") from error
    is_complex = header.has_flag("complex")
    lacks_a_part = is_complex and header.has_real_axis
    width = 1 + len(header.names) * (1 + is_complex) - lacks_a_part
    count = header.n_points or len(numbers) // width
    _require_all_points(len(numbers) // width, count, path)
    points = numbers[: count * width].reshape(count, width)
    if (points[:, 0] != points[:, 0].round()).any():
        raise InputError(f"{path} is a SPICE raw file in which a value is missing or doubled.")
    points = np.insert(points, 2, 0, axis=1) if lacks_a_part else points
    values = points[:, 1::2] + 1j * points[:, 2::2] if is_complex else points[:, 1:]
    return list(values.T), end


def _require_all_points(stored: int, stated: int, path: Path) -> None:
    if stored < max(stated, 1):
        raise InputError(
            f"{path} is a SPICE raw file that is cut short: it has {stored} of {stated} points."
        )


def _as_table(header: _Header, values: list[Array], axis: str, path: Path) -> Table:
    # LTspice marks points of a compressed waveform by the sign of their time.
    first = np.abs(values[0].real)
    if axis == "time":
        first = first + float(header.entries.get("offset", 0))
    signals = [(axis, _UNITS[axis], first)]
    for name, kind, signal in zip(header.names[1:], header.types[1:], values[1:]):
        unit = _UNITS.get(kind, "")
        if kind == "parameter":  # QSPICE saves what was stepped as if it were a signal.
            continue
        if np.iscomplexobj(signal):
            signals += [(f"{name} real", unit, signal.real), (f"{name} imag", unit, signal.imag)]
        else:
            signals.append((name, unit, signal))
    with np.errstate(invalid="ignore"):  # Damaged bytes can make a signalling NaN.
        columns = [
            Column(i, name, name, unit, np.where(np.isfinite(x), x.astype(float), np.nan))
            for i, (name, unit, x) in enumerate(signals, 1)
        ]
    return Table(str(path), tuple(columns))
