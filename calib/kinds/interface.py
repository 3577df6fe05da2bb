"""What differs between kinds of chip: how to probe, compare, solve and play."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from calib.base.arrays import Array
from calib.identify.drift.changes import Changes, Floors
from calib.model.calibration import Calibration
from calib.probe.factorized.readouts import Readout
from calib.probe.recheck import Recheck
from calib.probe.session import Session
from calib.probe.trim.gauge import TrimProbe
from calib.solve.solver import S, SolveOptions, Solver, Update
from calib.systems.base import System
from devices.contract import Spikes

# Seconds of chip time for refinement, at biological speed.
USUAL_BUDGET, AMPLE_BUDGET = 10.0, 60.0


@dataclass(frozen=True)
class Kind(Generic[S]):
    """The methods for one kind of chip.

    Attributes
    ----------
    measure : a whole calibration, with a stimulus and an effort
    calibration_seconds : the chip time that it usually takes, at biological speed
    recheck : a short probe of a calibrated chip, with a seed
    trim_probe : makes the probe by which a trim reads the chip
    changes_between : two calibrations of one board
    drift_floors : the smallest changes that count, if they were read through somas or not
    interpolate : a share of the way from one calibration to another
    solver : for a system, by a method
    quick_error : a figure to compare settings by, where solving is too slow for a search
    tunes_thresholds : whether a common shift of the thresholds can make it compute better
    fastest_lags : a mere filter in a system is slowed to this share of the synapses' lag
    refinement_budget : unless chip time is nearly free
    update : weights for a later calibration, keeping what refinement found; None where that
        holds for no other weights
    move : weights that do after shared shifts, (receptors, 3), what they did before; None if they
        must be solved anew
    program : sends weights to the device, and returns what it says that they take
    play : runs weights on each of some channels, (steps, m). Neurons are numbered as in the
        weights, and steps in which the chip settles are counted below 0.
    """

    measure: Callable[[Session, Readout, str, float, np.random.Generator], Calibration]
    calibration_seconds: float
    recheck: Callable[[Session, Calibration, int], Recheck]
    trim_probe: Callable[[Session], TrimProbe]
    changes_between: Callable[[Calibration, Calibration], Changes]
    drift_floors: Callable[[bool], dict[str, Floors]]
    interpolate: Callable[[Calibration, Calibration, float], Calibration]
    solver: Callable[[System, Calibration, str, SolveOptions], Solver]
    quick_error: Callable[[System, Calibration], float] | None
    tunes_thresholds: bool
    fastest_lags: float
    refinement_budget: float
    update: Callable[[S, Calibration | None, Calibration], Update] | None
    move: Callable[[S, Array], Update | None]
    program: Callable[[S, Session], dict[str, Any]]
    play: Callable[[S, Session, Iterable[Array]], Iterator[Spikes]]
