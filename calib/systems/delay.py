"""The delay line, which knows the pure delay that it stands for."""

from typing import Any

import numpy as np

from calib.base.arrays import Array
from calib.systems.linear import LinearSystem


class DelaySystem(LinearSystem):
    """A Pade approximant of delays of `delays` seconds, one for each output.

    With `exact`, it is scored against the delayed input itself and not against the approximant.
    """

    def __init__(self, delays: Any, exact: bool, **linear: Any) -> None:
        super().__init__(**linear)
        self.delays = np.array(delays, float)
        self.exact = exact

    def pure_response(self, s: Array) -> Array:
        """Return (..., p, 1), the transfer function of the true delays."""
        return np.exp(-np.asarray(s)[..., None, None] * self.delays[:, None])

    def ideal(self, states: Array, inputs: Array, dt: float) -> Array:
        if not self.exact:
            return super().ideal(states, inputs, dt)
        # Inputs stand at the middle of each step, and outputs at its end.
        middles = (np.arange(len(inputs)) + 0.5) * dt
        return np.interp(middles[:, None] + dt / 2 - self.delays, middles, inputs[:, 0], left=0)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "kind": "delay",
            "lags": self.delays.tolist(),
            "exact": self.exact,
        }
