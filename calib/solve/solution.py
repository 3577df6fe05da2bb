"""Weights for one system on one board, with all that is needed to run them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

from calib.base.arrays import Array
from calib.base.summary import Summarised
from calib.base.text import now
from calib.base.version import VERSION
from calib.model.calibration import Calibration
from calib.model.configuration import Configuration
from calib.model.knob_settings import KnobSettings
from calib.model.model_time import calibration_at
from calib.solve.basis import ChannelBasis
from calib.solve.correction import Round
from calib.solve.layout import Layout
from calib.solve.modelled_chip import ModelledChip
from calib.solve.program import Program
from calib.systems.base import System
from calib.systems.ideal import TaskIdeal
from calib.systems.scores import Result, describe_good_for, verdict_on
from devices.data_sheets import DeviceInfo

# From the least complete to the most. All but the paper's are run by default.
METHODS = ("nominal", "paper", "identified", "refined")
DEFAULT_METHODS = ("nominal", "identified", "refined")


def start_of(method: str) -> str:
    """Return the method that is solved from the calibration: refinement starts from another."""
    return "identified" if method == "refined" else method


def most_complete(methods: Iterable[str]) -> str:
    """Return the method that knows most of the chip; the others are baselines for it."""
    return max(methods, key=METHODS.index)


class LimitNote(str):
    """A note on what the device's drive or bits cost. Good weights need no warning of it."""


class MinorNote(str):
    """A note that is for the record, and deserves no warning."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """What was foreseen before deploying.

    Attributes
    ----------
    poles : of the closed loop, in 1/s, least stable first
    peak_drive : the largest drive that the system's task needs
    rounding_loss : the change in drive from rounding to the device's bits, as a share
    nrmse : the error that is expected on the system's task, if it can be estimated
    diagnosis : the likeliest cause of a large error, and its remedy
    good_for : the seconds for which the weights stay good, if their error grows beyond that
    """

    poles: Array
    peak_drive: float
    rounding_loss: float
    nrmse: float | None = None
    diagnosis: str = ""
    good_for: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(Summarised, ABC):
    """What a weights file holds. Each kind of chip adds the `weights` that it is programmed with.

    Attributes
    ----------
    info, ids, readout, calibration_id : the board and the calibration that it was made for
    is_interpolated : whether that is for a temperature at which the board was not measured
    knob_settings, configuration : the calibration's, which are applied whenever the weights run
    input_matrices : (k + 1, m, q + d): the channels get input_matrices[j] @ (derivative j of the
        inputs, then of a forcing on dx/dt)
    output_decoders : (p, n); the output is output_decoders @ spikes / dt + feedthrough @ u
    state_decoders : (d, n), likewise for the state
    rounds : of refinement
    usage : what the device said that the weights take, if they were solved with one
    results : how these weights and their baselines scored, if they were scored when they were made
    notes : warnings about these weights
    task_inputs : (steps, inputs) at the board's step, if they came from code that a file cannot
        keep
    task_ideal : what a perfect chip makes of those
    modelled : the chip that they are right for. Older files and bench recordings have none.
    lost_share : of the spikes that the readout dropped at random during the calibration
    """

    system: System
    method: str
    info: DeviceInfo
    ids: Array
    readout: str
    calibration_id: str
    input_matrices: Array
    output_decoders: Array
    feedthrough: Array
    state_decoders: Array
    layout: Layout
    basis: ChannelBasis
    rounds: tuple[Round, ...] = ()
    prediction: Prediction | None = None
    usage: dict[str, Any] = field(default_factory=dict)
    results: tuple[Result, ...] = ()
    notes: tuple[str, ...] = ()
    date: str = field(default_factory=now)
    tool_version: str = VERSION
    task_inputs: Array | None = None
    knob_settings: KnobSettings | None = None
    lost_share: float = 0.0
    is_interpolated: bool = False
    task_ideal: TaskIdeal | None = None
    modelled: ModelledChip | None = None
    configuration: Configuration | None = None

    def summary(self) -> dict[str, str]:
        facts = {
            "weights": f"{self.method}, for {self.system.name}",
            "board": self.info.board_id,
            "size": f"{self.layout.used.sum():,} neurons, {self.program.describe_size()}",
            "verdict": f"{self.verdict}, {self.describe_error()}",
        }
        if self.verdict != "good" and self.prediction and self.prediction.diagnosis:
            facts["likely cause"] = self.prediction.diagnosis
        return facts if self.info.speedup == 1 else facts | {"speedup": f"{self.info.speedup:g}"}

    @property
    @abstractmethod
    def program(self) -> Program:
        """What the chip is programmed with, whichever kind it is."""

    @abstractmethod
    def with_faster_program(self, factor: float) -> Self:
        """Return it with its `program` restated for a chip that is `factor` times faster."""

    @property
    def expected_nrmse(self) -> float | None:
        """The error that these weights are likely to score on their task, if it is known."""
        return None if self.prediction is None else self.prediction.nrmse

    @property
    def scored_nrmse(self) -> float | None:
        """The error that these weights scored on the device when they were made, if they did."""
        return next((r.nrmse for r in self.results if r.method == self.method), None)

    @property
    def nrmse(self) -> float | None:
        """The best that is known of their error: scored, or else expected."""
        return self.expected_nrmse if self.scored_nrmse is None else self.scored_nrmse

    @property
    def good_for(self) -> float | None:
        """The seconds of their task for which they stay good, if their error grows beyond that."""
        scored = next((r for r in self.results if r.method == self.method), None)
        if scored is not None:
            return scored.good_for
        return None if self.prediction is None else self.prediction.good_for

    @property
    def verdict(self) -> str:
        """One of "good", "caution" and "bad", by `nrmse`."""
        verdict = verdict_on(self.nrmse)
        # An estimate cannot vouch for a calibration that is itself in doubt. Only a score can.
        needs_score = self.is_interpolated or self.lost_share > 0 or self.lacks_check
        if verdict == "good" and needs_score and self.scored_nrmse is None:
            return "caution"
        return verdict

    @property
    def lacks_check(self) -> bool:
        """Whether they are for a crossbar whose model was never checked on a network."""
        return False

    def aligned(self, calibration: Calibration) -> Calibration:
        """Return a calibration of their board in their own seconds, and their order of neurons."""
        if calibration.traits.from_driver:
            calibration = calibration.in_order(self.ids)
        return calibration_at(calibration, self.info.speedup)

    def describe_error(self) -> str:
        """Return `nrmse` in words that say how it is known."""
        if self.nrmse is None:
            return "the error cannot be estimated without a run"
        good_for = describe_good_for(self.good_for)
        if self.scored_nrmse is not None:
            return f"NRMSE {self.nrmse:.3f} on the device{good_for}"
        condition = " if the interpolation holds" if self.is_interpolated else ""
        return f"an NRMSE of about {self.nrmse:.2g} is expected{condition}{good_for}"


def origin_of(calibration: Calibration) -> dict[str, Any]:
    """Return the fields of a `Solution` that say what it was made for."""
    return {
        "info": calibration.info,
        "ids": calibration.ids,
        "readout": calibration.readout,
        "calibration_id": calibration.id,
        "is_interpolated": calibration.is_interpolated,
        "knob_settings": calibration.knob_settings,
        "configuration": calibration.configuration,
        "lost_share": calibration.lost_share,
    }
