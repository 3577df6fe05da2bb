"""The paper's heterogeneous solution on static tuning curves: k + 1 decoder problems."""

import numpy as np

from calib.base.arrays import Array
from calib.solve.correction import Correction, legendre_terms, polynomial_degrees
from calib.solve.factorized.base_design import MAX_TERM_ERROR, BaseDesign
from calib.solve.population import Population
from calib.solve.solution import Solution
from calib.solve.solver import Decoded
from devices.rounding import round_weights


class Design(BaseDesign):
    """Decoders are fitted to the steady rates at points that fill each population's range.

    See `BaseDesign` for the parameters.
    """

    populations: list[Population]

    def _solve_decoders(self) -> None:
        self._fit_drive_limit()
        self.populations = [
            Population(self.layout, i, self.expansion.subspaces, self.tuning, self.basis.time_unit)
            for i in range(len(self.layout.groups))
        ]
        system = self.system
        block_scales = self.basis.block_scales[:, None]
        n, dimensions = self.layout.encoders.shape
        self._decoders = np.zeros((len(block_scales) * dimensions, n))
        self._output_and_state_decoders = np.zeros((system.n_outputs + system.n_states, n))
        self._factorizations = []
        memory = self._loop_memory
        for population in self.populations:
            targets = population.target(self.expansion.derivatives, population.represents)
            targets = targets * block_scales
            first_two_blocks = targets[:, :2].reshape(len(targets), -1)
            ridge = population.solver.choose_ridge(first_two_blocks, memory)
            factorization = population.solver.factorize()
            self._factorizations.append(factorization)
            members = population.members
            self._decoders[:, members] = factorization.solve(targets.reshape(len(targets), -1))

            outputs = population.target(self.expansion.output, 1 / len(self.populations))
            states = population.points[:, : system.n_states] * system.radii
            smoother = population.solver.factorize(ridge * memory * self._output_noise_factor)
            self._output_and_state_decoders[:, members] = smoother.solve(
                np.hstack([outputs, states])
            )

    def no_correction(self) -> Correction:
        degrees = polynomial_degrees(self.layout.groups)
        decodable = np.ones(len(degrees), bool)
        for population, factorization in zip(self.populations, self._factorizations):
            own = degrees[:, population.represents].any(1)
            terms = legendre_terms(degrees[own], population.points)
            errors = population.activities @ factorization.solve(terms).T - terms
            tolerated = MAX_TERM_ERROR * np.linalg.norm(terms, axis=0)
            decodable[own] = np.linalg.norm(errors, axis=0) < tolerated
        n_signals = self._input_matrices.shape[-1]
        return Correction.none(len(self.populations), degrees[decodable], n_signals)

    def state_estimator(self) -> Decoded:
        decoders = self._output_and_state_decoders[self.system.n_outputs :]
        return Decoded(decoders, np.zeros_like(self._input_matrices[:, : self.system.n_states]))

    def _corrected(self, correction: Correction | None) -> tuple[Array, Array]:
        decoders = self._decoders.copy()
        if correction is not None:
            for population, factorization in zip(self.populations, self._factorizations):
                residual = population.target(correction.residual_dynamics, population.represents)
                change = self.basis.time_unit * factorization.solve(residual)
                decoders[self._first_derivative, population.members] -= change
        return decoders, self._input_matrices.copy()

    def rounding_loss(self, solution: Solution) -> float:
        bits = solution.info.weight_bits
        if bits is None:
            return 0.0
        exact = solution.weights
        rounded = round_weights(exact, bits)
        squared_change = squared_drive = 1e-300
        for population in self.populations:
            rates = population.activities[:64]
            before, after = (
                rates @ weights.decoders[:, population.members].T @ weights.mixing.T
                for weights in (exact, rounded)
            )
            squared_change += ((after - before) ** 2).sum()
            squared_drive += (before**2).sum()
        return float(np.sqrt(squared_change / squared_drive))
