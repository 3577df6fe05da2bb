"""Estimating the NRMSE of weights from the calibration alone.

Along a rehearsal of the task, the board's predicted rates decode something else than the ideal.
That difference is a force on the state. Random forces are added for spike noise, and for what the
calibration cannot know. The system's own equations then say how far they carry the state.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, thinning
from calib.identify.somas.operating_points import typical_top_rate
from calib.solve.basis import ChannelBasis, loop_step
from calib.solve.channels import apply_input_matrices, channels_along
from calib.solve.factorized.base_design import BaseDesign
from calib.solve.factorized.mixing import mixing_matrix
from calib.solve.factorized.rate_model import BURST_VARIANCE, RateModel, count_bursts
from calib.solve.population import spike_noise
from calib.solve.solution import Solution
from calib.solve.trajectories import within_saturation
from calib.systems.base import System
from calib.theory.filters import lowpass
from devices.rounding import round_weights

_DRAWS = 15
# The runs take steps of up to this many radians of the state's typical motion.
_RADIANS_PER_STEP = 0.15
# Any one kind of motion takes up about this share of the time in which responses were measured.
_RELEVANT_SHARE = 0.2
# In a periodic run, about this share of the error of one burst comes back in every cycle.
_REPEATED_SHARE = 0.5
# Spike noise in the drive is not quite Gaussian, and changes with the state. So clipping is as
# uncertain as if that noise were this much larger.
_DRIVE_NOISE_UNCERTAINTY = 1.2
# Where responses in time were not measured, neurons are taken to lead by this share of their
# shortest interval. A readout through the soma mistakes about as much again for the synapse's.
_UNMEASURED_LEAD = 0.15

# Where they were measured, the fit still misses this share of such a lead in all neurons alike.
_COMMON_MISFIT = 0.04


class ExpectedError(NamedTuple):
    """Estimates of the NRMSE.

    Attributes
    ----------
    nrmse : from all that is known
    if_measured : what it would be if the neurons' responses in time were known
    from_calibration : what it would be if refinement had shown no more than the calibration
    """

    nrmse: float
    if_measured: float
    from_calibration: float


class _Prediction(NamedTuple):
    """What the board does along the rehearsal.

    Attributes
    ----------
    force, output_error : (steps, d) in radii a second, and (steps, p)
    mean_rates, bursts : (n,) of the used neurons, both a second
    output_noise : the variance of spike noise, summed over the smoothed outputs
    """

    force: Array
    output_error: Array
    mean_rates: Array
    bursts: Array
    output_noise: float


def expected_error(design: BaseDesign, solution: Solution) -> ExpectedError | None:
    """Return the error that `solution` is likely to score; None if it cannot be estimated."""
    system = design.system
    inputs, states, dt = system.coarse_run
    if not system.has_state_derivative:
        return None
    ideal = lowpass(system.ideal(states, inputs, dt), system.task.smoothing, dt)
    power = system.ideal_power(ideal, inputs, dt)
    if not power:
        return None
    rng = np.random.default_rng(0)
    is_refined = solution.correction is not None and any(r.kept for r in solution.rounds)
    # The correction makes up for errors that the calibration cannot see, so it is left out.
    start = solution if solution.correction is None else design.solution()
    predicted, noisier = _predict(design, start)
    forces = _random_forces(design, start, predicted, rng)
    unmeasured = np.zeros_like(forces)
    growth = 0.0
    if not is_refined:
        clipping = noisier.force - predicted.force
        forces += predicted.force[:, None] + clipping[:, None] * rng.standard_normal((_DRAWS, 1))
        if lost := design.calibration.lost_share:  # Dropped spikes still go round the loop.
            forces += lost * _feedback_force(design)[:, None]
            growth = lost / design.basis.time_unit
        lead = _lead_force(design)[:, None]
        if (dynamics := design.tuning.dynamics) is None:
            unmeasured += lead
        else:
            # Above the band that was measured, less and less of the lead is allowed for.
            forces += lead * max(1 - 1 / (system.rms_frequency * dynamics.time_unit), 0)
            forces += _COMMON_MISFIT * lead * rng.standard_normal((_DRAWS, 1))

    def nrmse_under(forces: Array) -> float:
        errors = _output_errors(system, forces, growth) + predicted.output_error[:, None]
        smoothed = lowpass(errors, system.task.smoothing, dt)
        variance = (smoothed**2).sum(2).mean(0) + predicted.output_noise
        return float(np.sqrt(np.median(variance) / power))

    known = nrmse_under(forces)
    in_all = nrmse_under(forces + unmeasured) if unmeasured.any() else known
    # The chip has shown at least this much, on shorter runs.
    shown = solution.rounds[-1].best_error if solution.rounds else 0.0
    return ExpectedError(max(in_all, shown), max(known, shown), in_all)


def _to_force(design: BaseDesign) -> Array:
    """Return (d, m): the force on the states, in radii a second, of an error on each channel."""
    typical = design.typical_coefficients
    per_block = typical / design.basis.block_scales / typical[1]
    return np.kron(per_block, np.eye(design.system.n_states, design.layout.encoders.shape[1]))


def _predict(design: BaseDesign, solution: Solution) -> tuple[_Prediction, _Prediction]:
    """Return the prediction, and what it would be with more noise in the drive."""
    calibration = design.calibration
    bits = calibration.info.weight_bits
    weights = round_weights(solution.weights, bits) if bits else solution.weights
    # Nominal weights have no second derivative, but the synapses need one.
    basis = replace(design.basis, order=2 if design.nominal else design.basis.order, delay=0.0)
    exact = mixing_matrix(calibration, design.layout, basis, None)
    actual = np.pad(weights.mixing, ((0, 0), (0, exact.shape[1] - weights.mixing.shape[1])))
    model = design.rate_model(exact, actual, np.zeros(len(exact)))
    solution = replace(solution, weights=weights)
    if model.drive_limit is None:
        predicted = _along_rehearsal(design, solution, model, basis)
        return predicted, predicted
    noise = design.drive_noise(weights)[design.layout.used]
    predicted, noisier = (
        _along_rehearsal(design, solution, replace(model, drive_noise=factor * noise), basis)
        for factor in (1, _DRIVE_NOISE_UNCERTAINTY)
    )
    return predicted, noisier


def _along_rehearsal(
    design: BaseDesign, solution: Solution, model: RateModel, basis: ChannelBasis
) -> _Prediction:
    system = design.system
    inputs, states, dt = system.coarse_run
    used = design.layout.used
    to_force = _to_force(design)
    decoders = np.vstack([to_force @ solution.weights.decoders, solution.output_decoders])[:, used]
    values = system.represented_values(states, inputs)
    top_rate = typical_top_rate(design.tuning, used)
    smoothing = max(system.task.smoothing, loop_step(design.calibration), 1e-4 * basis.time_unit)

    decoded = np.zeros((len(values), len(decoders)))
    mean_rates, bursts, noise = np.zeros((3, used.sum()))
    rows = np.arange(len(values))
    for neurons, rates in model.rates_in_batches(
        values, channels_along(values, basis, dt), dt, rows
    ):
        decoded += rates @ decoders[:, neurons].T
        rates = np.maximum(rates[thinning(len(rates), 1000)], 0)
        mean_rates[neurons] = rates.mean(0)
        bursts[neurons] = count_bursts(rates, top_rate) / (len(values) * dt)
        typical = rates[thinning(len(rates), 256)]
        noise[neurons] = spike_noise(typical, model.tuning.irregularity[neurons], smoothing)
    force, output = np.hsplit(decoded, [system.n_states])

    ideal_feedback = design.expansion.derivatives(values) * design.basis.block_scales[:, None]
    signals = np.hstack([inputs, system.initial_forcing(len(inputs), dt)])
    changed_terms = solution.input_matrices - design.ideal_input_matrices
    from_host = apply_input_matrices(changed_terms, signals, design.basis, solution.info, dt)
    return _Prediction(
        force=force + (from_host - ideal_feedback.reshape(len(values), -1)) @ to_force.T,
        output_error=output + inputs @ solution.feedthrough.T - system.ideal(states, inputs, dt),
        mean_rates=mean_rates,
        bursts=bursts,
        output_noise=float(((decoders[system.n_states :] * noise) ** 2).sum()),
    )


def _random_forces(
    design: BaseDesign, solution: Solution, predicted: _Prediction, rng: np.random.Generator
) -> Array:
    """Return (steps, draws, d): white noise, and errors that last throughout a run."""
    system = design.system
    _, states, dt = system.coarse_run
    used = design.layout.used
    dynamics = design.tuning.dynamics
    # Both are variances of each neuron's spike count in one second.
    white = design.tuning.irregularity[used] * predicted.mean_rates
    white = white + BURST_VARIANCE * predicted.bursts
    lasting = BURST_VARIANCE * (_REPEATED_SHARE * predicted.bursts) ** 2
    if dynamics is None:
        lasting += white
    else:
        lasting += dynamics.noise[used] / (_RELEVANT_SHARE * dynamics.duration)
    squared_decoders = (_to_force(design) @ solution.weights.decoders[:, used]) ** 2

    d = system.n_states
    noise = rng.standard_normal((len(states), _DRAWS, d)) * np.sqrt(squared_decoders @ white / dt)
    # A lasting error is half constant, and half in step with the state.
    scaled = states / system.radii
    unit_states = scaled / (np.sqrt((scaled**2).sum(1).mean()) + 1e-300)
    in_step = (unit_states @ rng.standard_normal((_DRAWS, d, d))).transpose(1, 0, 2)
    shape = (rng.standard_normal((_DRAWS, d)) + in_step) / np.sqrt(2)
    return noise + shape * np.sqrt(squared_decoders @ lasting)


def _feedback_force(design: BaseDesign) -> Array:
    """Return (steps, d), the force of all that is fed back."""
    inputs, states, _ = design.system.coarse_run
    values = design.system.represented_values(states, inputs)
    channels = design.expansion.derivatives(values) * design.basis.block_scales[:, None]
    return channels.reshape(len(values), -1) @ _to_force(design).T


def _lead_force(design: BaseDesign) -> Array:
    """Return (steps, d), the force from a typical lead of all neurons."""
    system = design.system
    _, states, dt = system.coarse_run
    top_rate = typical_top_rate(design.tuning, design.layout.used)
    lead = _UNMEASURED_LEAD / max(top_rate, 0.03 / design.basis.time_unit)
    if design.calibration.traits.through_soma:
        lead *= 2
    rate = np.gradient(states / system.radii, dt, axis=0)
    # The lead is in what is decoded, and so in the state and in its derivative alike.
    decoded = system.state_derivative(states + lead * rate * system.radii, system.coarse_run.inputs)
    change = (decoded - system.state_derivative(states, system.coarse_run.inputs)) / system.radii
    return lead * rate / design.basis.time_unit + change


def _output_errors(system: System, forces: Array, growth: float) -> Array:
    """Return (steps, draws, p), by how much each draw of `forces` changes the output.

    `growth`, in 1/s, is what a loop that is too strong adds to any departure from the ideal.
    """
    inputs, states, dt = system.coarse_run
    stride = max(int(_RADIANS_PER_STEP / (system.rms_frequency * dt)), 1)
    advance = system.stepper(stride * dt)
    # A first run without any force takes the errors of these coarse steps out.
    forces = np.pad(forces, ((0, 0), (1, 0), (0, 0))) * system.radii
    runs = forces.shape[1]
    # A chaotic system is scored on short runs, which each start from the ideal.
    restart_every = system.task.horizon or np.inf
    last_restart = 0.0
    current = np.tile(system.initial, (runs, 1))
    errors = []
    for start in range(0, len(states), stride):
        if start * dt - last_restart >= restart_every:
            current = np.tile(states[start], (runs, 1))
            last_restart = start * dt
        rows = slice(start, start + stride)
        held = np.tile(inputs[rows].mean(0), (runs, 1))
        with np.errstate(all="ignore"):
            force = forces[rows].mean(0) + growth * (current - current[0])
            current = within_saturation(system, advance(current, held, force))
            outputs = np.nan_to_num(system.output(current, held))
        errors.append(outputs[1:] - outputs[0])
    return np.repeat(errors, stride, 0)[: len(states)]
