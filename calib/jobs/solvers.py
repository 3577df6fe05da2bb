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
from calib.validate.standard_errors import expected_error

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
        error = self._error_at(natural)
        for speedup in (share * natural for share in _SLOWER):
            if error <= GOOD_NRMSE or not (tried := self._error_at(speedup)) < _BETTER * error:
                break
            best, error = speedup, tried
        return best

    def _error_at(self, speedup: float) -> float:
        try:
            with portion(0.4), collecting_warnings():
                return expected_error(self._at("identified", speedup)[0], self._is_refined)
        except CalibError:  # If no factor serves, solving at the first one says why.
            return float("inf")
