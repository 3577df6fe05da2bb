"""BrainScaleS-2: an emulator, and a driver for the board. See `docs/vendor-chips.md`."""

from __future__ import annotations

import inspect
from typing import Any

from calib.base.errors import InputError, require_choice
from calib.base.options import bind_options
from devices.brainscales.options import BOARD_OPTIONS, Options, with_biases


def brainscales(target: str = "emulator", calibration: str | None = None, **given: Any) -> Any:
    """BrainScaleS-2, emulated by default: 1,000 times faster than biology, with 6-bit weights."""
    require_choice("target", target, ("emulator", "board"))
    if target == "emulator":
        if calibration is not None:
            raise InputError("calibration is an option of target=board.")
        from devices.brainscales.chip import BrainScaleSChip

        return BrainScaleSChip(**given)

    from devices.brainscales.board import BrainScaleSBoard

    for name in given:
        if name not in BOARD_OPTIONS:
            raise InputError(f"{name} is an option of the emulator, and not of target=board.")
    options = with_biases(bind_options('device "brainscales"', Options, given))
    return BrainScaleSBoard(options, calibration)


brainscales.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        *list(inspect.signature(brainscales).parameters.values())[:-1],
        *inspect.signature(Options).parameters.values(),
    ]
)
