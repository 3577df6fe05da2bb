"""Running a validation suite, one worker to a board."""

from collections import defaultdict
from dataclasses import dataclass, field

from calib.base.errors import CalibError, DeviceError, require_range
from calib.base.files import PathLike
from calib.base.progress import collecting_warnings, warn
from calib.base.progress_bar import overall_bar
from calib.base.textfile import read_toml
from calib.base.threads import one_blas_thread
from calib.jobs.boards import calibrate, require_match
from calib.jobs.systems import load_system
from calib.jobs.validation import solve_each
from calib.jobs.workers import Runner, dask_workers, local_workers
from calib.probe.opening import GuardedSpec, connect
from calib.probe.session import Session
from calib.solve.solution import most_complete
from calib.store.board import load_board
from calib.validate.score import score_each
from calib.validate.suite import Board, Suite, SuiteCase, parse_suite
from devices.lookup import can_be_isolated, open_options


@dataclass(frozen=True)
class _Chip:
    """One opening of a device, and the seeds that are scored on it."""

    board: Board
    device: GuardedSpec | str
    seeds: tuple[int, ...]


@dataclass
class _Scores:
    values: dict[tuple[str, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    faults: dict[str, CalibError] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@overall_bar()
def validate_suite(
    path: PathLike,
    *,
    device: str | None = None,
    board: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    timeout: float | None = None,
    via: str | None = None,
) -> list[SuiteCase]:
    """Run a suite file. A broken board shows in its own cases, and stops no others.

    Parameters
    ----------
    path : the suite's TOML file
    device, board : run it on this device, in place of those that it names
    jobs : boards to run at once on this machine
    scheduler : the address of a Dask cluster to run them on instead
    timeout : the longest wait for one call to a driver, in seconds
    via : the command that starts the Python in which each driver runs

    Returns
    -------
    A `SuiteCase` for each device, system and method.

    Raises
    ------
    InputError : if the suite, or one of its systems, is malformed

    Examples
    --------
    >>> with open("suite.toml", "w") as file:
    ...     print('devices = ["analog,neurons=100"]', file=file)
    ...     print('systems = ["integrator"]', file=file)
    ...     print('methods = ["identified"]', file=file)
    ...     print("thresholds = { integrator = 0.3 }", file=file)
    >>> [(case.system, case.passed) for case in calib.validate_suite("suite.toml")]
    [('integrator', True)]
    """
    return run_suite(
        parse_suite(read_toml(path), path, device, board), jobs, scheduler, timeout, via
    )


def run_suite(
    suite: Suite, jobs: int, scheduler: str | None, timeout: float | None, via: str | None
) -> list[SuiteCase]:
    """Return a case for each device, system and method."""
    require_range("jobs", jobs, 1, 1024)
    for spec in suite.systems.values():
        load_system(spec)  # A bad system is refused before any chip is touched.
    chips = [chip for entry in suite.boards for chip in _chips(entry, suite.seeds, timeout, via)]
    with dask_workers(scheduler) if scheduler else local_workers(jobs) as run:
        is_parallel = jobs > 1 or scheduler
        groups = _by_physical_board(chips, run) if is_parallel else [[chip] for chip in chips]
        replies = run(_score_group, [(suite, group) for group in groups])
    scores: dict[_Chip, _Scores] = {}
    for group, reply in zip(groups, replies):
        if isinstance(reply, list):
            scores.update(zip(group, reply))
        else:
            lost = DeviceError(f"its worker was lost ({type(reply).__name__}).")
            scores.update(dict.fromkeys(group, _Scores(faults=dict.fromkeys(suite.systems, lost))))
    for message in dict.fromkeys(text for found in scores.values() for text in found.warnings):
        warn(message)
    return [
        _case(suite, entry, system, method, [scores[chip] for chip in chips if chip.board == entry])
        for entry in suite.boards
        for system in suite.systems
        for method in suite.methods
    ]


def _by_physical_board(chips: list[_Chip], run: Runner) -> list[list[_Chip]]:
    """Two specs can name one board, so each is asked its id, one at a time."""
    groups: dict[str, list[_Chip]] = defaultdict(list)
    for chip in chips:
        (reply,) = run(_board_id, [(chip.device,)])
        # Boards that would not say their id might all be the same one.
        groups[reply if isinstance(reply, str) else ""].append(chip)
    return list(groups.values())


def _chips(
    board: Board, seeds: tuple[int, ...], timeout: float | None, via: str | None
) -> list[_Chip]:
    """An emulator that takes a seed is another chip for each; on a board, seeds vary the inputs."""
    # Other people's drivers stay out of this process, so that a crash costs only their own cases.
    is_isolated = timeout is not None or via is not None or can_be_isolated(board.spec)
    try:
        free = open_options(board.spec, via, is_isolated)
    except CalibError:  # It is reported with that board's cases.
        free = []

    def device(seed: int, *options: str) -> GuardedSpec | str:
        spec = board.spec + "".join(f",{name}={seed}" for name in options if name in free)
        return GuardedSpec(spec, timeout, via) if is_isolated else spec

    if "seed" in free and board.file is None:
        return [_Chip(board, device(seed, "seed", "noise_seed"), (seed,)) for seed in seeds]
    return [_Chip(board, device(seeds[0], "noise_seed"), seeds)]


def _case(suite: Suite, board: Board, system: str, method: str, scores: list[_Scores]) -> SuiteCase:
    faults = [found.faults[system] for found in scores if system in found.faults]
    return SuiteCase(
        device=board.label,
        system=system,
        method=method,
        values=tuple(value for found in scores for value in found.values[system, method]),
        threshold=suite.thresholds.get((system, method)),
        errors=tuple(dict.fromkeys(map(str, faults))),
        device_failed=any(isinstance(fault, DeviceError) for fault in faults),
        is_baseline=method != most_complete(suite.methods),
    )


def _board_id(device: GuardedSpec | str) -> str | None:
    try:
        with connect(device) as session:
            return session.info.board_id
    except CalibError:
        return None


def _score_group(suite: Suite, chips: list[_Chip]) -> list[_Scores]:
    # Sums in another order move a spike, and with it every later one; one thread keeps results the
    # same wherever they run.
    with one_blas_thread():
        return [_score_chip(suite, chip) for chip in chips]


def _score_chip(suite: Suite, chip: _Chip) -> _Scores:
    scores = _Scores()
    with collecting_warnings() as messages:
        try:
            with connect(chip.device) as session:
                _score_systems(suite, chip, session, scores)
        except CalibError as error:
            scores.faults = dict.fromkeys(suite.systems, error)
    scores.warnings = [f"{chip.board.label}: {message}" for message in messages]
    return scores


def _score_systems(suite: Suite, chip: _Chip, session: Session, scores: _Scores) -> None:
    file = chip.board.file
    calibration = load_board(file) if file else calibrate(session)
    require_match(file or calibration, calibration, session)
    for name, spec in suite.systems.items():
        try:
            solutions = solve_each(
                load_system(spec), calibration, session, suite.methods, suite.options
            )
            for seed in chip.seeds:
                for result in score_each(solutions, session, seed):
                    scores.values[name, result.method].append(result.nrmse)
        except DeviceError as error:  # Without any weights that it holds, which are large.
            scores.faults[name] = DeviceError(str(error))
        except CalibError as error:
            scores.faults[name] = error
