"""The paper's heterogeneous solution: k + 1 decoder problems, then mixing from c_ij."""

import numpy as np

from calib.identify.results import Calibration, Tuning
from calib.solve.layout import Layout, lay_out
from calib.solve.mixing import Basis, choose_basis, loop_coefficients, loop_step, mixing_matrix
from calib.solve.population import Population
from calib.solve.solution import Solution
from calib.systems.base import System
from devices.contract import Array, Weights
from devices.errors import InputError


class Design:
    """A system placed on a calibrated board, with its decoder problems factorized.

    With `nominal`, every synapse is taken to be the data sheet's lowpass (Principle III).
    """

    def __init__(self, system: System, calibration: Calibration, nominal: bool = False) -> None:
        tuning, usable = _usable(calibration)
        self.system, self.calibration, self.nominal = system, calibration, nominal
        speed = max([system.speed, *(2 * np.pi * s.frequency for s in system.task.signals)])
        if nominal:
            self.basis = Basis(1, 0.0, calibration.info.nominal_tau)
        else:
            self.basis = choose_basis(calibration, usable, speed)
        self.expansion = system.expand(self.basis.order, self.basis.step)
        balls = self.expansion.balls
        scale = np.ones(len(usable)) if nominal else tuning.scale
        self.layout: Layout = lay_out(self.expansion.splits, balls, tuning, usable, scale)
        self._populations = [
            Population(self.layout, index, balls, tuning, self.basis.unit)
            for index in range(len(self.layout.groups))
        ]
        self._decode()

    def _decode(self) -> None:
        system, sizes = self.system, self.basis.sizes[:, None]
        n, dimensions = self.layout.encoders.shape
        self._decoders = np.zeros((len(sizes) * dimensions, n))
        self._readout = np.zeros((system.n_outputs + system.n_states, n))
        self._loops = []
        # Outputs pass a shorter lowpass than the synapse, and so more spike noise.
        noisier = max(self.basis.unit / max(system.task.smoothing, 1e-3), 1) ** 2
        for population in self._populations:
            own = np.isin(np.arange(dimensions), population.group)
            targets = population.share(self.expansion.derivatives, own) * sizes
            ridge = population.solver.cross_validate(targets[:, :2].reshape(len(targets), -1))
            self._loops.append(population.solver.factorize())
            self._decoders[:, population.members] = self._loops[-1].solve(
                targets.reshape(len(targets), -1)
            )
            outputs = population.share(self.expansion.output, 1 / len(self._populations))
            states = population.points[:, : system.n_states] * system.radii
            self._readout[:, population.members] = population.solver.factorize(
                ridge * noisier
            ).solve(np.hstack([outputs, states]))

    def solution(self) -> Solution:
        """Return the weights."""
        calibration, basis = self.calibration, self.basis
        if self.nominal:
            coefficients = np.tile([1, basis.unit], (len(calibration.synapses), 1))
        else:
            dt = loop_step(calibration)
            coefficients = loop_coefficients(calibration.synapses, dt, basis.step, basis.order)
        inputs = self.expansion.inputs * basis.sizes[:, None, None]
        return Solution(
            system=self.system,
            method="nominal" if self.nominal else "identified",
            info=calibration.info,
            ids=calibration.synapses.ids,
            readout=calibration.readout,
            calibration_id=calibration.id,
            weights=Weights(self._decoders, mixing_matrix(coefficients, self.layout, basis)),
            input_matrices=inputs.reshape(len(inputs), len(self._decoders), -1),
            output_decoders=self._readout[: self.system.n_outputs],
            feedthrough=self.expansion.feedthrough,
            state_decoders=self._readout[self.system.n_outputs :],
            layout=self.layout,
            basis=basis,
            notes=self.expansion.notes,
        )


def _usable(calibration: Calibration) -> tuple[Tuning, Array]:
    if calibration.tuning is None:
        raise InputError(
            f'board "{calibration.info.board_id}" has no tuning curves, which solving needs; '
            "calibrate it through a driver."
        )
    usable = calibration.synapses.ok
    if not usable.any():
        found = ", ".join(f"{n} {name}" for name, n in calibration.synapses.counts().items())
        raise InputError(f'board "{calibration.info.board_id}" has no usable neuron: {found}.')
    return calibration.tuning, usable
