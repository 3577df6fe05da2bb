"""The one place that turns users' files into text, whatever saved them."""

import codecs
import re
import tomllib
from typing import Any

from calib.base.errors import InputError
from calib.base.files import PathLike, require_file
from calib.base.progress import warn

MAX_TOML_BYTES = 2**20
MAX_TOML_NESTING = 16

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_RUN_OF_ACCENTS = re.compile(r"[^\x00-\x7f]{4}|([^\x00-\x7f][A-Za-z]){4}")
_TYPOGRAPHY = str.maketrans(
    {
        "\uff08": "(",
        "\uff09": ")",
        "\u2212": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\ufeff": "",
        "\u200b": "",
    }
)


def read_text(path: PathLike, max_bytes: int) -> str:
    """Return a file's text with plain line ends, spaces and minus signs."""
    data = require_file(path, max_bytes).read_bytes()
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text; save it as UTF-8.") from error
    if _is_in_another_code_page(data, text):
        warn(f"{path} is not in UTF-8 or a Western code page, so its names may be garbled.")
    text = text.rstrip("\x1a\x00")  # Old instruments pad the end of a file.
    if "\x00" in text:
        raise InputError(f"{path} is not a text file.")
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def _is_in_another_code_page(data: bytes, text: str) -> bool:
    """Western words have a few accented letters. Other scripts, misread, have nothing else."""
    return len(data) == len(text) and not text.isascii() and bool(_RUN_OF_ACCENTS.search(text))


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows as a zero in every other byte of plain text.
    head = data[:4096]
    for high_byte, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high_zeros = head[high_byte::2].count(0)
        low_zeros = head[1 - high_byte :: 2].count(0)
        if high_zeros > 0.3 * len(head) and low_zeros < 0.1 * len(head):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and on the micro sign; only names can differ.
        return data.decode("cp1252", errors="replace")


def read_toml(path: PathLike) -> dict[str, Any]:
    """Return the table in a TOML file."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        table = None
    except ValueError as error:
        curly = re.search("[\u2018\u2019\u201c\u201d]", text)
        hint = " Use straight quotes, not curly ones." if curly else ""
        if re.search(r'"[A-Za-z]:\\[^\\]', text):
            hint += " Put a Windows path in single quotes, or write it with /."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from error
    if table is None or _too_deep(table, MAX_TOML_NESTING):
        raise InputError(f"{path} is nested deeper than the limit of {MAX_TOML_NESTING}.")
    return table


def _too_deep(value: object, depth_left: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth_left == 0 or any(_too_deep(item, depth_left - 1) for item in items)
