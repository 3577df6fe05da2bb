"""Knobs whose every new setting takes minutes, so that a trim must say how many it will try."""

from calib.base.progress import warn
from devices.data_sheets import DeviceInfo


def has_slow_knobs(info: DeviceInfo) -> bool:
    """Return whether a search must try as few settings as it can."""
    return any(knob.is_slow for knob in info.knobs)


def announce_settings(info: DeviceInfo, most: int) -> None:
    """Say how many settings a search will try, if each is slow."""
    if has_slow_knobs(info):
        warn(
            f"this trim tries at most {most} new settings of the knobs. "
            "On a board, each of them takes minutes.",
            at_once=True,
        )
