"""What solving, refinement and the checks ask of either kind of chip."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from calib.base.arrays import Array
from calib.model.calibration import Calibration
from calib.solve.solution import Solution
from calib.solve.trials import ModelResidual, Trial, TrialRun, Trials
from calib.systems.base import System
from devices.contract import Spikes


class SolveOptions(NamedTuple):
    """See `calib.solve_weights`."""

    budget: float | None = None
    seed: int = 0
    force: bool = False
    split: bool | None = None
    lambert: bool = False
    speedup: float | None = None


class Decoded(NamedTuple):
    """Targets as `decoders`, (targets, n), times the rates, plus what the host adds.

    `from_host` weighs the host's signals: one matrix, or one for each of their derivatives.
    """

    decoders: Array
    from_host: Array


class Solver(Protocol):
    """A system placed on a calibrated board, by one method.

    Attributes
    ----------
    system : in the form that suits the board
    minor_notes : those of the weights' notes that are for the record, and deserve no warning
    """

    system: System
    calibration: Calibration
    minor_notes: Sequence[str]

    def solution(self) -> Solution:
        """Return the weights that the calibration alone gives."""

    def require_workable(self) -> None:
        """Refuse weights that fail even on the model that they were made for."""

    def checked(self, solution: Solution) -> Solution:
        """Return weights as they are deployed, with their poles, drive, rounding and notes."""

    def binding_limit(self) -> str | None:
        """Return a limit of the chip that solving itself ran into, with its remedy."""

    def for_board(self, calibration: Calibration) -> "Solver":
        """Return the same system and method, solved for another calibration."""

    @property
    def trials(self) -> Trials:
        """The short runs in which these weights are tried."""

    def unrefined(self) -> Solution:
        """Return the weights that refinement starts from, as "refined" with nothing corrected."""

    def value_estimator(self) -> Decoded:
        """Return decoders (D, n) for the values, and input matrices (k, D, q + d) to add."""

    def on_model(self, solution: Solution, trials: Sequence[Trial]) -> list[TrialRun]:
        """Return the runs that these weights would give if the chip were its model."""

    def adjusted(self, solution: Solution, residual: ModelResidual) -> Solution:
        """Return weights near `solution`, whose errors on the model cancel its `residual`."""


@runtime_checkable
class LearnsFromSpikes(Protocol):
    """A `Solver` whose model can be brought closer to the chip, neuron by neuron."""

    def learn(self, solution: Solution, runs: Sequence[tuple[Array, Spikes]]) -> None:
        """Take in a round of runs: the channels at the chip's step, and the spikes."""


class Update(NamedTuple):
    """Weights for a board that has moved, and their solver if the decoders were solved again."""

    solution: Solution
    solver: Solver | None
