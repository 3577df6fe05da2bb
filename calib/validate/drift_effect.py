"""The likely effect of drift on given weights, without running them."""

from collections.abc import Iterator

import numpy as np

from calib.base.arrays import Array, take
from calib.identify.calibration import Calibration
from calib.identify.crossbar.changes import shifted
from calib.identify.crossbar.neurons import Neurons
from calib.identify.drift.changes import Changes
from calib.solve.crossbar.forecast import Forecast
from calib.solve.solution import Solution
from calib.solve.trajectories import within_saturation
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import nrmse

# A sample of this many neurons stands for a larger chip.
_MAX_NEURONS = 2048


def added_error(solution: Solution, stored: Calibration, changes: Changes) -> float | None:
    """Return the NRMSE that `changes` are likely to add on the system's task; None if unknown.

    Along the ideal trajectory, the moved neurons decode something else than the stored ones. That
    difference is a force on the state, which the system then integrates. It holds to first order.
    """
    system = solution.system
    if isinstance(system, OpaqueSystem) or stored.tuning is None:
        return None
    if solution.wiring is not None:
        return _added_on_crossbar(solution, stored, changes)
    inputs, _, dt = system.coarse_run
    used = np.flatnonzero(solution.layout.used)
    sample = used
    if len(used) > _MAX_NEURONS:
        sample = np.sort(np.random.default_rng(0).choice(used, _MAX_NEURONS, replace=False))
    # The first two blocks of decoders together say what a spike adds to dx/dt.
    dimensions = solution.layout.encoders.shape[1]
    blocks = solution.weights.decoders[: 2 * dimensions, sample].reshape(2, dimensions, -1)
    to_force = blocks.sum(0)[: system.n_states] / solution.basis.time_unit * system.radii[:, None]
    decoders = np.vstack([to_force, solution.output_decoders[:, sample]]) * len(used) / len(sample)
    decoded = [decoders @ change for change in _rate_changes(solution, stored, changes, sample)]
    force, output_error = np.hsplit(np.array(decoded), [system.n_states])

    start = system.initial_forcing(len(inputs), dt)
    ideal = system.output(system.integrate(inputs, start, dt), inputs)
    if not ideal.any():
        return None
    disturbed = within_saturation(system, system.integrate(inputs, start + force, dt))
    return nrmse(system.output(disturbed, inputs) + output_error, ideal)


def _added_on_crossbar(solution: Solution, stored: Calibration, changes: Changes) -> float | None:
    """Compare a twin of the stored neurons with one of the moved ones."""
    forecast = Forecast(solution, stored)
    moved = Neurons.of(shifted(stored, changes.shifts))
    moved.gains[changes.died.reshape(-1, stored.info.n_neurons).T] = 0
    return forecast.nrmse(forecast.outputs(moved), forecast.outputs(forecast.neurons)[0])


def _rate_changes(
    solution: Solution, stored: Calibration, changes: Changes, neurons: Array
) -> Iterator[Array]:
    """Yield, for each step of the coarse run, by how much the drift changes each neuron's rate."""
    assert stored.tuning is not None
    system = solution.system
    inputs, states, dt = system.coarse_run
    tuning = take(stored.tuning, neurons)
    log_lag, log_gain, threshold = np.nan_to_num(changes.shifts[neurons]).T
    lag = np.nan_to_num(stored.synapses.lag[neurons], nan=dt).clip(1e-9)
    step_share = -np.expm1(-dt / (lag * np.exp(log_lag)))
    scaled_encoders = solution.layout.scaled_encoders[neurons]
    lowpassed = np.zeros(len(neurons))
    for values in system.represented_values(states, inputs):
        # The weights undo the old lag and the synapse applies the new one, which leaves a lead-lag.
        intended = scaled_encoders @ values
        lowpassed += step_share * (intended - lowpassed)
        filtered = lowpassed + np.exp(-log_lag) * (intended - lowpassed)
        drive = np.exp(log_gain) * filtered - threshold * tuning.scale
        yield np.where(changes.died[neurons], 0, tuning.at(drive)) - tuning.at(intended)
