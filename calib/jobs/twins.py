"""A board's twin in Nengo."""

from typing import Any

from calib.base.errors import InputError
from calib.jobs.boards import BoardLike, as_calibration
from calib.jobs.solve import WeightsLike, as_solution
from calib.model.calibration import require_usable_on
from calib.solve.factorized.solution import FactorizedSolution


def twin(board: BoardLike, weights: WeightsLike, label: str | None = None) -> Any:
    """Build a Nengo network that stands in for a board running some weights.

    Parameters
    ----------
    board : a calibration, or a board file for its latest
    weights : a `Solution`, or a weights file
    label : of the network

    Returns
    -------
    A `nengo.Network` with the measured synapses and tuning curves. Connect to its `input`, and from
    its `output`.

    Raises
    ------
    InputError : if the board is a crossbar, or the weights are for another board

    Examples
    --------
    >>> import nengo
    >>> board = calib.calibrate("analog,neurons=100")
    >>> weights = calib.solve_weights("integrator", board)
    >>> with nengo.Network():
    ...     chip = calib.twin(board, weights)
    ...     feed = nengo.Connection(nengo.Node(0.5), chip.input, synapse=None)
    ...     probe = nengo.Probe(chip.output, synapse=0.01)
    >>> probe.size_in
    1
    """
    from calib.nengo_io.twin import build_twin

    calibration = as_calibration(board)
    solution = as_solution(weights)
    if not isinstance(solution, FactorizedSolution):
        raise InputError("a twin in Nengo can be made only of a chip with factorized weights.")
    require_usable_on("the weights file", solution, calibration.info)
    return build_twin(solution.aligned(calibration), solution, label)
