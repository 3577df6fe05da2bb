"""What the user says about a recording."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice, require_range
from calib.readers.table import Table

MIN_SAMPLES = 8


@dataclass(frozen=True)
class ReadOptions:
    """How to read a recording. Whatever is None is worked out.

    A column is given by its header, or by its position from 1. `steps` are (time, level), and
    `impulses` are (time, area).
    """

    time: str | int | None = None
    input: str | int | None = None
    outputs: tuple[str | int, ...] = ()
    dt: float | None = None
    time_unit: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    window: tuple[float, float] | None = None
    steps: tuple[tuple[float, float], ...] = ()
    impulses: tuple[tuple[float, float], ...] = ()
    period: float | None = None
    stimulus: Table | None = None
    input_shape: str | None = None
    spikes: bool = False

    def __post_init__(self) -> None:
        stated = (self.input, self.steps or None, self.impulses or None, self.stimulus)
        if sum(way is not None for way in stated) > 1:
            raise InputError("give only one of --input, --stimulus, --step-at and --impulses-at.")
        for time in (*(time for time, _ in self.events), *(self.window or ())):
            require_range("a time", time, -1e12, 1e12)
        for _, size in self.events:
            require_range("the size of a step or an impulse", size, -1e30, 1e30)
        if self.events and not any(size for _, size in self.events):
            raise InputError("every step or impulse has the size 0.")
        if self.window is not None and (len(self.window) != 2 or self.window[0] >= self.window[1]):
            raise InputError("the window must be two times, T0,T1, with T0 before T1.")
        if self.input_shape is not None:
            require_choice("--input-shape", self.input_shape, ("held", "smooth"))
        if self.period is not None:
            require_range("the period", self.period, 1e-15, 1e12)
            if not self.events:
                raise InputError(
                    "--period repeats --step-at, --steps-at or --impulses-at; give one."
                )
            if np.ptp([time for time, _ in self.events]) >= self.period:
                raise InputError("with --period, list only the steps or impulses of one period.")

    @property
    def events(self) -> tuple[tuple[float, float], ...]:
        """The steps or the impulses, whichever were given."""
        return self.steps or self.impulses

    @property
    def states_input(self) -> bool:
        """Whether the input is given apart from the recording."""
        return bool(self.events) or self.stimulus is not None

    def in_window(self, times: Array) -> Array:
        """Return True for the times that are to be used."""
        start, end = self.window or (-np.inf, np.inf)
        return (times >= start) & (times <= end)
