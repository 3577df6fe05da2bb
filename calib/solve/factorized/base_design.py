"""What all methods share: placing a system on a board, and assembling its weights."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, take
from calib.base.errors import require_range
from calib.model.calibration import Calibration, require_solvable
from calib.model.synapses import MAX_ORDER
from calib.solve.basis import (
    ChannelBasis,
    choose_basis,
    for_long_delay,
    loop_step,
    sampled_loop_coefficients,
)
from calib.solve.channels import apply_input_matrices
from calib.solve.correction import Correction
from calib.solve.drive_noise import drive_noise
from calib.solve.episodes import Episode
from calib.solve.factorized.loop_poles import predict_poles
from calib.solve.factorized.mixing import mixing_matrix
from calib.solve.factorized.readout_limits import within_bus
from calib.solve.layout import Layout, lay_out
from calib.solve.layout_search import choose_plan, cross_terms, typical_drive
from calib.solve.solution import Solution
from calib.solve.solver import Decoded
from calib.solve.time_scale import on_time_scale_of
from calib.systems.base import System
from calib.theory.drives import peak_drives
from devices.contract import Weights

# A neuron that would clip is scaled to this share of the drive limit, but keeps this share of its
# range at least.
_DRIVE_HEADROOM = 0.9
_MIN_RANGE_SHARE = 0.3
# Refinement corrects only polynomials that the neurons decode within this share.
MAX_TERM_ERROR = 0.3

# A term that is left out gets a warning above this share of full-scale drive.
_NOTABLE_DRIVE = 0.01


class BaseDesign(ABC):
    """A system placed on a calibrated board. Subclasses say how its decoders are fitted.

    Parameters
    ----------
    nominal : take every synapse to be the data sheet's lowpass (Principle III)
    split : force several populations, or one
    lambert : use the mapping for a long transport delay
    like : keep the basis, populations and encoders of these weights, so that their correction
        still applies
    """

    uses_dynamics = False
    # Whether refinement can correct the dynamics, beyond each population's gain and lead.
    corrects_dynamics = True
    max_order = MAX_ORDER
    _decoders: Array
    _output_and_state_decoders: Array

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
        self.method = "nominal" if nominal else "paper"
        self.tuning = require_solvable(calibration)
        require_range(f"the fastest rate of {system.name}, in 1/s,", system.fastest_pole, 0, 1e12)
        if like is None:
            system = on_time_scale_of(calibration, system)
        self.system = self._adapt_system(system, lambert, like)
        if nominal:
            self.basis = ChannelBasis(1, 0.0, calibration.info.nominal_tau)
            self.typical_coefficients = self.basis.block_scales
        else:
            self.basis = (
                like.basis if like else choose_basis(calibration, self.system, self.max_order)
            )
            sample = sampled_loop_coefficients(calibration, self.basis)
            self.typical_coefficients = np.median(sample, 0)
        self.expansion = self.system.expand(self.basis.order, self.basis.step)
        inputs = self.expansion.inputs * self.basis.block_scales[:, None, None]
        self.ideal_input_matrices = inputs.reshape(len(inputs), -1, inputs.shape[-1])
        self._input_matrices = self.ideal_input_matrices
        self._feedthrough = self.expansion.feedthrough

        self.layout = self._lay_out(split, like)
        self._solve_decoders()

    def _adapt_system(self, system: System, lambert: bool, like: Solution | None) -> System:
        calibration = self.calibration
        if like:  # New weights that keep a correction must keep the form that it was for.
            lag = like.system.chip_lag or like.basis.time_unit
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
        return self._place(within_bus(usable, self.tuning, self.calibration.info), scale, split)

    def _place(self, usable: Array, scale: Array, split: bool | None) -> Layout:
        lag = self.basis.time_unit
        plan = choose_plan(
            self.expansion, self.typical_coefficients, self.tuning, usable, lag, split
        )
        return lay_out(plan, self.expansion.subspaces, self.tuning, usable, scale)

    def _drives_to_limit(self) -> Array:
        """Return (n,), the peak drives on the task that must stay within the device's limit."""
        return peak_drives(self._mixing(None), self.task_channels)

    def _fit_drive_limit(self, noise_margin: Array | float = 0.0) -> None:
        """Let neurons that would clip work over less of their range, where they stay exact."""
        limit = self.calibration.info.drive_limit
        if limit is None or self.nominal:
            return
        peaks = self._drives_to_limit() + noise_margin
        share = np.clip(_DRIVE_HEADROOM * limit / np.maximum(peaks, 1e-9), _MIN_RANGE_SHARE, 1)
        self.layout = replace(self.layout, scale=self.layout.scale * share)

    @property
    def _loop_memory(self) -> float:
        """For about how many lags the loop keeps an error.

        A loop that forgets slowly piles distortion up, while spike noise averages out in it.
        """
        decay_per_lag = -float(self.system.poles().real.max()) * self.basis.time_unit
        return float(1 / np.clip(decay_per_lag, 0.1, 1))

    @property
    def _output_noise_factor(self) -> float:
        """Outputs pass a shorter lowpass than the synapse, and so this much more noise power."""
        smoothing = max(self.system.task.smoothing, self.calibration.info.scaled(1e-3))
        return max(self.basis.time_unit / smoothing, 1) ** 2

    @abstractmethod
    def _solve_decoders(self) -> None:
        """Set the decoders of the channels, and of the outputs and the state."""

    def _mixing(self, correction: Correction | None) -> Array:
        if self.nominal:
            return np.hstack([self.layout.encoders] * 2)
        return mixing_matrix(self.calibration, self.layout, self.basis, correction)

    @cached_property
    def _left_out(self) -> dict[str, float]:
        """A note on each term that the weights leave out, and its share of full-scale drive."""
        expansion = self.expansion
        typical = self.typical_coefficients
        left_out = [(what, size * abs(typical[2])) for what, size in expansion.dropped_terms]
        drive = typical_drive(expansion, typical)
        is_split_anew = expansion.network is None  # A network's populations are its own.
        products = (
            cross_terms(drive, self.layout.groups, expansion.subspaces) if is_split_anew else 0
        )
        if products > 1e-6:
            left_out.append(("products of values in different populations", products))
        return {
            f"the higher derivatives of {self.system.name} leave out {what}: "
            f"about {100 * size:.2g}% of full-scale drive.": size
            for what, size in left_out
        }

    @property
    def minor_notes(self) -> list[str]:
        """The notes that are for the record only, and deserve no warning."""
        small_terms = [note for note, size in self._left_out.items() if size < _NOTABLE_DRIVE]
        return [*small_terms, *self._bus_notes, *self._method_notes, *self.expansion.minor_notes]

    @property
    def _method_notes(self) -> list[str]:
        """Say where the method itself has changed the system's equations."""
        return []

    @property
    def _bus_notes(self) -> list[str]:
        bus_rate = self.calibration.info.max_spike_rate
        used = self.layout.used.sum()
        if bus_rate is None or used == self.calibration.synapses.ok.sum():
            return []
        return [
            f"the readout's bus carries only about {bus_rate:,.0f} spikes a second, so only "
            f"{used} neurons are used. The others are held silent while the weights run."
        ]

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        """Say where these weights depart from what was asked."""
        expansion = self.expansion
        notes = list(self._left_out)
        asked = sum(expansion.population_sizes)
        used = self.layout.used.sum()
        if asked > used:
            notes.append(f"the model needs {asked} neurons; the board's {used} were shared out.")
        return (
            *expansion.notes,
            *notes,
            *self._bus_notes,
            *self._method_notes,
            *expansion.minor_notes,
        )

    @abstractmethod
    def no_correction(self) -> Correction:
        """Return a correction that changes nothing, with the terms that these neurons decode."""

    @abstractmethod
    def state_estimator(self) -> Decoded:
        """Return decoders (d, n) for the state, and input matrices (k + 1, d, q + d) to add."""

    def ideal_channels(self, episode: Episode) -> Array:
        """Return (steps, m): the channels of a chip that decodes perfectly."""
        values = self.system.represented_values(episode.states, episode.inputs)
        one_step_late = np.pad(values[:-1], ((1, 0), (0, 0)))
        fed_back = self.expansion.derivatives(one_step_late) * self.basis.block_scales[:, None]
        from_host = apply_input_matrices(
            self.ideal_input_matrices,
            episode.signals,
            self.basis,
            self.calibration.info,
            episode.dt,
        )
        return from_host + fed_back.reshape(len(values), -1)

    @cached_property
    def poles(self) -> Array:
        """The poles of the closed loop, in 1/s, least stable first."""
        synapses = take(self.calibration.synapses, self.layout.used)
        dt = loop_step(self.calibration)
        return predict_poles(self.system, synapses, dt, self.basis, self.nominal)

    @cached_property
    def task_channels(self) -> Array:
        """The ideal channels over the system's task, at a step coarse enough to be quick."""
        inputs, states, dt = self.system.coarse_run
        forcing = self.system.initial_forcing(len(inputs), dt)
        return self.ideal_channels(Episode(inputs, forcing, states, dt))

    def drive_noise(self, weights: Weights) -> Array:
        """Return (n,), the noise that spikes give each drive on the task, as a limit feels it."""
        if not loop_step(self.calibration):
            return np.zeros(len(weights.mixing))
        return drive_noise(weights, self.system, self.layout, self.tuning, self.calibration.info)

    def _input_lead(self, correction: Correction | None) -> float:
        """Return by how many seconds to advance the inputs that neurons represent.

        Their derivatives are not represented, but c_1 f(x, u) + c_2 (df/du) du/dt is, to first
        order, c_1 f with the input c_2 / c_1 ahead.
        """
        typical = self.typical_coefficients
        if len(typical) < 3:
            return 0.0
        lead = 0.0 if correction is None else float(correction.lead.mean())
        return typical[2] / typical[1] - lead

    @abstractmethod
    def _corrected(self, correction: Correction | None) -> tuple[Array, Array]:
        """Return new copies of the decoders and the input matrices, less the residual dynamics."""

    @property
    def _first_derivative(self) -> slice:
        """The channels that hold the first derivative."""
        dimensions = self.layout.encoders.shape[1]
        return slice(dimensions, 2 * dimensions)

    def _as_programmed(self, weights: Weights) -> Weights:
        """Return the weights to hand to the device. Here it is left to round them itself."""
        return weights

    @abstractmethod
    def rounding_loss(self, solution: Solution) -> float:
        """Return the RMS change in the recurrent drive from rounding the weights, as a share."""

    def solution(self, correction: Correction | None = None) -> Solution:
        """Return the weights, less what `correction` says that the chip adds by itself."""
        calibration = self.calibration
        decoders, inputs = self._corrected(correction)
        represented = np.flatnonzero(np.isfinite(self.system.input_radii))
        inputs[1:, :, represented] += self._input_lead(correction) * inputs[:-1, :, represented]
        if correction is not None:
            inputs[:2, self._first_derivative] -= self.basis.time_unit * correction.input_terms
        output_decoders, state_decoders = np.vsplit(
            self._output_and_state_decoders, [self.system.n_outputs]
        )
        return Solution(
            system=self.system,
            method=self.method if correction is None else "refined",
            info=calibration.info,
            ids=calibration.synapses.ids,
            readout=calibration.readout,
            calibration_id=calibration.id,
            knob_settings=calibration.knob_settings,
            configuration=calibration.configuration,
            lost_share=calibration.lost_share,
            weights=self._as_programmed(Weights(decoders, self._mixing(correction))),
            input_matrices=inputs,
            output_decoders=output_decoders,
            feedthrough=self._feedthrough,
            state_decoders=state_decoders,
            layout=self.layout,
            basis=self.basis,
            correction=correction,
            notes=self._notes,
            uses_dynamics=self.uses_dynamics,
        )
