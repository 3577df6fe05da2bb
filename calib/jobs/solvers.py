"""The solvers of one job, and the speed at which they all run its system."""

from functools import cached_property

from calib.base.errors import CalibError
from calib.base.progress import collecting_warnings, portion, stage, warn
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.solve.solution import start_of
from calib.solve.solver import SolveOptions, Solver
from calib.solve.time_scale import in_model_time, natural_speedup
from calib.systems.base import System
from calib.systems.scores import GOOD_NRMSE
from calib.validate.expected_error import ErrorEstimate, Source

# An accelerated chip's own factor is tried at these shares in turn, for as long as each lowers the
# expected error to this share. A slower run has more spikes in each of the model's seconds.
_SLOWER = (0.4, 0.2, 0.1)
_BETTER = 0.85


class Solvers:
    """Makes the solver for each method once. "refined" starts from that of "identified".

    The speed is chosen for the `judged` method.
    """

    def __init__(
        self,
        system: System,
        calibration: Calibration,
        options: SolveOptions,
        judged: str = "identified",
    ) -> None:
        self._is_refined = judged == "refined"
        self._system, self._calibration, self._options = system, calibration, options
        self._made: dict[tuple[str, float], tuple[Solver, list[str]]] = {}

    def of(self, method: str) -> Solver:
        """Return the solver for a method."""
        with stage(f"Solving {start_of(method)}", 0.4 if method == "refined" else 0.7):
            solver, unsaid = self._at(start_of(method), self._speedup)
        while unsaid:
            warn(unsaid.pop(0))
        return solver

    def _at(self, method: str, speedup: float) -> tuple[Solver, list[str]]:
        """Return a solver, and its warnings. Those of a speed that is not chosen go unsaid."""
        if (method, speedup) not in self._made:
            calibration = in_model_time(self._calibration, speedup)
            solve = chip_kind(calibration.info).solver
            try:
                with collecting_warnings() as unsaid:
                    solver = solve(self._system, calibration, method, self._options)
            except CalibError:  # They may tell why it failed.
                for warning in unsaid:
                    warn(warning)
                raise
            self._made[method, speedup] = solver, unsaid
        return self._made[method, speedup]

    @cached_property
    def _speedup(self) -> float:
        """That of the options, or else the one with the least expected error."""
        if self._options.speedup is not None:
            return self._options.speedup
        best = natural = natural_speedup(self._calibration, self._system)
        if natural <= 1:
            return natural
        error, may_gain = self._outlook_at(natural)
        for speedup in (share * natural for share in _SLOWER):
            if error <= GOOD_NRMSE or not may_gain:
                break
            tried, may_gain = self._outlook_at(speedup)
            if not tried < _BETTER * error:
                break
            best, error = speedup, tried
        return best

    def _outlook_at(self, speedup: float) -> tuple[float, bool]:
        """Return the expected error at a speed, and whether a slower run could be better.

        A slower run has less ripple, and quicker synapses in the model's time. But its loops must
        remember for longer, so all other errors grow.
        """
        try:
            with portion(0.4), collecting_warnings():
                solver = self._at("identified", speedup)[0]
                solution = solver.checked(solver.solution())
                estimate = ErrorEstimate(solution, solver.calibration)
                # Refinement would leave only the spike noise.
                error = estimate.nrmse(
                    {Source.SPIKE_NOISE} if self._is_refined else estimate.sources
                )
        except CalibError:  # If no factor serves, solving at the first one says why.
            return float("inf"), True
        relieved = estimate.of_speed**2
        if solver.system.bandwidth * solution.basis.time_unit > 1:  # It outruns the synapses.
            relieved += estimate.nrmse(()) ** 2
        return error, error**2 - relieved < (_BETTER * error) ** 2
