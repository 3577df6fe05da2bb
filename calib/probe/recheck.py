"""What a short probe of a calibrated chip gives, for either kind of chip."""

from collections.abc import Callable
from typing import NamedTuple

from calib.identify.calibration import Calibration
from calib.identify.drift.changes import Changes

PARTS = ("synapses", "somas")


class Recheck(NamedTuple):
    """How each neuron has moved, and how to follow that up.

    `remeasure` takes those of `PARTS` that moved. It returns a new calibration, and the parts that
    it measured again for that.
    """

    changes: Changes
    remeasure: Callable[[list[str]], tuple[Calibration, list[str]]]
