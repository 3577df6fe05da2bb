"""Simulators' and programs' text exports, rewritten as plain tables."""

import math
import re

from calib.base.errors import InputError

_STEP = re.compile(r'^[ \t"]*Step Information:(.*)$', re.MULTILINE)
_STEP_NUMBER = re.compile(r"\((?:Run|Step): *(\d+) */ *\d+\)")
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
# The degree sign comes in many code pages.
_POLAR = re.compile(rf'"?\(({_NUMBER})dB,({_NUMBER})[^)\s]{{0,3}}\)"?')
_CARTESIAN = re.compile(rf'\t"?({_NUMBER}),({_NUMBER})"?(?=\t| *$)', re.MULTILINE)
_AC_HEADER = re.compile(r"^Freq\.([\t,;])(.*)$", re.MULTILINE)
_CADENCE_FIELD = re.compile(r"(.+? (?:X|Y|YRe|YReImag|YIm))(?:,|$)")
_ROW_IN_BRACKETS = re.compile(r"^[ \t]*[(\[]+([-+\d.eE, \t]+)[)\]]+,?[ \t]*$", re.MULTILINE)
_PRINTED_AC_HEADER = re.compile(r"^Index +frequency +(.*)$", re.MULTILINE)
_WRDATA_ROW = re.compile(r"([ -]\d\.\d{8}e[-+]\d+ )+")
_VCSV_HEADER_LINES = 6


def as_plain_table(text: str, source: str) -> tuple[str, tuple[str, ...]]:
    """Return the text as a header above numbers, and the names of any runs stacked in it."""
    if text.lstrip().startswith(";Version"):
        return _from_vcsv(text.lstrip(), source), ()
    run_names = tuple(_run_name(line, i) for i, line in enumerate(_STEP.findall(text), 1))
    if run_names:
        text = _STEP.sub("", text)
    text = _with_printed_parts_split(_with_complex_cells_split(_without_row_brackets(text)))
    return _with_cadence_names_quoted(_with_sweep_named(text)), run_names


def _without_row_brackets(text: str) -> str:
    """Take the brackets off rows that a program has printed as tuples or lists."""
    if len(_ROW_IN_BRACKETS.findall(text[:10_000])) < 3:
        return text
    return _ROW_IN_BRACKETS.sub(r"\1", text)


def _with_printed_parts_split(text: str) -> str:
    """ngspice's `print` has one name above each complex value, whose parts a comma sets apart."""
    if not _PRINTED_AC_HEADER.search(text[:100_000]) or ",\t" not in text[:100_000]:
        return text
    body = _PRINTED_AC_HEADER.sub(
        lambda header: "\t".join(["Index", "frequency", *_twice(header[1].split())]), text
    )
    return body.replace(",\t", "\t")


def _with_sweep_named(text: str) -> str:
    """By default ngspice's `wrdata` has no header: only frequency, real and imaginary part."""
    lines = text[:100_000].split("\n")[:3]
    if len(lines) < 3 or not all(map(_WRDATA_ROW.fullmatch, lines)):
        return text
    first, second, third = ([float(cell) for cell in line.split()] for line in lines)
    is_a_sweep = 0 < first[0] < second[0] and math.isclose(
        first[0] * third[0], second[0] ** 2, rel_tol=1e-6
    )
    if not is_a_sweep or len(first) % 3 or len(set(first[::3])) > 1:
        return text
    names = (f"frequency out:{i} out:{i}" for i in range(1, len(first) // 3 + 1))
    return " ".join(names) + "\n" + text


def _twice(names: list[str]) -> list[str]:
    return [name for name in names for _ in range(2)]


def _run_name(line: str, position: int) -> str:
    """Turn LTspice's "C=1n R=2K  (Run: 1/3)" into "C=1n, R=2K, run=1"."""
    number = _STEP_NUMBER.search(line)
    settings = [s for s in re.findall(r'[^\s=",;]+=[^\s",;]+', line) if s[:4].lower() != "run="]
    return ", ".join([*settings, f"run={number[1] if number else position}"])


def _with_complex_cells_split(text: str) -> str:
    """Give each of LTspice's complex cells, "(-3dB,-45°)" or "0.5,-0.5", two columns."""
    header = _AC_HEADER.search(text[:100_000])
    if header is None:
        return text
    separator = header[1]
    body, n_polar = _POLAR.subn(rf"\1{separator}\2", text[header.end() :])
    parts = ("magnitude (dB)", "phase (deg)")
    if not n_polar:
        body, n_cartesian = _CARTESIAN.subn(r"\t\1\t\2", body)
        if not n_cartesian or "." not in body:  # Then its commas are decimal marks.
            return text
        parts = ("real", "imag")
    names = [name.strip(' "') for name in header[2].split(separator)]
    columns = [f"{name} {part}" for name in names if name for part in parts]
    return text[: header.start()] + separator.join(["Freq.", *columns]) + body


def _with_cadence_names_quoted(text: str) -> str:
    """Cadence quotes no header, not even "/out (C=1p,R=2k) X" or one that holds quotes."""
    header, line_end, body = text.partition("\n")
    if " X," not in header[:1000] or header.startswith('"') or not header.endswith(("Y", "Imag")):
        return text
    return _quoted(_CADENCE_FIELD.findall(header)) + line_end + body


def _from_vcsv(text: str, source: str) -> str:
    """Cadence's VCSV has lines for the version, names, axes, number types, quantities and units."""
    *header, body = text.split("\n", _VCSV_HEADER_LINES)
    fields = [line.strip().lstrip(";").split(",;") for line in header[1:]]
    if len(header) < _VCSV_HEADER_LINES or len({len(line) for line in fields}) > 1:
        raise InputError(f"{source} starts as a Cadence VCSV file, but its header is incomplete.")
    columns = []
    for name, _, types, quantities, units in zip(*fields):
        x_unit, _, y_unit = (unit.strip() for unit in units.partition(","))
        if not x_unit and quantities.strip().lower().startswith("freq"):
            x_unit = "Hz"
        axes = ("YRe", "YReImag") if "complex" in types.lower() else ("Y",)
        for axis, unit in (("X", x_unit), *((axis, y_unit) for axis in axes)):
            columns.append(f"{name.strip()} {axis}" + (f" ({unit})" if unit else ""))
    return "\n" * (_VCSV_HEADER_LINES - 1) + _quoted(columns) + "\n" + body


def _quoted(names: list[str]) -> str:
    return ",".join('"' + name.replace('"', '""') + '"' for name in names)
