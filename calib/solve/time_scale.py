"""Matching a system to a chip that runs far faster or slower than biology."""

from calib.base.errors import InputError
from calib.base.text import seconds
from calib.identify.calibration import Calibration
from calib.systems.base import System
from devices.contract import DeviceInfo

# Within these time scales, a chip runs systems at the speed of their defaults.
_NEAR_BIOLOGY = (0.15, 15)
# A system is refused if its task takes more steps than this on an accelerated chip, or if its
# inputs have more than so many cycles in a step.
_MAX_STEPS = 2**22
_MAX_CYCLES_PER_STEP = 10


def is_far_from_biology(info: DeviceInfo) -> bool:
    """Return whether the defaults of a system must follow this chip's time scale."""
    return not _NEAR_BIOLOGY[0] <= info.scaled(1) <= _NEAR_BIOLOGY[1]


def on_time_scale_of(calibration: Calibration, system: System) -> System:
    """Return `system` with the times that the user left open made to suit the chip."""
    info = calibration.info
    scale = info.scaled(1)
    if is_far_from_biology(info):
        system = system.at_time_scale(scale)
    if not calibration.traits.from_driver:
        return system
    task = system.task
    chip = f'board "{info.board_id}", whose synapses take {seconds(info.nominal_tau, 2)}'
    if scale < 1 and task.duration / info.dt > _MAX_STEPS:
        raise InputError(
            f"{system.name} is far too slow for {chip}: its task would take "
            f"{task.duration / info.dt:.2g} steps. "
            f"This chip runs {1 / scale:,.0f} times faster than "
            "biology, so state the system's rates that much higher and its times that much shorter."
        )
    fastest = max(
        (s.frequency for s in task.signals if s.kind not in ("constant", "kick")), default=0
    )
    if max(fastest, 1 / task.duration) * info.dt > _MAX_CYCLES_PER_STEP:
        raise InputError(
            f"the task of {system.name} is far too fast for {chip} "
            f"and whose step is {seconds(info.dt, 2)}."
        )
    return system
