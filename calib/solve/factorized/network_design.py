"""Decoders for a network of many small populations, each solved by itself.

Each decodes only its own few functions, and matrices then combine those into the channels. So the
work grows with the network's connections, and not with the square of its size.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from calib.base.arrays import Array, take, thinning
from calib.base.progress import track
from calib.base.sparse import SparseEntries
from calib.solve.correction import Correction
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.layout import Layout
from calib.solve.network_layout import lay_out_network
from calib.solve.population import Population
from calib.solve.solution import Solution
from calib.solve.solver import Decoded
from calib.systems.expansion import Network
from calib.theory.drives import peak_drives
from devices.rounding import round_weights

# The neurons' lead is found from this many populations, on a sine of this amplitude.
_LEAD_POPULATIONS = 16
_LEAD_AMPLITUDE = 0.7
_LEAD_STEPS_PER_CYCLE = 64

# A state is slow if it leaks less than this in one lag of the chip.
_SLOW_LEAK = 0.7


class NetworkDesign(BaseDesign):
    """Decoders are fitted to steady rates. See `BaseDesign` for the parameters.

    With `allows_for_lead`, the mixing also makes up for the lead that all neurons share.
    """

    max_order = 2
    corrects_dynamics = False
    allows_for_lead = False

    @property
    def _network(self) -> Network:
        assert self.expansion.network is not None
        return self.expansion.network

    def _place(self, usable: Array, scale: Array, split: bool | None) -> Layout:
        sizes = np.array([part.size for part in self._network.parts])
        return lay_out_network(
            self._network, self.expansion.subspaces, self.tuning, usable, scale, sizes
        )

    @property
    def _is_gated(self) -> Array:
        gated_parts = np.array([part.gate is not None for part in self._network.parts])
        return gated_parts[self.layout.population] & self.layout.used

    def _drives_to_limit(self) -> Array:
        """Inhibition that clips still silences, so it takes no range from the neurons."""
        gates = [part.gate[0] for part in self._network.parts if part.gate is not None]
        is_gate = np.isin(np.arange(self.layout.encoders.shape[1]), gates)
        inhibition = np.outer(self._is_gated, np.tile(is_gate, self.basis.order + 1))
        return peak_drives(np.where(inhibition, 0, self._mixing(None)), self.task_channels)

    def _solve_decoders(self) -> None:
        self._fit_drive_limit()
        network = self._network
        for_loop, for_outputs = self._decode_parts()
        to_channels = network.to_derivatives * self.basis.block_scales[:, None, None]
        self._decoders = to_channels.reshape(-1, to_channels.shape[-1]) @ for_loop
        states = for_outputs[: self.system.n_states].toarray()
        self._output_and_state_decoders = np.vstack([network.to_outputs @ for_outputs, states])
        if self.allows_for_lead and self.tuning.dynamics is not None and not self.basis.delay:
            self.basis = replace(self.basis, delay=self._common_lead(for_loop))

    def _decode_parts(self) -> tuple[Any, Any]:
        """Return sparse decoders, (decoded, n): for the loop, and smoother ones for the outputs."""
        network = self._network
        lag = self.basis.time_unit
        for_loop, for_outputs = SparseEntries(), SparseEntries()
        ridges: dict[tuple, float] = {}
        for index, part in enumerate(track(network.parts, "Solving populations")):
            population = Population(
                self.layout, index, self.expansion.subspaces, self.tuning, lag, all_lengths=True
            )
            targets = part.function(population.points[:, part.values])
            # Only a state that is slow beside the synapse keeps an error for long.
            leak = (
                -network.to_derivatives[1, part.values[0], part.values[0]]
                * self.system.radii[part.values[0]]
            )
            memory = self._loop_memory if leak * lag < _SLOW_LEAK else 1.0
            kind = (len(part.values), len(part.columns), len(population.members) // 8, memory)
            if kind not in ridges:
                ridges[kind] = population.solver.choose_ridge(targets, memory)
            for entries, ridge in (
                (for_loop, ridges[kind]),
                (for_outputs, ridges[kind] * memory * self._output_noise_factor),
            ):
                entries.add(
                    part.columns,
                    population.members,
                    population.solver.factorize(ridge).solve(targets),
                )
        shape = (network.to_outputs.shape[1], len(self.layout.population))
        return for_loop.matrix(*shape), for_outputs.matrix(*shape)

    def _common_lead(self, decoders: Any) -> float:
        """Return by how many seconds the decoded state leads a sine."""
        dynamics = self.tuning.dynamics
        assert dynamics is not None
        omega = min(self.system.rms_frequency, 0.7 / dynamics.time_unit)
        phases = 2 * np.pi * np.arange(3 * _LEAD_STEPS_PER_CYCLE + 1) / _LEAD_STEPS_PER_CYCLE
        rows = np.arange(_LEAD_STEPS_PER_CYCLE, len(phases) - 1)
        leads = []
        for index, part in enumerate(self._network.parts[:_LEAD_POPULATIONS]):
            if part.gate is None:
                members = np.flatnonzero(self.layout.population == index)
                state = part.values[0]
                encoders = self.layout.encoders[members, state] * self.layout.scale[members]
                drives = np.outer(_LEAD_AMPLITUDE * np.sin(phases), encoders)
                rates = take(self.tuning, members).along(drives, phases[1] / omega, rows)
                decoded = rates @ decoders[[state]][:, members].toarray()[0]
                leads.append(
                    np.arctan2(decoded @ np.cos(phases[rows]), decoded @ np.sin(phases[rows]))
                    / omega
                )
        return float(np.mean(leads))

    def no_correction(self) -> Correction:
        constant = np.zeros((1, self.layout.encoders.shape[1]), int)
        return Correction.none(len(self.layout.groups), constant, self._input_matrices.shape[-1])

    def state_estimator(self) -> Decoded:
        decoders = self._output_and_state_decoders[self.system.n_outputs :]
        return Decoded(decoders, np.zeros_like(self._input_matrices[:, : self.system.n_states]))

    def _corrected(self, correction: Correction | None) -> tuple[Array, Array]:
        return self._decoders, self._input_matrices.copy()

    def rounding_loss(self, solution: Solution) -> float:
        bits = solution.info.weight_bits
        if bits is None:
            return 0.0
        inputs, states, _ = self.system.coarse_run
        values = self.system.represented_values(states, inputs)[thinning(len(states), 64)]
        rates = self.tuning.at(values @ self.layout.scaled_encoders.T)
        before, after = (
            rates @ weights.decoders.T @ weights.mixing.T
            for weights in (solution.weights, round_weights(solution.weights, bits))
        )
        return float(np.linalg.norm(after - before) / (np.linalg.norm(before) + 1e-300))


class LeadNetworkDesign(NetworkDesign):
    """The same, for the methods that use the neurons' responses in time."""

    allows_for_lead = True
