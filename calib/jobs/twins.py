"""A board's twin in Nengo."""

from typing import Any

from calib.base.errors import InputError
from calib.identify.calibration import require_usable_on
from calib.identify.model_time import calibration_at
from calib.jobs.boards import BoardLike, as_calibration
from calib.jobs.solve import WeightsLike, as_solution


def twin(board: BoardLike, weights: WeightsLike, label: str | None = None) -> Any:
    """Return a `nengo.Network` that stands in for a board running some weights.

    It has the measured synapses and tuning curves, and `input` and `output` to connect to. From a
    board file, the latest calibration is used.
    """
    from calib.nengo_io.twin import build_twin

    calibration = as_calibration(board)
    solution = as_solution(weights)
    if calibration.info.crossbar is not None:
        raise InputError("a twin in Nengo can be made only of a chip with factorized weights.")
    require_usable_on("the weights file", solution, calibration.info)
    if calibration.traits.from_driver:
        calibration = calibration.in_order(solution.ids)
    return build_twin(calibration_at(calibration, solution.info.speedup), solution, label)
