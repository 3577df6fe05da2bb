"""A Nengo synapse that differs for every neuron."""

from collections.abc import Callable
from typing import Any

import nengo
import numpy as np
from nengo.params import NdarrayParam

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.theory.synapse import stepped_lags


class HeterogeneousSynapse(nengo.synapses.Synapse):
    """For each dimension i, gain_i * exp(-delay_i s) / prod_j (tau_ij s + 1).

    Its cost is linear in the number of dimensions.

    Parameters
    ----------
    time_constants : (n,) or (n, k) in seconds, slowest first; zeros stand for absent poles
    gain, delay : (n,) or one for all. A negative delay is a lead, to first order.
    """

    time_constants = NdarrayParam("time_constants", shape=("*", "*"))
    gain = NdarrayParam("gain", shape=("*",))
    delay = NdarrayParam("delay", shape=("*",))

    def __init__(
        self, time_constants: Any, gain: Any = 1.0, delay: Any = 0.0, **defaults: Any
    ) -> None:
        taus = np.array(time_constants, float, ndmin=1)
        taus = taus.reshape(len(taus), -1)
        gain, delay = (np.broadcast_to(np.asarray(x, float), len(taus)) for x in (gain, delay))
        if not np.isfinite(taus.sum(1) + gain + delay).all() or (taus < 0).any():
            raise InputError(
                "time constants, gains and delays must be finite, and time constants not negative."
            )
        super().__init__(**({"default_size_in": len(taus)} | defaults))
        self.time_constants = taus
        self.gain = gain
        self.delay = delay

    def _delay_steps(self, dt: float) -> Array:
        """Return the delay in steps, less what the stepping of the faster poles already adds."""
        taus = self.time_constants
        surplus = np.where(taus > 0, stepped_lags(taus, dt) - dt - taus, 0)
        return (self.delay - surplus[:, 1:].sum(1)) / dt

    def make_state(
        self, shape_in: tuple, shape_out: tuple, dt: float, dtype: Any = None, y0: Any = 0
    ) -> dict[str, Array]:
        """Return the poles' outputs and the delay line, as if the output had long been `y0`."""
        n, poles = self.time_constants.shape
        if tuple(shape_in) != (n,):
            raise InputError(f"this synapse filters {n} dimensions, not {tuple(shape_in)}.")
        output = np.broadcast_to(0.0 if y0 is None else y0, n)
        start = output / np.where(self.gain == 0, 1, self.gain)
        depth = int(max(self._delay_steps(dt).max(), 0)) + 2
        return {
            "poles": np.tile(start, (poles, 1)),
            "line": np.tile(start, (depth, 1)),
            "head": np.zeros(1),
        }

    def make_step(
        self, shape_in: tuple, shape_out: tuple, dt: float, rng: Any, state: dict[str, Array]
    ) -> Callable[[float, Array], Array]:
        """Return the function that advances the filter by one step."""
        shares = [
            -np.expm1(-dt / np.maximum(tau, 1e-3 * dt))
            for tau in self.time_constants.T
            if tau.any()
        ]
        # A fraction of a step is interpolated between two entries of the delay line.
        delay = self._delay_steps(dt)
        whole = np.maximum(np.floor(delay), 0).astype(int)
        newer_weight = self.gain * (1 - delay + whole)
        older_weight = self.gain * (delay - whole)
        columns = np.arange(len(delay))
        poles, line, head = state["poles"], state["line"], state["head"]

        def step(t: float, signal: Array) -> Array:
            for pole, share in zip(poles, shares):
                pole += share * (signal - pole)
                signal = pole
            head[0] = now = (int(head[0]) + 1) % len(line)
            line[now] = signal
            newer = line[now - whole, columns]
            older = line[now - whole - 1, columns]
            return newer_weight * newer + older_weight * older

        return step
