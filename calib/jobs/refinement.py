"""Refining weights on the chip, and keeping them only if they beat their start there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from calib.base.errors import DeviceError
from calib.base.files import PathLike
from calib.base.progress import stage, warn
from calib.base.text import counted
from calib.jobs.keeping import save_doubtful
from calib.probe.refusals import NetworkRefusedError
from calib.probe.session import Session
from calib.refine.playback import program
from calib.refine.rounds import Refinement, default_budget, longest_run
from calib.solve.correction import Round
from calib.solve.solution import MinorNote, Solution
from calib.solve.solver import SolveOptions, Solver
from calib.validate.prediction import Forecast
from calib.validate.proof import Proven, prove_each
from calib.validate.score import scoring_time

# Both sets of weights run on up to so many inputs. More than one are played only as far as they fit
# in this share of a stated budget, or in as much time again as the default one.
_MOST_INPUTS = 3
_PROOF_SHARE = 0.4


class RefinementError(DeviceError):
    """The device failed during refinement. `solution` holds the best weights found until then."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


@contextmanager
def rescuing(best: Callable[[], Solution | None], out: PathLike | None) -> Iterator[None]:
    """If the device fails, hand over the `best` weights so far, and save them at or by `out`."""
    try:
        yield
    except DeviceError as error:
        if isinstance(error, NetworkRefusedError) or (solution := best()) is None:
            raise
        if out is None:
            raise RefinementError(str(error), solution) from error
        message = f"{error} The best weights so far are in {save_doubtful(out, solution)}."
        raise RefinementError(message, solution) from error


def refine(
    solver: Solver, session: Session, options: SolveOptions, rescue_to: PathLike | None
) -> Solution:
    """Return the refined weights or, if those do worse on fresh inputs, the solver's own."""
    info, forecast = session.info, Forecast(solver)
    start = forecast.unmeasured(solver.solution())
    pair_time = 2 * scoring_time(start)
    if options.budget is None:
        budget = info.scaled(default_budget(session))
        n_inputs = int(np.clip(budget / pair_time, 1, _MOST_INPUTS))
    else:
        budget = options.budget / session.in_real_time(1)
        n_inputs = int(np.clip(_PROOF_SHARE * budget / pair_time, 1, _MOST_INPUTS))
        budget -= n_inputs * pair_time
    refinement = Refinement(solver, session, budget, options.seed)
    if budget < refinement.least_time:
        proof_time = 0 if options.budget is None else n_inputs * pair_time
        least = session.in_real_time(refinement.least_time + pair_time)
        warn(
            f"{session.in_real_time(budget + proof_time):g} s of chip time is too little to "
            f"refine; it takes a budget of {least:.3g} s."
        )
        solution = forecast.identified()
        return replace(solution, usage=program(solution, session))

    def cut_short() -> Solution | None:
        if not refinement.has_played:
            return None
        best = forecast.unmeasured(refinement.best())
        note = f"refinement was cut short after {counted(len(best.rounds), 'round')}."
        return replace(best, notes=(*best.notes, note))

    with rescuing(cut_short, rescue_to):
        refinement.run()
        refined = forecast.unmeasured(refinement.best())
        tried = [start, refined] if any(step.kept for step in refined.rounds) else [start]
        longest = longest_run(solver, start, session.info)
        with stage("Proving the weights"):
            proven = prove_each(tried, session, n_inputs, longest, options.seed)
        solution = _better_of(proven, forecast, refined.rounds, longest)
        return replace(solution, usage=program(solution, session))


def _better_of(
    proven: list[Proven], forecast: Forecast, rounds: tuple[Round, ...], longest: float
) -> Solution:
    """`proven` has the start, and then any refined weights."""
    best = min(proven, key=lambda each: each.nrmse)
    error, good_for = best.nrmse, best.good_for
    if longest < best.solution.system.task.duration and forecast.expected[0] > error:
        error, good_for = forecast.expected  # The chip ran only a part of the task.
    solution = forecast.with_error(replace(best.solution, rounds=rounds), error, good_for)
    if best is not proven[0]:
        return solution
    reason = "no round of refinement helped"
    if len(proven) > 1:
        reason = f"refined ones scored {proven[1].nrmse:.3f} on the chip, against {best.nrmse:.3f}"
    note = MinorNote(f"the {solution.method} weights are kept, since {reason}.")
    return replace(solution, notes=(*solution.notes, note))
