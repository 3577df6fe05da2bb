"""Scoring methods against each other on one device."""

import os
from collections.abc import Sequence

from calib.base.errors import InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import portion
from calib.base.progress_bar import overall_bar
from calib.jobs.boards import BoardLike, as_calibration, calibrate, require_match
from calib.jobs.solve import solve_with, with_script
from calib.jobs.solvers import Solvers
from calib.jobs.systems import SystemLike, load_system
from calib.model.calibration import Calibration
from calib.probe.opening import DeviceLike, connect
from calib.probe.refusals import with_rows_that_fit
from calib.probe.session import Session
from calib.solve.solution import DEFAULT_METHODS, METHODS, Solution, most_complete
from calib.solve.solver import SolveOptions
from calib.solve.time_scale import require_solved_at
from calib.store.weights import load_weights
from calib.systems.base import System
from calib.systems.scores import Result
from calib.validate.score import score_each
from calib.validate.warnings import warn_of_missing_code, warn_of_temperature


def check_methods(methods: Sequence[str] | None) -> tuple[str, ...]:
    """Return each of `methods` once; the default three if there are none."""
    chosen = (
        (methods,) if isinstance(methods, str) else tuple(dict.fromkeys(methods or DEFAULT_METHODS))
    )
    for method in chosen:
        require_choice("method", method, METHODS)
    return chosen


@overall_bar()
def validate_system(
    system: SystemLike | Solution,
    device: DeviceLike,
    board: BoardLike | None = None,
    *,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    speedup: float | None = None,
    script: SystemLike | None = None,
) -> list[Result]:
    """Solve a system by each method, run its task on a device, and score it against the ideal.

    Parameters
    ----------
    system : a system; or a `Solution` or a weights file, which is scored as it is
    device : a spec, or an open device
    board : the calibration to solve from; without one, the device is calibrated first
    methods : those of `solve_weights`; by default "nominal", "identified" and "refined"
    seed : of the task's inputs, if they are noise
    speedup : as in `solve_weights`
    script : the Python code that weights were solved from. Without it, they are scored on the task
        that their file holds, and code nodes are left out.

    Returns
    -------
    A `Result` for each method. A poor score raises nothing; test its `nrmse` or its `verdict`.

    Raises
    ------
    InputError : if an argument is bad, or the calibration or the weights are of another board
    CheckError : if the most complete method's weights could not work
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> weights = calib.solve_weights("integrator", board)
    >>> (result,) = calib.validate_system(weights, "analog,neurons=100")
    >>> result.nrmse < 0.2
    True
    """
    require_range("seed", seed, 0)
    options = SolveOptions(speedup=speedup)
    if isinstance(system, str | os.PathLike) and str(system).lower().endswith((".h5", ".hdf5")):
        system = load_weights(system)
    if isinstance(system, Solution):
        require_solved_at(system.info, speedup)
        weights = system if script is None else with_script(system, script)
        with connect(device) as session:
            return [score_stored(weights, session, seed)]
    if script is not None:
        raise InputError(
            "--system goes with a weights file, as the script that it was solved from."
        )
    system = load_system(system)
    chosen = check_methods(methods)
    calibration = None if board is None else as_calibration(board)
    with connect(device) as session:
        with portion(0.4 * (calibration is None)):
            calibration = calibration or calibrate(session)
        require_match(board or calibration, calibration, session)
        with portion(0.85):
            solutions = solve_each(system, calibration, session, chosen, options)
        return score_each(solutions, session, seed)


def score_stored(solution: Solution, session: Session, seed: int = 0) -> Result:
    """Score weights that were solved earlier, perhaps on a chip that has changed since."""
    warn_of_missing_code(solution.system)
    return score_each({solution.method: solution}, session, seed)[0]


def solve_each(
    system: System,
    calibration: Calibration,
    session: Session,
    methods: Sequence[str],
    options: SolveOptions,
    rescue_to: PathLike | None = None,
) -> dict[str, Solution]:
    """Solve by each method. A baseline is run even if it is unstable, since that is its score."""
    warn_of_temperature(calibration.info, session.info)
    last = most_complete(methods)

    def attempt() -> dict[str, Solution]:
        board = session.with_present_limits(calibration)
        solvers, solutions = Solvers(system, board, options, last), {}
        for done, method in enumerate(methods):
            with portion(1 / (2 * (len(methods) - done) - 1)):  # Later methods take longer.
                forced = SolveOptions(force=method != last)
                solutions[method] = solve_with(
                    solvers.of(method), method, session, forced, rescue_to
                )
        return solutions

    return with_rows_that_fit(attempt, calibration.info)
