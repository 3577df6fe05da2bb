"""What `trim --auto` did, in the words and tables that the terminal and the report share."""

import numpy as np

from calib.model.knob_settings import OperatingPoint

KNOB_HEADER = ("knob", "code before", "after", "")
ERROR_HEADER = ("identified weights for", "expected NRMSE before", "after")


def knob_rows(record: OperatingPoint) -> list[tuple[str, ...]]:
    """Return a row for each knob, with the median neuron's codes."""
    return [
        (str(name), str(before), str(after), "at its limit" if is_limiting else "")
        for name, before, after, is_limiting in zip(record.knobs, *record.codes, record.is_limiting)
    ]


def error_rows(record: OperatingPoint) -> list[tuple[str, ...]]:
    """Return a row for each standard system."""
    return [
        (str(system), *(f"{x:.2g}" if np.isfinite(x) else "no weights" for x in errors))
        for system, errors in zip(record.systems, record.errors.T)
    ]


def describe_limits(record: OperatingPoint) -> str:
    """Return which knobs' ranges limit the result."""
    if not record.is_limiting.any():
        return "No knob's range limits the result."
    names = " and ".join(record.knobs[record.is_limiting])
    return f"The range of {names} limits the result: beyond its end, the error would be lower."
