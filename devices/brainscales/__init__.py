"""BrainScaleS-2: an emulator, and a driver for the board. See `docs/vendor-chips.md`."""

from __future__ import annotations

import inspect
from typing import Any

from calib.base.errors import InputError, require_choice
from calib.base.options import bind_options
from devices.brainscales.options import BOARD_BIASES, BOARD_OPTIONS, Options, with_biases

# It is in the working folder, since EBRAINS does not keep the home folder.
_CALIX_FOLDER = "calix-results"


def brainscales(
    target: str = "emulator",
    calibration: str | None = None,
    calix_folder: str | None = None,
    **given: Any,
) -> Any:
    """BrainScaleS-2, emulated by default: 1,000 times faster than biology, with 6-bit weights."""
    require_choice("target", target, ("emulator", "board"))
    if target == "emulator":
        if calibration is not None or calix_folder is not None:
            raise InputError("calibration and calix_folder are options of target=board.")
        from devices.brainscales.chip import BrainScaleSChip

        return BrainScaleSChip(**given)

    from devices.brainscales.board import BrainScaleSBoard

    for name in given:
        if name not in BOARD_OPTIONS:
            raise InputError(f"{name} is an option of the emulator, and not of target=board.")
    given = bind_options('device "brainscales"', Options, given)
    if calibration is not None:
        if given.keys() & {"threshold", "strength"} or given.get("biases", "stock") != "stock":
            raise InputError(
                "calibration=FILE sets all of the chip's biases, so leave out biases, threshold "
                "and strength. Give tau if the file's time constants are not 10 microseconds."
            )
        given["biases"] = "stock"
    options = with_biases(given, BOARD_BIASES)
    return BrainScaleSBoard(options, calibration, calix_folder or _CALIX_FOLDER)


brainscales.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        *list(inspect.signature(brainscales).parameters.values())[:-1],
        *inspect.signature(Options).parameters.values(),
    ]
)
