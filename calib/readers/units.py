"""Units, as people spell them."""

import re

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_LONG_PREFIXES = {"kilo": "k", "milli": "m", "micro": "u", "mikro": "u", "nano": "n", "pico": "p"}
# Elsewhere the letter case of a prefix is ignored, since instruments write "MV" for millivolts.
_LARGE_FREQUENCIES = {"MHz": 1e6, "MHZ": 1e6, "GHz": 1e9, "GHZ": 1e9}
_BASES = {
    "s": "s|secs?|seconds?|sek|sekunden?|secondes?",
    "V": "v|volts?",
    "A": "a|amps?|amperes?",
    "Hz": "hz|hertz",
}
# Both Greek mu and the micro sign, and what a wrong code page makes of them.
_MICRO = re.compile("\u00c2?\u00b5|\u03bc|\u039c|\u00ce\u00bc|\u00e6")


def parse_unit(text: str) -> tuple[str, float] | None:
    """Return the SI unit and the factor to it, or None if `text` is no unit that is known."""
    text = text.strip("()[] ")
    if text in _LARGE_FREQUENCIES:
        return "Hz", _LARGE_FREQUENCIES[text]
    unit = _MICRO.sub("u", text).lower()
    for long, short in _LONG_PREFIXES.items():
        unit = unit.replace(long, short)
    if unit in ("min", "minute", "minutes"):
        return "s", 60.0
    for base, spellings in _BASES.items():
        if match := re.fullmatch(f"([kmunpf]?)(?:{spellings})", unit):
            return base, _PREFIXES[match[1]]
    return None


def si_factor(unit: str) -> float:
    """Return the factor from `unit` to its SI unit; 1 if it is unknown."""
    parsed = parse_unit(unit)
    return parsed[1] if parsed else 1.0


def is_time_unit(unit: str) -> bool:
    """Return whether `unit` is a known unit of time."""
    parsed = parse_unit(unit)
    return parsed is not None and parsed[0] == "s"
