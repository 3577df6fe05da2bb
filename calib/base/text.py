"""Numbers and names as people read them."""

from collections.abc import Mapping
from datetime import UTC, datetime


def time_unit(value: float) -> tuple[str, float]:
    """Return the unit that suits a time, and its size in seconds."""
    units = (("s", 1.0), ("ms", 1e-3), ("us", 1e-6))
    return next(((unit, size) for unit, size in units if abs(value) >= size), ("ns", 1e-9))


def seconds(value: float, digits: int = 4) -> str:
    """Return a time in the unit that suits it."""
    unit, size = time_unit(value)
    return f"{float(f'{value / size:.{digits}g}'):g} {unit}" if abs(value) >= 1e-12 else "0"


def tally(counts: Mapping[str, int]) -> str:
    """Return counts as "1004 ok, 20 dead"."""
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def hardware_id(text: str) -> int | str:
    """Return an id as a number if it is one, written the usual way."""
    return int(text) if text.isascii() and text.isdigit() and text == str(int(text)) else str(text)


def now() -> str:
    """Return the time as files record it."""
    return datetime.now(UTC).isoformat(timespec="seconds")
