"""Numbers and names as people read them."""

from collections.abc import Mapping


def seconds(value: float, digits: int = 4) -> str:
    """Return a time in the unit that suits it."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if abs(value) >= size:
            return f"{float(f'{value / size:.{digits}g}'):g} {unit}"
    return "0"


def tally(counts: Mapping[str, int]) -> str:
    """Return counts as "1004 ok, 20 dead"."""
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def hardware_id(text: str) -> int | str:
    """Return an id as a number if it is one, written the usual way."""
    return int(text) if text.isascii() and text.isdigit() and text == str(int(text)) else str(text)
