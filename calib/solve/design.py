"""The paper's heterogeneous solution: k + 1 decoder problems, then mixing from c_ij."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, take
from calib.base.errors import InputError, require_range
from calib.base.text import tally
from calib.identify.calibration import Calibration
from calib.identify.tuning import Tuning
from calib.solve.channels import feed
from calib.solve.correction import Correction, legendre_terms, polynomial_degrees
from calib.solve.episodes import Episode
from calib.solve.layout import lay_out
from calib.solve.layout_search import choose_scheme, cross_terms, typical_drive
from calib.solve.mixing import (
    Basis,
    choose_basis,
    for_long_delay,
    loop_coefficients,
    loop_step,
    mixing_matrix,
    peak_drives,
)
from calib.solve.population import Population
from calib.solve.solution import Solution
from calib.systems.base import System
from devices.contract import Weights


class Design:
    """A system placed on a calibrated board, with its decoder problems factorized.

    With `nominal`, every synapse is taken to be the data sheet's lowpass (Principle III). `split`
    forces several populations or one, and `lambert` the mapping for a long transport delay. `like`
    lends its basis, populations and encoders, so that its correction still applies.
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
        tuning, usable = _usable(calibration)
        require_range(f"the fastest rate of {system.name}, in 1/s,", system.fastest_pole, 0, 1e12)
        lag = (
            calibration.info.nominal_tau if nominal else np.median(calibration.synapses.lag[usable])
        )
        # New weights that keep a correction must keep the form of the system that it was for.
        system = system.for_chip(loop_step(calibration), like.basis.unit if like else float(lag))
        if lambert and not nominal:
            system = for_long_delay(system, calibration)
        self.system, self.calibration, self.nominal = system, calibration, nominal
        if nominal:
            self.basis = Basis(1, 0.0, calibration.info.nominal_tau)
        else:
            self.basis = like.basis if like else choose_basis(calibration, usable, system)
        self.expansion = system.expand(self.basis.order, self.basis.step)
        inputs = self.expansion.inputs * self.basis.sizes[:, None, None]
        self._inputs = inputs.reshape(len(inputs), -1, inputs.shape[-1])
        balls = self.expansion.subspaces
        scale = np.ones(len(usable)) if nominal else tuning.scale
        self._typical = self.basis.sizes
        if not nominal:
            some = take(calibration.synapses, np.flatnonzero(usable)[:: 1 + usable.sum() // 256])
            self._typical = np.median(
                loop_coefficients(some, loop_step(calibration), self.basis), 0
            )
        if like is None:
            scheme = choose_scheme(
                self.expansion, self._typical, tuning, usable, self.basis.unit, split
            )
            self.layout = lay_out(scheme, balls, tuning, usable, scale)
        else:
            self.layout = like.layout.without(~usable, scale)
        if calibration.info.drive_limit is not None and not nominal:
            self._fit_drive_limit(calibration.info.drive_limit)
        self.populations = [
            Population(self.layout, index, balls, tuning, self.basis.unit)
            for index in range(len(self.layout.groups))
        ]
        self._decode()

    def _fit_drive_limit(self, limit: float) -> None:
        """Let neurons that would clip work over less of their range, where they stay exact."""
        peaks = peak_drives(self._mixing(None), self.task_channels)
        cut = np.clip(0.9 * limit / np.maximum(peaks, 1e-9), 0.3, 1)
        self.layout = replace(self.layout, scale=self.layout.scale * cut)

    def _decode(self) -> None:
        system, sizes = self.system, self.basis.sizes[:, None]
        n, dimensions = self.layout.encoders.shape
        self._decoders = np.zeros((len(sizes) * dimensions, n))
        self._readout = np.zeros((system.n_outputs + system.n_states, n))
        self._loops = []
        # Outputs pass a shorter lowpass than the synapse, and so more spike noise.
        noisier = max(self.basis.unit / max(system.task.smoothing, 1e-3), 1) ** 2
        # A loop that forgets slowly piles distortion up, while spike noise averages out in it.
        forgetting = max(-float(system.poles().real.max()) * self.basis.unit, 0.1)
        memory = max(1 / forgetting, 1)
        for population in self.populations:
            targets = population.share(self.expansion.derivatives, population.own) * sizes
            ridge = population.solver.cross_validate(
                targets[:, :2].reshape(len(targets), -1), memory
            )
            self._loops.append(population.solver.factorize())
            flat = targets.reshape(len(targets), -1)
            self._decoders[:, population.members] = self._loops[-1].solve(flat)
            outputs = population.share(self.expansion.output, 1 / len(self.populations))
            states = population.points[:, : system.n_states] * system.radii
            readout = population.solver.factorize(ridge * memory * noisier)
            self._readout[:, population.members] = readout.solve(np.hstack([outputs, states]))

    def _mixing(self, correction: Correction | None) -> Array:
        if self.nominal:
            return np.hstack([self.layout.encoders] * 2)
        return mixing_matrix(self.calibration, self.layout, self.basis, correction)

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        """Say where these weights depart from what was asked."""
        expansion = self.expansion
        terms = [(what, size * abs(self._typical[2])) for what, size in expansion.dropped_terms]
        drive = typical_drive(expansion, self._typical)
        if (crossed := cross_terms(drive, self.layout.groups, expansion.subspaces)) > 1e-6:
            terms.append(("products of values in different populations", crossed))
        notes = [
            f"the higher derivatives of {self.system.name} leave out {what}: about "
            f"{100 * size:.2g}% of full-scale drive."
            for what, size in terms
        ]
        if (asked := sum(expansion.population_sizes)) > (
            used := (self.layout.population >= 0).sum()
        ):
            notes.append(f"the model asks for {asked} neurons; the board's {used} were shared out.")
        return (*expansion.notes, *notes)

    def no_correction(self) -> Correction:
        """Return a correction that changes nothing, with the terms that these neurons can
        decode.
        """
        degrees = polynomial_degrees(self.layout.groups)
        decodable = np.ones(len(degrees), bool)
        for population, loop in zip(self.populations, self._loops):
            own = degrees[:, population.own].any(1)
            terms = legendre_terms(degrees[own], population.points)
            missed = population.activities @ loop.solve(terms).T - terms
            decodable[own] = np.linalg.norm(missed, axis=0) < 0.3 * np.linalg.norm(terms, axis=0)
        return Correction.none(len(self.populations), degrees[decodable], self._inputs.shape[-1])

    def ideal_channels(self, episode: Episode, dt: float) -> Array:
        """Return (steps, m): the channels of a chip that decodes perfectly."""
        values = self.system.represented_values(episode.states, episode.inputs)
        fed_back = self.expansion.derivatives(np.pad(values[:-1], ((1, 0), (0, 0))))
        pushes = np.hstack([episode.inputs, episode.forcing])
        channels = feed(self._inputs, pushes, self.basis, self.calibration.info, dt)
        return channels + (fed_back * self.basis.sizes[:, None]).reshape(len(values), -1)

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
        if len(self._typical) < 3:
            return 0.0
        lead = 0.0 if correction is None else float(correction.lead.mean())
        return self._typical[2] / self._typical[1] - lead

    def solution(self, correction: Correction | None = None) -> Solution:
        """Return the weights, less what `correction` says that the chip adds by itself."""
        calibration, basis = self.calibration, self.basis
        decoders, inputs = self._decoders.copy(), self._inputs.copy()
        held = np.flatnonzero(np.isfinite(self.system.input_radii))
        inputs[1:, :, held] += self._input_lead(correction) * inputs[:-1, :, held]
        if correction is not None:
            dimensions = self.layout.encoders.shape[1]
            slope = slice(dimensions, 2 * dimensions)
            inputs[:2, slope] -= basis.unit * correction.inputs
            for population, loop in zip(self.populations, self._loops):
                drift = population.share(correction.drift_at, population.own)
                decoders[slope, population.members] -= basis.unit * loop.solve(drift)
        return Solution(
            system=self.system,
            method="nominal" if self.nominal else "refined" if correction else "identified",
            info=calibration.info,
            ids=calibration.synapses.ids,
            readout=calibration.readout,
            calibration_id=calibration.id,
            weights=Weights(decoders, self._mixing(correction)),
            input_matrices=inputs,
            output_decoders=self._readout[: self.system.n_outputs],
            feedthrough=self.expansion.feedthrough,
            state_decoders=self._readout[self.system.n_outputs :],
            layout=self.layout,
            basis=basis,
            correction=correction,
            notes=self._notes,
        )


def _usable(calibration: Calibration) -> tuple[Tuning, Array]:
    if calibration.tuning is None:
        raise InputError(
            f'board "{calibration.info.board_id}" has no tuning curves, which solving needs; '
            "pass a table of them to `calib fit --tuning`."
        )
    usable = calibration.synapses.ok
    if not usable.any():
        found = tally(calibration.synapses.counts())
        raise InputError(f'board "{calibration.info.board_id}" has no usable neuron: {found}.')
    return calibration.tuning, usable
