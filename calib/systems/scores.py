"""How a system's output is scored against its ideal."""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.base.arrays import Array, thinning
from calib.base.summary import Summarised
from calib.base.text import seconds

# Weights are good up to the first NRMSE, and bad above the second.
GOOD_NRMSE = 0.1
BAD_NRMSE = 0.5
# A run fails if a change of the chip has taken its error above this.
CHANGED_NRMSE = 0.2
VERDICTS = ("good", "caution", "bad")
# What a picture shows of a run.
_SHOWN_ROWS = 4000
_SHOWN_OUTPUTS = 3
# An error grows with time if it is good over at least this first share of a run, and if its RMS in
# the last third is this many times that in the first.
_LEAST_GOOD_SHARE = 0.02
_GROWTH = 1.5


def verdict_on(error: float | None) -> str:
    """Return "good", "caution" or "bad" for an NRMSE. One that is not known calls for caution."""
    if error is None:
        return "caution"
    if error <= GOOD_NRMSE:
        return "good"
    return "caution" if error <= BAD_NRMSE else "bad"


def worst_of(*verdicts: str) -> str:
    """Return the worst of some verdicts."""
    return max(verdicts, key=VERDICTS.index)


def fails(error: float | None, limit: float | None) -> bool:
    """Return whether an NRMSE is not within a stated limit or, if there is none, is bad."""
    if limit is None:
        return verdict_on(error) == "bad"
    return error is None or not error <= limit


@dataclass(frozen=True, eq=False)
class Raster:
    """The spikes of a sample of the neurons: their `times`, and their `rows` in a picture."""

    times: Array
    rows: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result(Summarised):
    """One scored run. `output` and `ideal` are (steps, p), after the task's lowpass.

    For a chaotic system `nrmse` is over short runs, and `statistics` compares the long one.
    `times` are the system's own, and pass `speedup` times faster than real time.
    `good_for` is the time for which the run was good, if its error then grew beyond that.
    `labels` name the outputs.
    """

    system: str
    method: str
    nrmse: float
    times: Array
    output: Array
    ideal: Array
    statistics: dict[str, float] = field(default_factory=dict)
    speedup: float = 1.0
    good_for: float | None = None
    raster: Raster | None = None
    labels: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        """One of "good", "caution" and "bad"."""
        return verdict_on(self.nrmse)

    def summary(self) -> dict[str, str]:
        return {
            "run": f"{self.system}, {self.method}, for {seconds(self.times[-1], 3)}",
            "verdict": f"{self.verdict}, NRMSE {self.nrmse:.3f}{describe_good_for(self.good_for)}",
        }

    def thinned(self) -> "Result":
        """Return the result with no more samples and outputs than a picture shows."""
        rows = thinning(len(self.times), _SHOWN_ROWS)
        n_outputs = self.ideal.shape[1]
        columns = np.linspace(0, n_outputs - 1, min(n_outputs, _SHOWN_OUTPUTS)).astype(int)
        return replace(
            self,
            times=self.times[rows],
            output=self.output[rows][:, columns].astype(np.float32),
            ideal=self.ideal[rows][:, columns].astype(np.float32),
            labels=tuple(self.labels[i] if self.labels else f"output {i + 1}" for i in columns),
        )


def nrmse(output: Array, ideal: Array) -> float:
    """Return RMS(output - ideal) / RMS(ideal), with no shift, rescaling or trimming."""
    return float(np.linalg.norm(output - ideal) / np.linalg.norm(ideal))


def good_duration(squared_errors: Array, error: float, dt: float) -> float | None:
    """Return the time up to which a run is good, if its error grows beyond that; else None.

    `squared_errors` is (steps,), in any unit, and `error` is the whole run's NRMSE.
    """
    first, _, last = (part.sum() for part in np.array_split(squared_errors, 3))
    if not GOOD_NRMSE < error < np.inf or not last > _GROWTH**2 * first:
        return None
    so_far = np.cumsum(squared_errors) / np.arange(1, len(squared_errors) + 1)
    is_good = so_far <= so_far[-1] * (GOOD_NRMSE / error) ** 2
    steps = np.flatnonzero(is_good).max(initial=-1) + 1
    return float(steps * dt) if steps > _LEAST_GOOD_SHARE * len(so_far) else None


def describe_good_for(duration: float | None) -> str:
    """Return a clause on how long an error that grows stays good; nothing if it does not grow."""
    return f", but good for the first {seconds(duration, 2)}" if duration else ""
