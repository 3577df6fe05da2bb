"""A linear system restated for a chip with a long transport delay, by the Lambert-W mapping."""

from typing import Any, TypeGuard

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.systems.base import System
from calib.systems.delay import DelaySystem
from calib.systems.expansion import Expansion
from calib.systems.linear import LinearSystem, fitted_radii, integrate_linear
from calib.theory import lambert
from calib.theory.delay import legendre_delay
from calib.theory.lambert import DelayedLowpass
from calib.theory.mapping import Mapping, transfer

# Of the delay in the ideal simulation.
_PADE_ORDER = 5
# A mapping whose error exceeds this share of the response gets a warning.
LARGE_ERROR = 0.05


def is_pure_delay(system: System) -> TypeGuard[DelaySystem]:
    """Return whether the paper's series for a pure delay applies."""
    return isinstance(system, DelaySystem) and system.n_outputs == 1


def task_band(system: System) -> float:
    """Return the highest frequency, in Hz, that a mapping has to get right."""
    noise = [signal.frequency for signal in system.task.signals if signal.kind == "noise"]
    return max(noise, default=system.bandwidth / (2 * np.pi))


def mapping_error(
    system: LinearSystem, mapping: Mapping, synapse: DelayedLowpass, hertz: Array
) -> Array:
    """Return |F^H(1 / H) - F|, where F is the true delay for the built-in that stands for one."""
    wanted = system.pure_response if is_pure_delay(system) else system.response
    return lambert.frequency_error(mapping, synapse, wanted, hertz)


def lambert_mapping(system: LinearSystem, synapse: DelayedLowpass, at_dc: bool = False) -> Mapping:
    """Return F^H: the Pade form for a pure delay, and the general substitution otherwise."""
    if is_pure_delay(system):
        return lambert.map_delay(system.delays[0], system.n_states, synapse, at_dc)
    return lambert.map_system(system.a, system.b, system.c, system.d, synapse, task_band(system))


class DelayedLoop(System):
    """tau dv/dt + v = A x + B u with x(t) = v(t - delay), whose output follows `target`'s."""

    has_state_derivative = False

    def __init__(
        self, target: System, tau: float, delay: float, matrices: Any = None, radii: Any = None
    ) -> None:
        if not isinstance(target, LinearSystem) or target.initial.any():
            raise InputError(
                "the Lambert-W mapping takes only linear systems that start from rest."
            )
        self.target = target
        self.synapse = DelayedLowpass(tau, delay)
        self.n_inputs, self.n_outputs = target.n_inputs, target.n_outputs
        if matrices is None:
            self.mapping = self._best_mapping()
        else:
            a, b, c, d = (np.array(matrix, float) for matrix in matrices)
            self.mapping = Mapping(a, b, c, d, b[None])
        size = len(self.mapping.a)
        super().__init__(
            target.name, size, radii, task=target.task, balls=[[i] for i in range(size)]
        )
        if radii is None:
            self.radii = fitted_radii(self, target.task, like_units=size == target.n_states)

    def _best_mapping(self) -> Mapping:
        target = self.target
        synapse = self.synapse
        matrices = (target.a, target.b, target.c, target.d)
        candidates = [lambert.map_system(*matrices, synapse, task_band(target))]
        if is_pure_delay(target) and target.n_states <= lambert.MAX_ORDER:
            candidates += [lambert_mapping(target, synapse, at_dc) for at_dc in (False, True)]
        allowed = max(self.target.poles().real.max(), 0) + 1e-6 * self.target.bandwidth
        stable = [m for m in candidates if self.synapse.poles(m).real.max() <= allowed]
        if not stable:
            raise InputError(
                f"the Lambert-W mapping of {self.target.name} is unstable with a delay of "
                f"{self.synapse.delay:.3g} s; slow the system, or lower its order."
            )
        return min(stable, key=lambda m: self._error(m).mean())

    def _error(self, mapping: Mapping) -> Array:
        """Return a mapping's error over the task's band, as a share of the typical response."""
        # Round frequencies are avoided, since a system's poles may lie on them.
        hertz = task_band(self.target) * np.linspace(0.013, 0.987, 32)
        size = np.median(np.abs(self.target.response(2j * np.pi * hertz)).max((1, 2)))
        return mapping_error(self.target, mapping, self.synapse, hertz) / size

    def _notes(self) -> tuple[str, ...]:
        worst = self._error(self.mapping).max()
        if not worst > LARGE_ERROR:
            return ()
        band = task_band(self.target)
        return (f"the Lambert-W mapping is off by up to {worst:.0%} below {band:.3g} Hz.",)

    def state_derivative(self, states: Array, inputs: Array) -> Array:
        raise InputError(
            "a loop with a delay has no rate of change that its present state settles."
        )

    def output(self, states: Array, inputs: Array) -> Array:
        return states @ self.mapping.c.T + inputs @ self.mapping.d.T

    def ideal(self, states: Array, inputs: Array, dt: float) -> Array:
        return self.target.simulate(inputs, dt)

    def integrate(self, inputs: Array, forcing: Array, dt: float) -> Array:
        d = self.n_states
        tau = self.synapse.tau
        eye = np.eye(d)
        # The simulated state is v, followed by a Pade delay line for each of its dimensions.
        line_a, line_b = legendre_delay(self.synapse.delay, _PADE_ORDER)
        delayed = np.kron(eye, np.ones(_PADE_ORDER))
        a = np.block(
            [
                [-eye / tau, self.mapping.a @ delayed / tau],
                [np.kron(eye, line_b), np.kron(eye, line_a)],
            ]
        )
        drive = inputs @ self.mapping.b.T / tau + forcing
        return integrate_linear(a, np.eye(len(a), d), drive, dt)[:, d:] @ delayed.T

    def _predict_derivative(self, a: Array, b: Array) -> Array:
        """Return (d, d + q): the ridge regression of dv/dt on x and u, over the task's band."""
        d, q = b.shape
        s = lambert.band_samples(task_band(self.target))
        states = transfer(a, b, np.eye(d), np.zeros(1), self.synapse.inverse(s))
        inputs = np.broadcast_to(np.eye(q), (len(s), q, q))
        derivatives = (s * np.exp(self.synapse.delay * s))[:, None, None] * states

        def as_rows(responses: Array) -> Array:
            return responses.transpose(0, 2, 1).reshape(-1, responses.shape[1])

        known = as_rows(np.concatenate([states, inputs], 1))
        gram = (known.conj().T @ known).real
        ridge = 1e-2 * np.diag(np.diag(gram) + 1e-30)
        return np.linalg.solve(gram + ridge, (known.conj().T @ as_rows(derivatives)).real).T

    def expand(self, order: int, step: float) -> Expansion:
        """Return blocks v and dv/dt, which give A x + B u through the typical synapse.

        The split between them matters only to synapses that differ from that one. It lies in the
        state's future, so dv/dt is the best linear guess from x and u over the task's band.
        """
        d = self.n_states
        radii = self.radii
        mapping = self.mapping
        a = mapping.a * radii / radii[:, None]
        b = mapping.b / radii[:, None]
        derivative = self._predict_derivative(a, b)
        # The columns are for the state, the inputs and the forcing.
        blocks = np.zeros((order + 1, d, d + self.n_inputs + d))
        blocks[1] = np.hstack([derivative, np.diag(1 / radii)])
        blocks[0, :, :-d] = np.hstack([a, b]) - self.synapse.tau * derivative
        inputs = np.zeros((order + 1, *blocks[..., d:].shape))
        inputs[0] = blocks[..., d:]
        return Expansion(
            derivatives=lambda points: np.einsum("kij,pj->pki", blocks[..., :d], points),
            inputs=inputs,
            output=lambda points: points @ (mapping.c * radii).T,
            feedthrough=mapping.d,
            subspaces=self.subspaces,
            notes=self._notes(),
        )

    def poles(self) -> Array:
        return self.synapse.poles(self.mapping)

    def describe(self) -> dict[str, Any]:
        mapping = self.mapping
        return {
            "kind": "delayed loop",
            "target": self.target.describe(),
            "tau": self.synapse.tau,
            "delay": self.synapse.delay,
            "matrices": [
                matrix.tolist() for matrix in (mapping.a, mapping.b, mapping.c, mapping.d)
            ],
            "radii": self.radii.tolist(),
        }
