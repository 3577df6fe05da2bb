"""What a short probe of a calibrated chip gives, for either kind of chip."""

from collections.abc import Callable
from typing import NamedTuple

from calib.base.arrays import Array
from calib.identify.drift.changes import Changes
from calib.model.calibration import Calibration

PARTS = ("synapses", "somas")


class Recheck(NamedTuple):
    """How each neuron has moved, and how to follow that up.

    Attributes
    ----------
    remeasure : takes those of `PARTS` that moved. It returns a new calibration, and the parts that
        it measured again for that.
    shifted : takes shifts, (receptors, 3), that all neurons share. It returns a new calibration
        with those, which later probes are held to.
    is_coarse : whether two probes of one chip differ by more than a loop would tolerate
    """

    changes: Changes
    remeasure: Callable[[list[str]], tuple[Calibration, list[str]]]
    shifted: Callable[[Array], Calibration]
    is_coarse: bool = False
