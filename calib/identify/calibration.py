"""What a calibration knows about a board."""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.base.errors import InputError
from calib.base.text import now
from calib.base.version import VERSION
from calib.identify.measurements import Evidence, Recording
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning
from devices.contract import DeviceInfo


@dataclass(frozen=True, eq=False)
class Calibration:
    """One calibration of one board.

    Attributes
    ----------
    info : the device's data sheet at the time
    readout : "current", "voltage", "spikes", or "bench" for recordings made without a driver
    tuning : None for bench recordings that came without tuning curves
    evidence, recordings : what the synapses were fitted to, from a device or the bench
    chip_time : seconds for which the chip was driven
    """

    info: DeviceInfo
    readout: str
    synapses: Synapses
    tuning: Tuning | None = None
    evidence: Evidence | None = None
    recordings: tuple[Recording, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    chip_time: float = 0.0
    date: str = field(default_factory=now)
    tool_version: str = VERSION
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def __post_init__(self) -> None:
        # The ids live with the synapses.
        object.__setattr__(self, "info", replace(self.info, hardware_ids=None))

    def at(self, temperature: float | None) -> "Calibration":
        """Return the calibration with the temperature that a user read, if they give one."""
        if temperature is None:
            return self
        return replace(self, info=replace(self.info, temperature=temperature))


def require_same_board(what: str, made_for: DeviceInfo, readout: str, device: DeviceInfo) -> None:
    """Refuse to use `what`, a file or its description, on a device that it was not made for."""
    if readout == "bench":  # Recordings carry neither a driver's name for the board nor its dt.
        return
    if made_for.board_id != device.board_id:
        raise InputError(
            f'{what} is for board "{made_for.board_id}" but the device is "{device.board_id}"; '
            f"calibrate {device.board_id} or pick its file."
        )
    if made_for.n_neurons != device.n_neurons:
        raise InputError(
            f"{what} is for {made_for.n_neurons} neurons but the device has {device.n_neurons}; "
            "calibrate it into a new board file."
        )
    if not np.isclose(made_for.dt, device.dt, rtol=1e-9, atol=0):
        raise InputError(
            f"{what} is for dt = {made_for.dt:g} s but the device runs at dt = {device.dt:g} s; "
            "set the device's dt, or calibrate it into a new board file."
        )
