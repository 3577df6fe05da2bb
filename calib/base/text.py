"""Numbers and names as people read them."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime


def time_unit(value: float) -> tuple[str, float]:
    """Return the unit that suits a time, and its size in seconds."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if abs(value) >= size:
            return unit, size
    return "ns", 1e-9


def frequency_unit(value: float) -> tuple[str, float]:
    """Return the unit that suits a frequency or a rate, and its size in Hz."""
    for unit, size in (("MHz", 1e6), ("kHz", 1e3)):
        if abs(value) >= size:
            return unit, size
    return "Hz", 1.0


def in_hertz(value: float, digits: int = 3) -> str:
    """Return a frequency or a rate in the unit that suits it."""
    rounded = float(f"{value:.{digits}g}")
    unit, size = frequency_unit(rounded)
    return f"{rounded / size:g} {unit}"


def chip_seconds(value: float) -> str:
    """Return a span of chip time, in a smaller unit where tenths of a second would hide it."""
    return f"{value:.1f} s" if value >= 1 else seconds(value, 2)


def seconds(value: float, digits: int = 4) -> str:
    """Return a time in the unit that suits it."""
    if not abs(value) >= 1e-12:
        return "0"
    rounded = float(f"{value:.{digits}g}")  # This can move it up to the next unit.
    unit, size = time_unit(rounded)
    return f"{rounded / size:.{max(digits, 6)}g} {unit}"


def tally(counts: Mapping[str, int]) -> str:
    """Return counts as "1004 ok, 20 dead"."""
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def counted(count: int, noun: str) -> str:
    """Return "1 population" or "2 populations"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def first_few(names: Iterable[str], most: int) -> str:
    """Return the first `most` names, and how many more there are."""
    names = list(names)
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most:,} more" if len(names) > most else listed


def hardware_id(text: str) -> int | str:
    """Return an id as a number if it is one, written the usual way."""
    is_plain_number = text.isascii() and text.isdigit() and text == str(int(text))
    return int(text) if is_plain_number else str(text)


def now() -> str:
    """Return the time as files record it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def speed_in_words(speedup: float) -> str:
    """Return what it means that a model does not run in real time."""
    factor, way = (speedup, "faster") if speedup > 1 else (1 / speedup, "slower")
    return (
        f"The model runs {factor:,.7g} times {way} than real time: one of its seconds takes "
        f"{seconds(1 / speedup, 3)} on the chip. Its times and rates are given as it states them."
    )


def time_and_calls(chip_time: float, calls: int | None) -> str:
    """Return what a measurement cost, as in "39 s of chip time and 12 calls"."""
    counted = f" and {calls} call{'s' * (calls != 1)}" if calls else ""
    return f"{chip_seconds(chip_time)} of chip time{counted}"
