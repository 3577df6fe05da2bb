"""Matching a system to a chip that runs far faster or slower than biology."""

from calib.base.errors import InputError
from calib.base.text import seconds
from calib.model.calibration import Calibration
from calib.model.model_time import calibration_at
from calib.systems.base import System
from devices.data_sheets import DeviceInfo

# Within these time scales, a chip runs systems at the speed of their defaults.
_NEAR_BIOLOGY = (0.15, 15)
# A system is too slow if its task takes more steps than this on an accelerated chip, and too fast
# if its inputs have more than so many cycles in a step.
_MAX_STEPS = 2**22
_MAX_CYCLES_PER_STEP = 10
# In the model's seconds, a chip's step must stay within these.
_STEPS = (1e-11, 10)


def is_far_from_biology(info: DeviceInfo) -> bool:
    """Return whether the defaults of a system must follow this chip's time scale."""
    return not _NEAR_BIOLOGY[0] <= info.scaled(1) <= _NEAR_BIOLOGY[1]


def with_defaults_for(info: DeviceInfo, system: System) -> System:
    """Return `system` with the times that the user left open made to suit the chip."""
    return system.at_time_scale(info.scaled(1)) if is_far_from_biology(info) else system


def require_solved_at(made_for: DeviceInfo, speedup: float | None) -> None:
    """Refuse to run weights with this data sheet at another factor than their own."""
    if speedup not in (None, made_for.speedup):
        raise InputError(
            f"these weights were solved for a speedup of {made_for.speedup:g}; "
            f"solve them again for {speedup:g}."
        )


def natural_speedup(calibration: Calibration, system: System) -> float:
    """Return 1 for a system that can run in real time.

    If it cannot, and is stated in biological time, return how much faster than that the chip is.
    """
    info = calibration.info
    natural = float(f"{1 / info.scaled(1):.12g}")
    needs_it = (
        calibration.traits.from_driver
        and _misfit(info, with_defaults_for(info, system)) is not None
        and not (system.stated_rate and system.suits_time_scale(info.scaled(1)))
        and _misfit(info.at_speedup(natural), system) is None
    )
    return natural if needs_it else 1.0


def in_model_time(calibration: Calibration, speedup: float) -> Calibration:
    """Return the calibration in the seconds of a system that runs `speedup` times faster."""
    info = calibration.info
    if speedup != 1 and not _STEPS[0] <= info.dt * speedup <= _STEPS[1]:
        raise InputError(
            f'at a speedup of {speedup:g}, one step of board "{info.board_id}" would stand for '
            f"{seconds(info.dt * speedup, 2)} of the model's time; give a speedup that is nearer "
            f"to {1 / info.scaled(1):g}."
        )
    return calibration_at(calibration, speedup)


def on_time_scale_of(calibration: Calibration, system: System) -> System:
    """Return `system` with its defaults for the chip, if it is not far too slow or fast for it."""
    info = calibration.info
    system = with_defaults_for(info, system)
    if calibration.traits.from_driver and (misfit := _misfit(info, system)):
        raise InputError(misfit)
    return system


def _misfit(info: DeviceInfo, system: System) -> str | None:
    """Return why the system cannot run at this speed, if it cannot."""
    task, scale = system.task, info.scaled(1)
    real = info.at_speedup(1)
    chip = f'board "{info.board_id}", whose synapses take {seconds(real.nominal_tau, 2)}'
    at = "" if info.speedup == 1 else f"at a speedup of {info.speedup:g}, "
    if min(scale, info.speedup) < 1 and task.duration / info.dt > _MAX_STEPS:
        return (
            f"{at}{system.name} is far too slow for {chip}: its task would take "
            f"{task.duration / info.dt:.2g} steps. Shorten it, or give a larger --speedup. "
            f"This chip runs {1 / real.scaled(1):,.6g} times as fast as biology."
        )
    fastest = max(
        (s.frequency for s in task.signals if s.kind not in ("constant", "kick")), default=0
    )
    if max(fastest, 1 / task.duration) * info.dt > _MAX_CYCLES_PER_STEP:
        return (
            f"{at}the task of {system.name} is far too fast for {chip} "
            f"and whose step is {seconds(real.dt, 2)}. A smaller --speedup runs it more slowly."
        )
    return None
