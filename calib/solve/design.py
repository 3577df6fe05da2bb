"""A system placed on a chip with factorized weights: all that is settled before its decoders."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, take
from calib.base.errors import require_range
from calib.model.calibration import Calibration, require_solvable
from calib.model.synapses import MAX_ORDER
from calib.model.tuning import Tuning
from calib.solve.basis import (
    ChannelBasis,
    choose_basis,
    for_long_delay,
    loop_coefficients,
    loop_step,
    sampled_loop_coefficients,
)
from calib.solve.channels import apply_input_matrices
from calib.solve.correction import Correction
from calib.solve.drive_noise import drive_noise
from calib.solve.factorized.loop_poles import predict_poles
from calib.solve.factorized.readout_limits import within_bus
from calib.solve.factorized.repellers import Repeller, find_repellers
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.layout import Layout
from calib.solve.layout_search import choose_layout
from calib.solve.solver import SolveOptions
from calib.solve.time_scale import on_time_scale_of
from calib.systems.base import System
from calib.systems.expansion import Expansion, Network
from calib.theory import series
from calib.theory.drives import peak_drives
from devices.contract import Weights

# A neuron that would clip is scaled to this share of the drive limit, but keeps this share of its
# range at least.
_DRIVE_HEADROOM = 0.9
_MIN_RANGE_SHARE = 0.3
# A network's functions are expanded up to this derivative.
_NETWORK_ORDER = 2


@dataclass(frozen=True, eq=False)
class Design:
    """Which neuron represents what, and what the channels hold.

    Attributes
    ----------
    method : "nominal" takes every synapse to be the data sheet's lowpass (Principle III)
    typical_coefficients : (k + 1,) those of the typical synapse
    has_dynamics : whether the decoders are to allow for the neurons' dynamic responses
    """

    system: System
    calibration: Calibration
    method: str
    tuning: Tuning
    basis: ChannelBasis
    typical_coefficients: Array
    expansion: Expansion
    layout: Layout
    has_dynamics: bool

    @property
    def network(self) -> Network | None:
        """Given if the populations are solved one by one."""
        return self.expansion.network if self.system.is_network else None

    @property
    def fits_along_runs(self) -> bool:
        """Whether the decoders are fitted along runs. A network has too many populations for it."""
        return self.has_dynamics and self.network is None

    @property
    def input_matrices(self) -> Array:
        """(k + 1, m, q + d), for a chip that decodes perfectly."""
        inputs = self.expansion.inputs * self.basis.block_scales[:, None, None]
        return inputs.reshape(len(inputs), -1, inputs.shape[-1])

    @property
    def first_derivative(self) -> slice:
        """The channels that hold the first derivative."""
        dimensions = self.layout.encoders.shape[1]
        return slice(dimensions, 2 * dimensions)

    @property
    def loop_memory(self) -> float:
        """For about how many lags the loop keeps an error.

        A loop that forgets slowly piles distortion up, while spike noise averages out in it.
        """
        decay_per_lag = -float(self.system.poles().real.max()) * self.basis.time_unit
        return float(1 / np.clip(decay_per_lag, 0.1, 1))

    @property
    def output_noise_factor(self) -> float:
        """Outputs pass a shorter lowpass than the synapse, and so this much more noise power."""
        smoothing = max(self.system.task.smoothing, self.calibration.info.scaled(1e-3))
        return max(self.basis.time_unit / smoothing, 1) ** 2

    @cached_property
    def repellers(self) -> list[Repeller]:
        """Where decoders that are fitted along runs change a chaotic system's equations."""
        return find_repellers(self.system) if self.fits_along_runs else []

    def mixing(self, correction: Correction | None = None) -> Array:
        """Return (n, m), the per-neuron half of the weights."""
        if self.method == "nominal":
            return np.hstack([self.layout.encoders] * 2)
        return mixing_matrix(self.calibration, self.layout, self.basis, correction)

    def ideal_channels(self, inputs: Array, forcing: Array, states: Array, dt: float) -> Array:
        """Return (steps, m): the channels along an ideal run."""
        values = self.system.represented_values(states, inputs)
        one_step_late = np.pad(values[:-1], ((1, 0), (0, 0)))
        fed_back = self.expansion.derivatives(one_step_late) * self.basis.block_scales[:, None]
        signals, info = np.hstack([inputs, forcing]), self.calibration.info
        from_host = apply_input_matrices(self.input_matrices, signals, self.basis, info, dt)
        return from_host + fed_back.reshape(len(values), -1)

    @cached_property
    def task_channels(self) -> Array:
        """The ideal channels over the system's task, at a step coarse enough to be quick."""
        inputs, states, dt = self.system.coarse_run
        return self.ideal_channels(inputs, self.system.initial_forcing(len(inputs), dt), states, dt)

    @cached_property
    def poles(self) -> Array:
        """The poles of the closed loop, in 1/s, least stable first."""
        synapses = take(self.calibration.synapses, self.layout.used)
        dt = loop_step(self.calibration)
        return predict_poles(self.system, synapses, dt, self.basis, self.method == "nominal")

    def peak_drives(self) -> Array:
        """Return (n,) on the task. A gate is left out, since it silences even if it is clipped."""
        mixing, dimensions = self.mixing(), self.layout.encoders.shape[1]
        for index, part in enumerate(self.network.parts if self.network else ()):
            if part.gate is not None:
                mixing[self.layout.population == index, part.gate[0] :: dimensions] = 0
        return peak_drives(mixing, self.task_channels)

    def drive_noise(self, weights: Weights) -> Array:
        """Return (n,), the noise that spikes give each drive on the task, as a limit sees it."""
        if not loop_step(self.calibration):
            return np.zeros(len(weights.mixing))
        return drive_noise(weights, self.system, self.layout, self.tuning, self.calibration.info)

    def within_drive_limit(self, margin: Array | float = 0.0) -> "Design":
        """Let neurons that would clip work over less of their range, where they stay exact."""
        limit = self.calibration.info.drive_limit
        if limit is None or self.method == "nominal":
            return self
        peaks = np.maximum(self.peak_drives() + margin, 1e-9)
        share = np.clip(_DRIVE_HEADROOM * limit / peaks, _MIN_RANGE_SHARE, 1)
        return replace(self, layout=replace(self.layout, scale=self.layout.scale * share))


def mixing_matrix(
    calibration: Calibration, layout: Layout, basis: ChannelBasis, correction: Correction | None
) -> Array:
    """Return (n, (order + 1) D): each neuron's c_ij times its encoder."""
    order = basis.order
    used = layout.used
    coefficients = loop_coefficients(calibration.synapses, loop_step(calibration), basis)
    if correction is not None:
        # What a population adds is in series with each of its synapses.
        added = correction.gain[:, None] * series.from_time_constants(correction.lead[:, None])
        inverse = series.reciprocal(added, order)[layout.population]
        coefficients = series.multiply(coefficients, inverse, order)
    blocks = np.where(used[:, None], coefficients * layout.scale[:, None], 0) / basis.block_scales
    return (blocks[:, :, None] * layout.encoders[:, None, :]).reshape(len(used), -1)


def place(
    system: System,
    calibration: Calibration,
    method: str,
    options: SolveOptions,
    like: FactorizedSolution | None = None,
) -> Design:
    """Return the design for "nominal", "paper" or "identified".

    It keeps the basis, populations and encoders of any weights `like`, so that their correction
    still applies.
    """
    tuning, info = require_solvable(calibration), calibration.info
    require_range(f"the fastest rate of {system.name}, in 1/s,", system.fastest_pole, 0, 1e12)
    usable, is_nominal = calibration.synapses.ok, method == "nominal"
    if like is None:
        system = on_time_scale_of(calibration, system)
        lag = info.nominal_tau if is_nominal else float(np.median(calibration.synapses.lag[usable]))
    else:
        lag = like.system.chip_lag or like.basis.time_unit
    system = system.for_chip(loop_step(calibration), lag)
    if is_nominal:
        basis = ChannelBasis(1, 0.0, info.nominal_tau)
        typical, scale = basis.block_scales, np.ones(len(usable))
    else:
        system = for_long_delay(system, calibration) if options.lambert else system
        order = _NETWORK_ORDER if system.is_network else MAX_ORDER
        basis = like.basis if like else choose_basis(calibration, system, order)
        typical, scale = np.median(sampled_loop_coefficients(calibration, basis), 0), tuning.scale
    expansion = system.expand(basis.order, basis.step)
    if like is None:
        usable = within_bus(usable, tuning, info)
        layout = choose_layout(system, expansion, typical, tuning, usable, scale, options.split)
    else:
        layout = like.layout.without(~usable, scale)
    # A correction holds only for the kind of decoders that it was found on.
    keeps_static = like is not None and like.correction is not None and not like.uses_dynamics
    has_dynamics = (
        method == "identified"
        and tuning.dynamics is not None
        and system.has_state_derivative
        and not keeps_static
    )
    return Design(
        system, calibration, method, tuning, basis, typical, expansion, layout, has_dynamics
    )
