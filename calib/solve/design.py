"""The paper's heterogeneous solution: k + 1 decoder problems, then mixing from c_ij."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError, require_range
from calib.base.text import tally
from calib.identify.calibration import Calibration
from calib.identify.tuning import Tuning
from calib.solve.basis import (
    ChannelBasis,
    choose_basis,
    for_long_delay,
    loop_step,
    sampled_loop_coefficients,
)
from calib.solve.channels import apply_input_matrices
from calib.solve.correction import Correction, legendre_terms, polynomial_degrees
from calib.solve.episodes import Episode
from calib.solve.layout import Layout, lay_out
from calib.solve.layout_search import choose_plan, cross_terms, typical_drive
from calib.solve.mixing import mixing_matrix, peak_drives
from calib.solve.population import Population
from calib.solve.solution import Solution
from calib.systems.base import System
from devices.contract import Weights

# A neuron that would clip is scaled to this share of the drive limit, but keeps this share of its
# range at least.
_DRIVE_HEADROOM = 0.9
_MIN_RANGE_SHARE = 0.3
# Refinement corrects only polynomials that the neurons decode within this share.
_MAX_TERM_ERROR = 0.3


class Design:
    """A system placed on a calibrated board, with its decoder problems factorized.

    Parameters
    ----------
    nominal : take every synapse to be the data sheet's lowpass (Principle III)
    split : force several populations, or one
    lambert : use the mapping for a long transport delay
    like : keep the basis, populations and encoders of these weights, so that their correction
        still applies
    """

    def __init__(
        self,
        system: System,
        calibration: Calibration,
        nominal: bool = False,
        split: bool | None = None,
        lambert: bool = False,
        like: Solution | None = None,
    ) -> None:
        self.calibration = calibration
        self.nominal = nominal
        self.tuning = _require_solvable(calibration)
        require_range(f"the fastest rate of {system.name}, in 1/s,", system.fastest_pole, 0, 1e12)
        self.system = self._adapt_system(system, lambert, like)
        if nominal:
            self.basis = ChannelBasis(1, 0.0, calibration.info.nominal_tau)
            self._typical_coefficients = self.basis.block_scales
        else:
            self.basis = like.basis if like else choose_basis(calibration, self.system)
            sample = sampled_loop_coefficients(calibration, self.basis)
            self._typical_coefficients = np.median(sample, 0)
        self.expansion = self.system.expand(self.basis.order, self.basis.step)
        inputs = self.expansion.inputs * self.basis.block_scales[:, None, None]
        self._input_matrices = inputs.reshape(len(inputs), -1, inputs.shape[-1])
        self.layout = self._lay_out(split, like)
        if calibration.info.drive_limit is not None and not nominal:
            self._fit_drive_limit(calibration.info.drive_limit)
        self.populations = [
            Population(self.layout, i, self.expansion.subspaces, self.tuning, self.basis.time_unit)
            for i in range(len(self.layout.groups))
        ]
        self._solve_decoders()

    def _adapt_system(self, system: System, lambert: bool, like: Solution | None) -> System:
        calibration = self.calibration
        if like:  # New weights that keep a correction must keep the form that it was for.
            lag = like.basis.time_unit
        elif self.nominal:
            lag = calibration.info.nominal_tau
        else:
            lag = float(np.median(calibration.synapses.lag[calibration.synapses.ok]))
        system = system.for_chip(loop_step(calibration), lag)
        return for_long_delay(system, calibration) if lambert and not self.nominal else system

    def _lay_out(self, split: bool | None, like: Solution | None) -> Layout:
        usable = self.calibration.synapses.ok
        scale = np.ones(len(usable)) if self.nominal else self.tuning.scale
        if like is not None:
            return like.layout.without(~usable, scale)
        lag = self.basis.time_unit
        plan = choose_plan(
            self.expansion, self._typical_coefficients, self.tuning, usable, lag, split
        )
        return lay_out(plan, self.expansion.subspaces, self.tuning, usable, scale)

    def _fit_drive_limit(self, limit: float) -> None:
        """Let neurons that would clip work over less of their range, where they stay exact."""
        peaks = peak_drives(self._mixing(None), self.task_channels)
        share = np.clip(_DRIVE_HEADROOM * limit / np.maximum(peaks, 1e-9), _MIN_RANGE_SHARE, 1)
        self.layout = replace(self.layout, scale=self.layout.scale * share)

    def _solve_decoders(self) -> None:
        system = self.system
        lag = self.basis.time_unit
        block_scales = self.basis.block_scales[:, None]
        n, dimensions = self.layout.encoders.shape
        self._decoders = np.zeros((len(block_scales) * dimensions, n))
        self._output_and_state_decoders = np.zeros((system.n_outputs + system.n_states, n))
        self._factorizations = []
        # Outputs pass a shorter lowpass than the synapse, and so more spike noise.
        output_noise_factor = max(lag / max(system.task.smoothing, 1e-3), 1) ** 2
        # A loop that forgets slowly piles distortion up, while spike noise averages out in it.
        decay_per_lag = -float(system.poles().real.max()) * lag
        memory = 1 / np.clip(decay_per_lag, 0.1, 1)
        for population in self.populations:
            targets = population.target(self.expansion.derivatives, population.represents)
            targets = targets * block_scales
            first_two_blocks = targets[:, :2].reshape(len(targets), -1)
            ridge = population.solver.cross_validate(first_two_blocks, memory)
            factorization = population.solver.factorize()
            self._factorizations.append(factorization)
            members = population.members
            self._decoders[:, members] = factorization.solve(targets.reshape(len(targets), -1))

            outputs = population.target(self.expansion.output, 1 / len(self.populations))
            states = population.points[:, : system.n_states] * system.radii
            smoother = population.solver.factorize(ridge * memory * output_noise_factor)
            self._output_and_state_decoders[:, members] = smoother.solve(
                np.hstack([outputs, states])
            )

    def _mixing(self, correction: Correction | None) -> Array:
        if self.nominal:
            return np.hstack([self.layout.encoders] * 2)
        return mixing_matrix(self.calibration, self.layout, self.basis, correction)

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        """Say where these weights depart from what was asked."""
        expansion = self.expansion
        typical = self._typical_coefficients
        left_out = [(what, size * abs(typical[2])) for what, size in expansion.dropped_terms]
        drive = typical_drive(expansion, typical)
        products = cross_terms(drive, self.layout.groups, expansion.subspaces)
        if products > 1e-6:
            left_out.append(("products of values in different populations", products))
        notes = [
            f"the higher derivatives of {self.system.name} leave out {what}: "
            f"about {100 * size:.2g}% of full-scale drive."
            for what, size in left_out
        ]
        asked = sum(expansion.population_sizes)
        used = self.layout.used.sum()
        if asked > used:
            notes.append(f"the model asks for {asked} neurons; the board's {used} were shared out.")
        return (*expansion.notes, *notes)

    def no_correction(self) -> Correction:
        """Return a correction that changes nothing, with the terms that these neurons decode."""
        degrees = polynomial_degrees(self.layout.groups)
        decodable = np.ones(len(degrees), bool)
        for population, factorization in zip(self.populations, self._factorizations):
            own = degrees[:, population.represents].any(1)
            terms = legendre_terms(degrees[own], population.points)
            errors = population.activities @ factorization.solve(terms).T - terms
            tolerated = _MAX_TERM_ERROR * np.linalg.norm(terms, axis=0)
            decodable[own] = np.linalg.norm(errors, axis=0) < tolerated
        n_signals = self._input_matrices.shape[-1]
        return Correction.none(len(self.populations), degrees[decodable], n_signals)

    def ideal_channels(self, episode: Episode, dt: float) -> Array:
        """Return (steps, m): the channels of a chip that decodes perfectly."""
        values = self.system.represented_values(episode.states, episode.inputs)
        one_step_late = np.pad(values[:-1], ((1, 0), (0, 0)))
        fed_back = self.expansion.derivatives(one_step_late) * self.basis.block_scales[:, None]
        from_host = apply_input_matrices(
            self._input_matrices, episode.signals, self.basis, self.calibration.info, dt
        )
        return from_host + fed_back.reshape(len(values), -1)

    @cached_property
    def task_channels(self) -> Array:
        """The ideal channels over the system's task, at a step coarse enough to be quick."""
        inputs, states, dt = self.system.coarse_run
        forcing = self.system.initial_forcing(len(inputs), dt)
        return self.ideal_channels(Episode(inputs, forcing, states), dt)

    def _input_lead(self, correction: Correction | None) -> float:
        """Return by how many seconds to advance the inputs that neurons represent.

        Their derivatives are not represented, but c_1 f(x, u) + c_2 (df/du) du/dt is, to first
        order, c_1 f with the input c_2 / c_1 ahead.
        """
        typical = self._typical_coefficients
        if len(typical) < 3:
            return 0.0
        lead = 0.0 if correction is None else float(correction.lead.mean())
        return typical[2] / typical[1] - lead

    def solution(self, correction: Correction | None = None) -> Solution:
        """Return the weights, less what `correction` says that the chip adds by itself."""
        calibration = self.calibration
        decoders = self._decoders.copy()
        inputs = self._input_matrices.copy()
        represented = np.flatnonzero(np.isfinite(self.system.input_radii))
        inputs[1:, :, represented] += self._input_lead(correction) * inputs[:-1, :, represented]
        method = "nominal" if self.nominal else "identified"
        if correction is not None:
            method = "refined"
            lag = self.basis.time_unit
            dimensions = self.layout.encoders.shape[1]
            first_derivative = slice(dimensions, 2 * dimensions)
            inputs[:2, first_derivative] -= lag * correction.input_terms
            for population, factorization in zip(self.populations, self._factorizations):
                residual = population.target(correction.residual_dynamics, population.represents)
                decoders[first_derivative, population.members] -= lag * factorization.solve(
                    residual
                )
        output_decoders, state_decoders = np.vsplit(
            self._output_and_state_decoders, [self.system.n_outputs]
        )
        return Solution(
            system=self.system,
            method=method,
            info=calibration.info,
            ids=calibration.synapses.ids,
            readout=calibration.readout,
            calibration_id=calibration.id,
            weights=Weights(decoders, self._mixing(correction)),
            input_matrices=inputs,
            output_decoders=output_decoders,
            feedthrough=self.expansion.feedthrough,
            state_decoders=state_decoders,
            layout=self.layout,
            basis=self.basis,
            correction=correction,
            notes=self._notes,
        )


def _require_solvable(calibration: Calibration) -> Tuning:
    """Return the board's tuning curves, if it has those and any usable neuron."""
    if calibration.tuning is None:
        raise InputError(
            f'board "{calibration.info.board_id}" has no tuning curves, which solving needs; '
            "pass a table of them to `calib fit --tuning`."
        )
    if not calibration.synapses.ok.any():
        found = tally(calibration.synapses.counts())
        raise InputError(f'board "{calibration.info.board_id}" has no usable neuron: {found}.')
    return calibration.tuning
