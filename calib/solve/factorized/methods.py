"""Choosing the design that a method stands for on a given board."""

from calib.model.calibration import Calibration
from calib.solve.design import Design
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.factorized.dynamic_design import DynamicDesign
from calib.solve.factorized.network_design import LeadNetworkDesign, NetworkDesign
from calib.solve.solution import Solution
from calib.systems.base import System


def has_dynamics(calibration: Calibration) -> bool:
    """Return whether the calibration measured how its neurons respond in time."""
    return calibration.tuning is not None and calibration.tuning.dynamics is not None


def make_design(
    system: System,
    calibration: Calibration,
    method: str,
    split: bool | None = None,
    lambert: bool = False,
    like: Solution | None = None,
) -> BaseDesign:
    """Return the design for `method`. "refined" shares that of "identified".

    See `BaseDesign` for the other arguments.
    """
    static = NetworkDesign if system.is_network else Design
    if method in ("nominal", "paper"):
        return static(system, calibration, method == "nominal", split, lambert, like)
    # A loop with a delay has no runs that its state alone settles, and a correction holds only for
    # the kind of decoders that it was found on.
    keeps_static = (
        like is not None
        and like.correction is not None
        and not like.uses_dynamics
        and not like.basis.delay
    )
    is_dynamic = (
        has_dynamics(calibration)
        and system.has_state_derivative
        and not lambert
        and not keeps_static
    )
    dynamic = LeadNetworkDesign if system.is_network else DynamicDesign
    design = (dynamic if is_dynamic else static)(system, calibration, False, split, lambert, like)
    design.method = "identified"
    return design
