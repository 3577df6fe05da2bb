"""The one place that turns users' files into text, whatever saved them."""

import re
import tomllib
from typing import Any

from calib.base.errors import InputError
from calib.base.files import PathLike, require_file

MAX_TOML_BYTES = 2**20
MAX_TOML_NESTING = 16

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
    from bs4 import UnicodeDammit

    data = require_file(path, max_bytes).read_bytes() or b"\n"  # It logs an error for no bytes.
    text = UnicodeDammit(data, user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
    text = text.rstrip("\x1a\x00")  # Old instruments pad the end of a file.
    if "\x00" in text:
        raise InputError(
            f"{path} is not a text file, or is UTF-16 without a byte-order mark; "
            "if it is text, save it as UTF-8."
        )
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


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
