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
    """For each dimension i, gain_i * exp(-delay_i s) / prod_j (tau_ij s + 1), at a cost linear in
    i.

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
        self.time_constants, self.gain, self.delay = taus, gain, delay

    def _lateness(self, dt: float) -> Array:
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
        start = np.broadcast_to(0.0 if y0 is None else y0, n) / np.where(
            self.gain == 0, 1, self.gain
        )
        depth = int(max(self._lateness(dt).max(), 0)) + 2
        return {
            "poles": np.tile(start, (poles, 1)),
            "line": np.tile(start, (depth, 1)),
            "head": np.zeros(1),
        }

    def make_step(
        self, shape_in: tuple, shape_out: tuple, dt: float, rng: Any, state: dict[str, Array]
    ) -> Callable[[float, Array], Array]:
        """Return the function that advances the filter by one step."""
        taus, late = self.time_constants.T, self._lateness(dt)
        follow = [-np.expm1(-dt / np.maximum(tau, 1e-3 * dt)) for tau in taus if tau.any()]
        whole, columns = np.maximum(np.floor(late), 0).astype(int), np.arange(len(late))
        near, far = self.gain * (1 - late + whole), self.gain * (late - whole)
        poles, line, head = state["poles"], state["line"], state["head"]

        def step(t: float, signal: Array) -> Array:
            for pole, share in zip(poles, follow):
                pole += share * (signal - pole)
                signal = pole
            head[0] = now = (int(head[0]) + 1) % len(line)
            line[now] = signal
            return near * line[now - whole, columns] + far * line[now - whole - 1, columns]

        return step
