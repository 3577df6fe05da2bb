"""Naming the formats that labs use and that no reader here takes."""

import re
import zipfile
from pathlib import Path

from calib.base.errors import InputError
from calib.base.files import PathLike

_AS_CSV = "export the traces as CSV"
_UNPACK = "unpack it first"
_PICKLE = "a Python pickle", "pickles are never loaded, so save the arrays with numpy.savez"
_HSPICE = "an HSPICE result", "print the traces as a table, or convert them to CSV"
_BY_CONTENT = {
    rb"\x1f\x8b": ("a gzip archive", _UNPACK),
    rb"BZh\d": ("a bzip2 archive", _UNPACK),
    rb"\xfd7zXZ|7z\xbc\xaf|Rar!": ("a compressed archive", _UNPACK),
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8": ("a picture or a PDF", "save the data behind it as CSV"),
    rb"PAR1|ARROW1": ("a Parquet or Arrow table", "save it as CSV"),
    rb"TDSm": ("a LabVIEW TDMS file", _AS_CSV),
    rb"ABF[ 2]": ("an Axon ABF file", "convert it to a MATLAB file with Neo"),
    rb"RIFF....WAVE": ("a WAV file", "save the samples as CSV or NPY"),
    rb"#!AER-DAT": ("an AEDAT event file", "save the events as CSV, with time and address"),
    rb"..:WFM#": ("a Tektronix WFM file", _AS_CSV),
    rb":WFMP": ("a Tektronix ISF file", _AS_CSV),
    rb".{0,20}WAVEDESC": ("a LeCroy TRC file", _AS_CSV),
    rb"(AG|RG)[01]\d.{0,3}\x00": ("a Keysight or Rigol BIN file", _AS_CSV),
    rb"<SALEAE>": ("a Saleae capture", _AS_CSV),
}
_BY_TEXT = {
    r'HEADER\s+"PSFversion"': ("a Cadence PSF file", "export the traces as CSV or VCSV"),
    r"\$(date|version|timescale)\b": ("a VCD file", "save the signals as CSV"),
    r"\s*<(\?xml|!DOCTYPE|html)": ("an XML or HTML file", "save the table as CSV"),
    r'\s*(\{\s*"|\[\s*[\[{])': ("a JSON file", "save the table as CSV or NPZ"),
    r"# Created by Octave": ("an Octave text file", "write it with save -v7"),
    r"Version \d(\.\d)?\s+SHEET": ("an LTspice schematic", "run it, and give its .raw file"),
}
_BY_ENDING = {
    r"\.(tr|ac|sw)\d+": _HSPICE,
    r"\.(psf|psfxl|tran|fsdb|wdb|trn)": ("a simulator's own database", _AS_CSV),
    r"\.s\dp": ("a Touchstone file", "save frequency, magnitude and phase as CSV"),
    r"\.(pkl|pickle)": _PICKLE,
    r"\.(nix|nwb)": ("a NIX or NWB file", "convert it to a MATLAB file with Neo"),
    r"\.(wfm|trc|isf|psdata|smr|plx|ibw)": ("an instrument's own file", _AS_CSV),
}
_BY_MEMBER = {
    "xl/workbook.bin": ("a binary Excel workbook", "save it as XLSX"),
    "content.xml": ("an OpenDocument file", "save the sheet as XLSX or CSV"),
}


def refuse_if_unread(path: Path, head: bytes) -> None:
    """Raise an error that names the file's format, if it is a known one that is not read."""
    found = [what for start, what in _BY_CONTENT.items() if re.match(start, head, re.DOTALL)]
    is_binary = b"\0" in head or b"\x89HDF" in head or path.suffix.lower().endswith("p")
    if is_binary or b"$&%#" in head:
        found += [what for end, what in _BY_ENDING.items() if re.fullmatch(end, path.suffix, re.I)]
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        found += [what for member, what in _BY_MEMBER.items() if member in members]
        if not any(member.endswith((".npy", "xl/workbook.xml")) for member in members):
            found.append(("a zip archive", _UNPACK))
    _refuse(path, found)


def refuse_if_unread_text(path: PathLike, text: str) -> None:
    """Do the same for a file that has been read as text."""
    _refuse(path, [what for start, what in _BY_TEXT.items() if re.match(start, text)])


def _refuse(path: PathLike, found: list[tuple[str, str]]) -> None:
    if found:
        name, remedy = found[0]
        raise InputError(f"{path} is {name}, which is not read; {remedy}.")
