"""Solving weights."""

from contextlib import nullcontext
from dataclasses import replace

from calib.base.errors import CheckError, InputError, require_choice, require_range
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.base.progress_bar import overall_bar
from calib.jobs.boards import BoardLike, as_calibration, at_temperature, require_match
from calib.jobs.keeping import FailedWeights, holds_usable_weights
from calib.jobs.refinement import refine, rescuing
from calib.jobs.solvers import Solvers
from calib.jobs.systems import SystemLike, load_system
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.probe.opening import DeviceLike, connect
from calib.probe.refusals import with_rows_that_fit
from calib.probe.session import Session
from calib.refine.playback import program
from calib.solve.solution import METHODS, LimitNote, MinorNote, Solution
from calib.solve.solver import SolveOptions, Solver
from calib.solve.time_scale import with_defaults_for
from calib.store.destinations import check_destination
from calib.store.weights import load_weights, save_weights
from calib.systems.base import System
from calib.systems.scores import fails
from calib.validate.poor_settings import poor_setting
from calib.validate.prediction import Forecast
from calib.validate.score import score
from calib.validate.warnings import warn_of_temperature, warn_of_verdict

WeightsLike = Solution | PathLike


_MAX_BUDGET = 3600


@overall_bar()
def solve_weights(
    system: SystemLike,
    board: BoardLike,
    out: PathLike | None = None,
    *,
    method: str | None = None,
    device: DeviceLike | None = None,
    budget: float | None = None,
    seed: int = 0,
    force: bool = False,
    split: bool | None = None,
    lambert: bool = False,
    temperature: float | None = None,
    scored: bool = False,
    speedup: float | None = None,
    max_nrmse: float | None = None,
) -> Solution:
    """Solve weights that make a calibrated board realise a system.

    Parameters
    ----------
    system : a built-in with options, a file, or a system object
    board : a calibration, or a board file for its latest
    out : a weights file to write
    method : "nominal", "paper", "identified" (the default) or "refined" (the default with a device)
    device : a spec or an open device, to refine or score the weights on
    budget : the seconds of chip time that refinement may use, with the runs that compare its
        weights with their start. By default its rounds take 10 at biological speed, and those
        runs are added. They take 60 on a crossbar, and where chip time is nearly free.
    seed : of refinement's inputs
    force : return weights that would make a stable system unstable, and let weights that fail
        replace `out`, instead of a `CheckError`
    split : use several populations, or one; by default whichever is more accurate
    lambert : map a linear system by Lambert W, for a chip with a long transport delay
    temperature : interpolate between the board file's calibrations, in degrees Celsius
    scored : also score the weights on the device, so that their verdict rests on that
    speedup : run the system so many times faster than real time. By default it runs in real time
        if it can, and otherwise by the factor with the least expected error.
    max_nrmse : weights fail above this error; by default if they are bad

    Returns
    -------
    The `Solution`, with its `verdict` and its `expected_nrmse`. Poor weights also give a warning.
    If refinement did not help, its `method` is "identified".

    Raises
    ------
    InputError : if an argument is bad, or the calibration is of another board
    CheckError : if the weights could not work; or if they fail, and `out` holds usable ones. They
        then go to NAME.failed.h5, and are the error's `output`.
    DeviceError : if the driver fails. Once refinement has begun, the error has the best weights so
        far as `solution`.

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> weights = calib.solve_weights("integrator", board, "weights.h5")
    >>> weights.method, weights.expected_nrmse < 0.2
    ('identified', True)
    """
    method = method or ("identified" if device is None else "refined")
    require_choice("method", method, METHODS)
    options = SolveOptions(budget, seed, force, split, lambert, speedup)
    require_range("max_nrmse", max_nrmse or 0, 0)
    if method == "refined" and device is None:
        raise InputError("the refined method runs the chip; name it with --device.")
    system = load_system(system)
    calibration = (
        as_calibration(board) if temperature is None else at_temperature(board, temperature)
    )
    if out is not None:
        check_destination(out, "weights")
    if budget is not None:
        require_range("budget", budget, 0, max(calibration.info.scaled(_MAX_BUDGET), _MAX_BUDGET))
    if scored and device is None:
        raise InputError("scoring runs the chip; name it with --device.")

    with nullcontext() if device is None else connect(device) as session:
        if session is not None:
            require_match(board, calibration, session)
            warn_of_temperature(calibration.info, session.info)
        solution = solve_by(method, system, calibration, session, options, rescue_to=out)
        if session is not None and (scored or solution.is_interpolated):
            with rescuing(lambda: solution, out):
                result = score(solution, session, seed).result
            solution = replace(solution, results=(result.thinned(),))
    warn_of_verdict(solution)
    if out is not None:
        if fails(solution.nrmse, max_nrmse) and not force and holds_usable_weights(out):
            raise FailedWeights.of(solution, max_nrmse, out, solution)
        save_weights(out, solution)
    return solution


def solve_by(
    method: str,
    system: System,
    calibration: Calibration,
    session: Session | None,
    options: SolveOptions,
    rescue_to: PathLike | None = None,
) -> Solution:
    """Return weights by one method. If the device fails meanwhile, the best go to `rescue_to`."""

    def attempt() -> Solution:
        board = calibration if session is None else session.with_present_limits(calibration)
        solver = Solvers(system, board, options, method).of(method)
        return solve_with(solver, method, session, options, rescue_to)

    return with_rows_that_fit(attempt, calibration.info)


def solve_with(
    solver: Solver,
    method: str,
    session: Session | None,
    options: SolveOptions,
    rescue_to: PathLike | None,
) -> Solution:
    """Return a solver's weights, refined if that is the method."""
    if not options.force:  # Weights that cannot work are refused before they cost chip time.
        _require_workable(solver)
    if session is not None and method == "refined":
        with session.in_time_of(solver.calibration.info):
            solution = refine(solver, session, options, rescue_to)
    else:
        solution = Forecast(solver).identified()
        if session is not None:
            solution = replace(solution, usage=program(solution, session))
    for note in solution.notes:
        # The limits of drive and bits are already counted in the expected error.
        is_harmless = isinstance(note, LimitNote) and solution.verdict == "good"
        if not (is_harmless or isinstance(note, MinorNote)):
            warn(note)
    return solution


def _require_workable(solver: Solver) -> None:
    try:
        solver.require_workable()
    except CheckError as error:
        if setting := poor_setting(solver.calibration):
            raise CheckError(f"{error} Likely cause: {setting}.") from error
        raise


def as_solution(weights: WeightsLike) -> Solution:
    """Return `weights` itself, or the solution in that file."""
    return weights if isinstance(weights, Solution) else load_weights(weights)


def with_script(solution: Solution, script: SystemLike) -> Solution:
    """Return weights from a file with the Python code that they were solved from."""
    stored, lag = solution.system, solution.basis.time_unit

    def on_chip(system: System) -> System:
        system = with_defaults_for(solution.info, system)
        system = system.for_chip(stored.dt or 0.0, stored.chip_lag or lag)
        return system.no_faster_than(chip_kind(solution.info).fastest_lags * lag)

    def shape(system: System) -> tuple:
        return system.subspaces, system.n_inputs, system.n_outputs

    system = on_chip(given := load_system(script))
    if system.n_outputs < stored.n_outputs:  # The weights may be a Simulator's.
        system = on_chip(given.as_simulated())
    if shape(system) != shape(stored):
        raise InputError(
            f"{system.name} is not the system that these weights are for; solve it anew."
        )
    return replace(solution, system=system)
