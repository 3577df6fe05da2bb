"""How a system's output is scored against its ideal."""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.base.arrays import Array

_KEPT_ROWS, _KEPT_OUTPUTS = 4000, 3


@dataclass(frozen=True, eq=False)
class Result:
    """One scored run. `output` and `ideal` are (steps, p), after the task's lowpass.

    For a chaotic system `nrmse` is over short runs, and `statistics` compares the long one.
    """

    system: str
    method: str
    nrmse: float
    times: Array
    output: Array
    ideal: Array
    statistics: dict[str, float] = field(default_factory=dict)

    def thinned(self) -> "Result":
        """Return the result with no more samples and outputs than a picture shows."""
        rows = slice(None, None, 1 + len(self.times) // _KEPT_ROWS)
        count = self.ideal.shape[1]
        shown = np.linspace(0, count - 1, min(count, _KEPT_OUTPUTS)).astype(int)
        output, ideal = (x[rows][:, shown].astype(np.float32) for x in (self.output, self.ideal))
        return replace(self, times=self.times[rows], output=output, ideal=ideal)


def nrmse(output: Array, ideal: Array) -> float:
    """Return RMS(output - ideal) / RMS(ideal), with no shift, rescaling or trimming."""
    return float(np.linalg.norm(output - ideal) / np.linalg.norm(ideal))
