"""Decoders that allow for the neurons' dynamic responses.

They are fitted to the rates that the neurons will have along ideal runs of the system. Those rates
also hold what rounding the mixing and clipping the drive do to each current.
"""

from collections.abc import Callable

import numpy as np

from calib.base.arrays import Array, thinning
from calib.solve.basis import loop_step
from calib.solve.correction import legendre_terms, polynomial_degrees
from calib.solve.design import Design
from calib.solve.factorized.decoders import Decoders, are_decodable
from calib.solve.factorized.joint_decoders import Samples, orthonormal, solve_jointly
from calib.solve.factorized.rounding import DecoderRounder
from calib.solve.factorized.samples import sample_runs
from calib.solve.ideal_runs import training_runs
from calib.solve.population import spike_noise
from calib.solve.solver import Decoded
from devices.contract import Weights

# How much more a smooth error counts than a rough one: in the loop, this power of its memory.
_SMOOTH_WEIGHT_POWER = 3
_OUTPUT_SMOOTH_WEIGHT = 3.0
# Spike noise counts this many times, since the fitted rates carry noise of their own.
_NOISE_WEIGHT = 2.0
# Room is left in the drive for this many deviations of its spike noise. More would be in vain: a
# neuron that works over less of its range needs larger decoders, which bring the noise back.
_NOISE_DEVIATIONS = 1.5
# Noise clips a drive whose peak is within this many deviations of the limit. If it clips all, it
# counts this many times more, which keeps single spikes small.
_CLIPPED_DEVIATIONS, _CLIPPED_WEIGHT = 3.0, 50.0


def fit_dynamic(design: Design) -> tuple[Design, Decoders]:
    """Return the design within the chip's limits, and its decoders."""
    runs = training_runs(design.system, design.basis.time_unit)
    samples = sample_runs(design, runs, np.zeros(len(design.layout.used)))
    noise_weight, limit = _NOISE_WEIGHT, design.calibration.info.drive_limit

    def drive_noise() -> Array:
        """It is known only once there are decoders, and changes with them."""
        channels, _ = _fit_loop(design, samples, noise_weight)
        return design.drive_noise(Weights(channels.decoders, design.mixing()))

    if limit is not None:
        noise = drive_noise()
        peaks = design.peak_drives() + _CLIPPED_DEVIATIONS * noise
        if clipped_share := float(np.mean(peaks[design.layout.used] > limit)):
            noise_weight *= 1 + _CLIPPED_WEIGHT * clipped_share
            noise = drive_noise()
        design = design.within_drive_limit(_NOISE_DEVIATIONS * noise)
        samples = sample_runs(design, runs, noise)

    channels, terms = _fit_loop(design, samples, noise_weight)
    degrees = polynomial_degrees(design.layout.groups)
    decoded = samples.activities @ terms.decoders[:, design.layout.used].T.astype(np.float32)
    is_decodable = are_decodable(decoded, legendre_terms(degrees, samples.values))
    # The first block of channels is the values themselves, with the neurons' lead taken out.
    first = slice(design.layout.encoders.shape[1])
    values = Decoded(channels.decoders[first], channels.from_host[:, first])
    outputs, states = _fit_outputs(design, samples)
    rounder = _rounder(design, samples)
    return design, Decoders(
        channels, outputs, states, values, terms, degrees, is_decodable, rounder
    )


def _solve(
    design: Design,
    samples: Samples,
    function: Callable[[Array], Array],
    host_terms: Array,
    noise_weight: float,
    smooth_weight: float,
) -> Decoded:
    """Return decoders for a function of the values, with a column for every neuron."""
    values, used = samples.values, design.layout.used

    def own_targets(population: int) -> Array:
        represents = np.isin(np.arange(values.shape[1]), design.layout.groups[population])
        return function(np.where(represents, values, 0))

    typical = np.maximum(samples.activities[thinning(len(values), 256)], 0)
    noise = spike_noise(typical, design.tuning.irregularity[used], design.basis.time_unit)
    found = solve_jointly(
        samples, function(values), own_targets, host_terms, noise * noise_weight**0.5, smooth_weight
    )
    decoders = np.zeros((len(found.decoders), len(used)))
    decoders[:, used] = found.decoders
    return Decoded(decoders, found.from_host)


def _fit_loop(design: Design, samples: Samples, noise_weight: float) -> tuple[Decoded, Decoded]:
    """Return the channels' decoders, and those of the terms that refinement may correct."""
    degrees, memory = polynomial_degrees(design.layout.groups), design.loop_memory

    def targets(values: Array) -> Array:
        derivatives, d = design.expansion.derivatives(values).copy(), design.system.n_states
        for repeller in design.repellers:
            derivatives[:, 1, :d] += repeller.growth * repeller.offsets(values[:, :d])
        channels = derivatives * design.basis.block_scales[:, None]
        return np.hstack([channels.reshape(len(values), -1), legendre_terms(degrees, values)])

    weights = noise_weight / memory, memory**_SMOOTH_WEIGHT_POWER
    decoders, from_host = _solve(design, samples, targets, samples.host_terms, *weights)
    to_host_terms = design.input_matrices[:, design.first_derivative]
    on_terms, on_slopes = np.hsplit(from_host, 2)
    added = on_terms @ to_host_terms
    added[1:] += on_slopes @ to_host_terms[:-1]
    m = len(decoders) - len(degrees)
    matrices = design.input_matrices + added[:, :m]
    if not design.basis.step:
        # An input sample stands half a step later than the decoded values that it joins.
        matrices[1:] -= loop_step(design.calibration) / 2 * matrices[:-1]
    return Decoded(decoders[:m], matrices), Decoded(decoders[m:], added[:, m:])


def _fit_outputs(design: Design, samples: Samples) -> tuple[Decoded, Array]:
    """Return the decoders of the outputs, and of the state."""
    system, d, p = design.system, design.system.n_states, design.system.n_outputs

    def targets(values: Array) -> Array:
        return np.hstack([design.expansion.output(values), values[:, :d] * system.radii])

    # The host adds only the inputs themselves to the outputs, and none of their derivatives.
    weights = design.output_noise_factor, _OUTPUT_SMOOTH_WEIGHT
    decoders, from_host = _solve(design, samples, targets, samples.host_terms[:, :d], *weights)
    on_inputs = design.input_matrices[0, design.first_derivative][:d, : system.n_inputs]
    feedthrough = design.expansion.feedthrough + from_host[:p] @ on_inputs
    return Decoded(decoders[:p], feedthrough), decoders[p:]


def _rounder(design: Design, samples: Samples) -> Callable[[Array], Array]:
    bits, used = design.calibration.info.weight_bits, design.layout.used
    if bits is None:
        return np.copy
    basis = orthonormal(np.hstack([samples.smooth, samples.host_terms]))
    moments = basis.T @ samples.activities / len(basis)
    rough_power = np.mean(np.square(samples.activities), dtype=float) - (moments**2).sum(0).mean()
    rough_cost = max(rough_power, 1e-9) / design.loop_memory**_SMOOTH_WEIGHT_POWER
    rounder = DecoderRounder(moments, rough_cost, bits)

    def rounded(decoders: Array) -> Array:
        result = decoders.copy()
        result[:, used] = rounder(decoders[:, used])
        return result

    return rounded
