"""How well a chip computes, as the errors that its model expects of the standard systems."""

from collections.abc import Callable

import numpy as np

from calib.base.errors import CalibError
from calib.base.progress import collecting_warnings
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.solve.solver import SolveOptions
from calib.systems.base import System
from calib.systems.standard import standard_systems
from calib.validate.expected_error import ErrorEstimate

# Slower synapses always help a loop. But calibration takes some 600 time constants, and any change
# of the input takes one. So none slower than this is sought, at biological speed.
SLOWEST_TAU = 0.1


def expected_errors(calibration: Calibration) -> dict[str, float]:
    """Return the expected NRMSE of identified weights; infinite where there can be none."""
    systems = standard_systems(calibration.info.scaled(1))
    return {name: _error(_expected_error, x, calibration) for name, x in systems.items()}


def rough_error(calibration: Calibration) -> float:
    """Return one quick figure to compare settings by.

    It is of the oscillator, which needs both a long memory and a quick response.
    """
    estimate = chip_kind(calibration.info).quick_error or _expected_error
    return _error(estimate, standard_systems(calibration.info.scaled(1))["oscillator"], calibration)


def _expected_error(system: System, calibration: Calibration) -> float:
    solver = chip_kind(calibration.info).solver(system, calibration, "identified", SolveOptions())
    return ErrorEstimate(solver.checked(solver.solution()), calibration).expected()[0]


def _error(
    estimate: Callable[[System, Calibration], float], system: System, calibration: Calibration
) -> float:
    try:
        with collecting_warnings():  # They would be about weights that nobody asked for.
            error = estimate(system, calibration)
    except CalibError:
        return np.inf
    return np.inf if np.isnan(error) else error
