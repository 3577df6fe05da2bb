"""What solving, refinement and the checks ask of either kind of chip."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from calib.base.arrays import Array
from calib.base.errors import require_range
from calib.model.calibration import Calibration
from calib.solve.solution import Solution
from calib.solve.trials import ModelResidual, Trial, TrialRun, Trials
from calib.systems.base import System
from devices.contract import Spikes

S = TypeVar("S", bound=Solution)

# No chip could use a factor beyond these.
_SPEEDUPS = (1e-6, 1e6)


@dataclass(frozen=True)
class SolveOptions:
    """See `calib.solve_weights`. They are checked as they are made, before any chip runs."""

    budget: float | None = None
    seed: int = 0
    force: bool = False
    split: bool | None = None
    lambert: bool = False
    speedup: float | None = None

    def __post_init__(self) -> None:
        require_range("seed", self.seed, 0)
        if self.speedup is not None:
            require_range("speedup", self.speedup, *_SPEEDUPS)


class Decoded(NamedTuple):
    """Targets as `decoders`, (targets, n), times the rates, plus what the host adds.

    `from_host` weighs the host's signals: one matrix, or one for each of their derivatives.
    """

    decoders: Array
    from_host: Array


class Solver(Protocol[S]):
    """A system placed on a calibrated board, by one method."""

    @property
    def system(self) -> System:
        """In the form that suits the board."""

    @property
    def calibration(self) -> Calibration:
        """Of the board."""

    def solution(self) -> S:
        """Return the weights that the calibration alone gives."""

    def require_workable(self) -> None:
        """Refuse weights that fail even on the model that they were made for."""

    def checked(self, solution: S) -> S:
        """Return weights as they are deployed, with their poles, drive, rounding and notes."""

    def binding_limit(self) -> str | None:
        """Return a limit of the chip that solving itself ran into, with its remedy."""

    def for_board(self, calibration: Calibration) -> "Solver":
        """Return the same system and method, solved for another calibration."""

    @property
    def trials(self) -> Trials:
        """The short runs in which these weights are tried."""

    def unrefined(self) -> S:
        """Return the weights that refinement starts from, as "refined" with nothing corrected."""

    def value_estimator(self) -> Decoded:
        """Return decoders (D, n) for the values, and input matrices (k, D, q + d) to add."""

    def learn(self, solution: S, runs: Sequence[tuple[Array, Spikes]]) -> None:
        """Fit the model's neurons again, to each run's channels and spikes."""

    def on_model(self, solution: S, trials: Sequence[Trial]) -> list[TrialRun]:
        """Return the runs that these weights would give if the chip were its model."""

    def adjusted(self, solution: S, residual: ModelResidual) -> S:
        """Return weights near `solution`, whose errors on the model cancel its `residual`."""


class Update(NamedTuple):
    """Weights for a board that has moved, and their solver if the decoders were solved again."""

    solution: Solution
    solver: Solver | None
