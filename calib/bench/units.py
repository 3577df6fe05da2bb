"""Units in column headers."""

import re

TIME_NAME = re.compile(
    r"t|times?|time[ _]?stamps?|zeit|temps|tempo|tiempo|tijd|tid|czas|x-axis|elapsed.*|.*[ _]time",
    re.IGNORECASE,
)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_LONG_PREFIXES = {"kilo": "k", "milli": "m", "micro": "u", "mikro": "u", "nano": "n", "pico": "p"}
_BASES = {
    "s": "s|secs?|seconds?|sek|sekunden?|secondes?",
    "V": "v|volts?",
    "A": "a|amps?|amperes?",
    "Hz": "hz|hertz",
}
_UNIT_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[{<]\s*(?:in )?([^()\[\]{}<>]*?)\s*[)\]}>]")
_UNIT_AT_THE_END = re.compile(r"(.+?)(?:\s*[/,]\s*|_| in | )([^\s_/,]+)")
# Both Greek mu and the micro sign, and what a wrong code page makes of them.
_MICRO = re.compile("\u00c2?\u00b5|\u03bc|\u039c|\u00ce\u00bc|\u00e6")


def parse_unit(text: str) -> tuple[str, float] | None:
    """Return the SI unit and the factor to it, or None if `text` is no unit that is known."""
    unit = _MICRO.sub("u", text.strip("()[] ")).lower()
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


def split_header(header: str) -> tuple[str, str]:
    """Return a header's name and its unit, as in "Time (ms)", "t/ms" or "time_ms"."""
    if match := _UNIT_IN_BRACKETS.fullmatch(header):
        return match[1], match[2]
    # A lone letter after a name is more often a label, as in "syn_a" or "Channel A".
    match = _UNIT_AT_THE_END.fullmatch(header)
    if match and parse_unit(match[2]) and (len(match[2]) > 1 or match[2] in "sV" or "/" in header):
        return match[1], match[2]
    is_only_a_unit = is_time_unit(header) and len(header) > 1  # Such as "ms".
    return header, header if is_only_a_unit else ""
