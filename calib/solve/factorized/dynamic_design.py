"""The paper's decomposition, with decoders that allow for how the neurons respond in time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, take, thinning
from calib.identify.somas.operating_points import typical_top_rate
from calib.model.tuning import BURST_VARIANCE
from calib.solve.basis import loop_step
from calib.solve.correction import Correction, legendre_terms, polynomial_degrees
from calib.solve.factorized.base_design import MAX_TERM_ERROR, BaseDesign
from calib.solve.factorized.joint_decoders import Samples, orthonormal, solve_jointly
from calib.solve.factorized.rate_model import RateModel
from calib.solve.factorized.repellers import find_repellers
from calib.solve.factorized.rounding import DecoderRounder
from calib.solve.factorized.training_set import TrainingSet
from calib.solve.population import spike_noise
from calib.solve.solution import Solution
from calib.solve.solver import Decoded
from devices.contract import Weights
from devices.rounding import round_mixing

# Smooth functions of all values together, up to this degree and number.
_JOINT_DEGREE = 5
_JOINT_TERMS = 60
# How much more a smooth error counts than a rough one: in the loop, this power of its memory.
_SMOOTH_WEIGHT_POWER = 3
_OUTPUT_SMOOTH_WEIGHT = 3.0
# A neuron gains or loses part of a spike whenever it starts or stops firing. In a periodic run that
# error repeats, so it counts this many times more than noise for each lag of the loop's memory.
_BURST_WEIGHT = 1.5
# Room is left in the drive for this many deviations of its spike noise. More would be in vain: a
# neuron that works over less of its range needs larger decoders, which bring the noise back.
_NOISE_DEVIATIONS = 1.5
# Noise clips a drive whose peak is within this many deviations of the limit. If it clips all, it
# counts this many times more, which keeps single spikes small.
_CLIPPED_DEVIATIONS, _CLIPPED_WEIGHT = 3.0, 50.0
# Clipping depends on the decoders' noise, and the decoders on the clipping. This many passes agree.
_CLIPPING_PASSES = 2

# Spike noise counts this many times, since the fitted rates carry noise of their own.
_NOISE_WEIGHT = 2.0


class DynamicDesign(BaseDesign):
    """Decoders are fitted to the rates that the neurons will have along the system's own runs.

    Those rates also hold what rounding the mixing and clipping the drive do to each current.
    """

    uses_dynamics = True

    def _solve_decoders(self) -> None:
        self._repellers = find_repellers(self.system)
        self._training = TrainingSet(
            self.system,
            self.expansion.subspaces,
            self.basis,
            host_matrices=self.ideal_input_matrices[:2, self._first_derivative],
            n_neurons=int(self.layout.used.sum()),
        )
        self._drive_noise = np.zeros(len(self.layout.scale))
        self._noise_weight = _NOISE_WEIGHT
        self._fit_loop()
        if (limit := self.calibration.info.drive_limit) is not None:
            self._fit_loop_within(limit)
        self._fit_outputs()

    def _fit_loop_within(self, limit: float) -> None:
        """The noise in the drive is known only once there are decoders, and changes with them."""
        peaks = self._drives_to_limit() + _CLIPPED_DEVIATIONS * self._noise_in_drive()
        if clipped_share := float(np.mean(peaks[self.layout.used] > limit)):
            self._noise_weight *= 1 + _CLIPPED_WEIGHT * clipped_share
            self._fit_loop()
        self._drive_noise = self._noise_in_drive()
        self._fit_drive_limit(_NOISE_DEVIATIONS * self._drive_noise)
        for _ in range(_CLIPPING_PASSES):
            self._fit_loop()
            self._drive_noise = self._noise_in_drive()

    @property
    def _method_notes(self) -> list[str]:
        return [repeller.describe(self.system) for repeller in self._repellers]

    def _as_input_matrices(self, from_host: Array) -> Array:
        """Return (k + 1, targets, q + d), for weights (targets, 2 D) on the host's terms."""
        first_derivative = self.ideal_input_matrices[:, self._first_derivative]
        on_terms, on_slopes = np.hsplit(from_host, 2)
        matrices = on_terms @ first_derivative
        matrices[1:] += on_slopes @ first_derivative[:-1]
        return matrices

    def _predict_samples(self) -> Samples:
        layout = self.layout
        mixing = self._mixing(None)
        info = self.calibration.info
        model = RateModel(
            tuning=self.tuning,
            scaled_encoders=layout.scaled_encoders,
            exact=mixing,
            actual=round_mixing(info, mixing),
            lags=np.maximum(self.calibration.synapses.lag, 1e-3 * self.basis.time_unit),
            drive_noise=self._drive_noise,
            drive_limit=info.drive_limit,
        )
        activities = self._training.activities(take(model, layout.used))
        values = self._training.values
        everything = (tuple(range(values.shape[1])),)
        joint = polynomial_degrees(everything, _JOINT_DEGREE, _JOINT_TERMS)
        degrees = np.unique(np.vstack([polynomial_degrees(layout.groups), joint]), axis=0)
        population = layout.population[layout.used]
        members = [np.flatnonzero(population == i) for i in range(len(layout.groups))]
        near_repellers = [r.offsets(values[:, : self.system.n_states]) for r in self._repellers]
        smooth = np.hstack([legendre_terms(degrees, values), *near_repellers])
        return Samples(activities, members, values, smooth)

    def _solve(
        self, function: Callable[[Array], Array], signals: Array, noise: Array, weight: float
    ) -> Decoded:
        """Return decoders for a function of the values, with a column for every neuron."""
        values = self._samples.values

        def own_targets(population: int) -> Array:
            represents = np.isin(np.arange(values.shape[1]), self.layout.groups[population])
            return function(np.where(represents, values, 0))

        found = solve_jointly(self._samples, function(values), own_targets, signals, noise, weight)
        decoders = np.zeros((len(found.decoders), len(self.layout.used)))
        decoders[:, self.layout.used] = found.decoders
        return Decoded(decoders, found.from_host)

    @property
    def _smooth_weight(self) -> float:
        return self._loop_memory**_SMOOTH_WEIGHT_POWER

    def _fit_loop(self) -> None:
        """Solve the channels' decoders, and those of the terms that refinement may correct."""
        self._samples = self._predict_samples()
        degrees = polynomial_degrees(self.layout.groups)

        def targets(values: Array) -> Array:
            derivatives = self.expansion.derivatives(values).copy()
            states = slice(self.system.n_states)
            for repeller in self._repellers:
                derivatives[:, 1, states] += repeller.growth * repeller.offsets(values[:, states])
            channels = derivatives * self.basis.block_scales[:, None]
            return np.hstack([channels.reshape(len(values), -1), legendre_terms(degrees, values)])

        variances = self._spike_noise() ** 2 + self._burst_variance()
        noise = np.sqrt(self._noise_weight * variances / self._loop_memory)
        decoders, from_host = self._solve(
            targets, self._training.host_terms, noise, self._smooth_weight
        )
        from_host = self._as_input_matrices(from_host)
        n_channels = len(decoders) - len(degrees)
        self._decoders = decoders[:n_channels]
        self._input_matrices = self.ideal_input_matrices + from_host[:, :n_channels]
        if not self.basis.step:
            # An input sample stands half a step later than the decoded values that it joins.
            half_step = loop_step(self.calibration) / 2
            self._input_matrices[1:] -= half_step * self._input_matrices[:-1]

        terms = legendre_terms(degrees, self._samples.values)
        errors = self._decoded(decoders[n_channels:]) - terms
        decodable = np.linalg.norm(errors, axis=0) < MAX_TERM_ERROR * np.linalg.norm(terms, axis=0)
        decodable[0] = True  # Refinement always has the constant.
        self._term_degrees = degrees
        self._decodable_terms = decodable
        self._terms = Decoded(decoders[n_channels:], from_host[:, n_channels:])

    def _fit_outputs(self) -> None:
        system = self.system

        def targets(values: Array) -> Array:
            return np.hstack(
                [self.expansion.output(values), values[:, : system.n_states] * system.radii]
            )

        noise = self._spike_noise() * np.sqrt(self._output_noise_factor)
        # The host adds only the inputs themselves to the outputs, and none of their derivatives.
        host_terms = self._training.host_terms[:, : system.n_states]
        on_inputs = self.ideal_input_matrices[0, self._first_derivative][: system.n_states]
        found = self._solve(targets, host_terms, noise, _OUTPUT_SMOOTH_WEIGHT)
        self._output_and_state_decoders = found.decoders
        lead_terms = found.from_host[: system.n_outputs] @ on_inputs[:, : system.n_inputs]
        self._feedthrough = self.expansion.feedthrough + lead_terms

    def _decoded(self, decoders: Array) -> Array:
        return self._samples.activities @ decoders[:, self.layout.used].T.astype(np.float32)

    def _spike_noise(self) -> Array:
        activities = self._samples.activities
        typical = np.maximum(activities[thinning(len(activities), 256)], 0)
        return spike_noise(
            typical, self.tuning.irregularity[self.layout.used], self.basis.time_unit
        )

    def _burst_variance(self) -> Array:
        """Return (n,) in Hz^2 behind the synapse, from how often each neuron starts and stops."""
        used = self.layout.used
        tuning = take(replace(self.tuning, dynamics=None), used)
        top_rate = typical_top_rate(self.tuning, used)
        per_second = self._training.bursts_per_second(
            tuning, self.layout.scaled_encoders[used], top_rate
        )
        weight = _BURST_WEIGHT * self._loop_memory
        return weight * BURST_VARIANCE * per_second / (2 * self.basis.time_unit)

    def _noise_in_drive(self) -> Array:
        return self.drive_noise(Weights(self._decoders, self._mixing(None)))

    def no_correction(self) -> Correction:
        degrees = self._term_degrees[self._decodable_terms]
        return Correction.none(len(self.layout.groups), degrees, self._input_matrices.shape[-1])

    def state_estimator(self) -> Decoded:
        """The first block of channels is the state itself, with the neurons' lead taken out."""
        states = slice(self.system.n_states)
        radii = self.system.radii[:, None]
        return Decoded(radii * self._decoders[states], radii * self._input_matrices[:, states])

    def _corrected(self, correction: Correction | None) -> tuple[Array, Array]:
        decoders = self._decoders.copy()
        inputs = self._input_matrices.copy()
        if correction is not None:
            same_term = (correction.degrees[:, None] == self._term_degrees).all(2)
            change = self.basis.time_unit * correction.state_terms.T @ same_term
            decoders[self._first_derivative] -= change @ self._terms.decoders
            inputs[:, self._first_derivative] -= change @ self._terms.from_host
        return decoders, inputs

    @cached_property
    def _round_decoders(self) -> DecoderRounder:
        bits = self.calibration.info.weight_bits
        assert bits is not None
        samples = self._samples
        basis = orthonormal(np.hstack([samples.smooth, self._training.host_terms]))
        moments = basis.T @ samples.activities / len(basis)
        rough_power = (
            np.mean(np.square(samples.activities), dtype=float) - (moments**2).sum(0).mean()
        )
        return DecoderRounder(moments, max(rough_power, 1e-9) / self._smooth_weight, bits)

    def _as_programmed(self, weights: Weights) -> Weights:
        decoders = weights.decoders.copy()
        if self.calibration.info.weight_bits is not None:
            used = self.layout.used
            decoders[:, used] = self._round_decoders(decoders[:, used])
        return Weights(decoders, round_mixing(self.calibration.info, weights.mixing))

    def rounding_loss(self, solution: Solution) -> float:
        """The decoders already allow for the rounded mixing, so only their own rounding counts."""
        if solution.info.weight_bits is None:
            return 0.0
        exact, _ = self._corrected(solution.correction)
        mixing = solution.weights.mixing[thinning(len(self.layout.used), 256)]
        drives = self._decoded(exact) @ mixing.T
        change = self._decoded(solution.weights.decoders - exact) @ mixing.T
        return float(np.linalg.norm(change) / (np.linalg.norm(drives) + 1e-300))
