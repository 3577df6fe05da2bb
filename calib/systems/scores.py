"""How a system's output is scored against its ideal."""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.base.arrays import Array, thinning

# Weights are good up to the first NRMSE, and bad above the second.
GOOD_NRMSE = 0.1
BAD_NRMSE = 0.5
# What a picture shows of a run.
_SHOWN_ROWS = 4000
_SHOWN_OUTPUTS = 3


def verdict_on(error: float | None) -> str:
    """Return "good", "caution" or "bad" for an NRMSE. One that is not known calls for caution."""
    if error is None:
        return "caution"
    if error <= GOOD_NRMSE:
        return "good"
    return "caution" if error <= BAD_NRMSE else "bad"


@dataclass(frozen=True, eq=False)
class Result:
    """One scored run. `output` and `ideal` are (steps, p), after the task's lowpass.

    For a chaotic system `nrmse` is over short runs, and `statistics` compares the long one.
    `times` are the system's own, and pass `speedup` times faster than real time.
    """

    system: str
    method: str
    nrmse: float
    times: Array
    output: Array
    ideal: Array
    statistics: dict[str, float] = field(default_factory=dict)
    speedup: float = 1.0

    @property
    def verdict(self) -> str:
        """One of "good", "caution" and "bad"."""
        return verdict_on(self.nrmse)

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
        )


def nrmse(output: Array, ideal: Array) -> float:
    """Return RMS(output - ideal) / RMS(ideal), with no shift, rescaling or trimming."""
    return float(np.linalg.norm(output - ideal) / np.linalg.norm(ideal))
