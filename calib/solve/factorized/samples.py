"""The rates that a board's neurons will have at moments along ideal runs."""

import numpy as np

from calib.base.arrays import Array, batches, ceil_divide, take
from calib.model.soma_stage import rates_along
from calib.solve.correction import legendre_terms, polynomial_degrees
from calib.solve.design import Design
from calib.solve.factorized.joint_decoders import Samples
from calib.solve.ideal_runs import RAMP_STEPS, IdealRuns
from calib.theory.drives import clip_on_average
from calib.theory.filters import lowpass_each
from devices.rounding import round_mixing

# Samples are taken every few steps, and more sparsely where rates would not fit in memory.
_SAMPLE_EVERY = 3
_MAX_ACTIVITIES = 2**23
_MIN_SAMPLES = 1280
# Neurons whose currents are held at once.
_BATCH = 1024
# Smooth functions of all values together go up to this degree.
_JOINT_DEGREE = 5


def sample_runs(design: Design, runs: IdealRuns, drive_noise: Array) -> Samples:
    """Return the samples. `drive_noise`, (n,), is the deviation of each drive within one step."""
    layout = design.layout
    n_steps, n_runs, dimensions = runs.values.shape
    steps = np.arange(RAMP_STEPS + 2, n_steps - 1)
    affordable = max(_MAX_ACTIVITIES // layout.used.sum(), _MIN_SAMPLES)
    steps = steps[:: max(_SAMPLE_EVERY, ceil_divide(len(steps) * n_runs, affordable))]
    is_sample = (
        runs.in_range(design.expansion.subspaces) & np.isin(range(n_steps), steps)[:, None]
    ).T

    # Neurons see the inputs and the forcing only through the host's part of the first derivative.
    signals = np.concatenate([runs.inputs, runs.forcing], 2)
    on_signals, on_slopes = design.input_matrices[:2, design.first_derivative]
    host = signals @ on_signals.T + np.gradient(signals, runs.dt, axis=0) @ on_slopes.T
    host_terms = np.concatenate([host, np.gradient(host, runs.dt, axis=0)], 2)

    values = runs.values.swapaxes(0, 1)[is_sample]
    joint = polynomial_degrees((tuple(range(dimensions)),), _JOINT_DEGREE)
    degrees = np.unique(np.vstack([polynomial_degrees(layout.groups), joint]), axis=0)
    near_repellers = [x.offsets(values[:, : design.system.n_states]) for x in design.repellers]
    population = layout.population[layout.used]
    return Samples(
        activities=_activities(design, runs, is_sample, drive_noise),
        members=[np.flatnonzero(population == i) for i in range(len(layout.groups))],
        values=values,
        smooth=np.hstack([legendre_terms(degrees, values), *near_repellers]),
        host_terms=host_terms.swapaxes(0, 1)[is_sample],
    )


def _activities(design: Design, runs: IdealRuns, is_sample: Array, drive_noise: Array) -> Array:
    """Return (samples, used neurons) in Hz, run by run. `is_sample` is (runs, steps).

    With exact weights and no limit, a neuron's current is its encoder times the represented values.
    Any other drive, from rounding or clipping, passes its synapse and adds to that.
    """
    info, basis, used = design.calibration.info, design.basis, np.flatnonzero(design.layout.used)
    exact, encoders = design.mixing(), design.layout.scaled_encoders
    actual = round_mixing(info, exact)
    is_exact = info.drive_limit is None and np.array_equal(actual, exact)
    lags = np.maximum(design.calibration.synapses.lag, 1e-3 * basis.time_unit)
    blocks = [runs.values]
    for _ in range(basis.order):
        blocks.append(np.gradient(blocks[-1], runs.dt, axis=0))
    channels = np.dstack([scale * block for scale, block in zip(basis.block_scales, blocks)])

    activities = np.empty((is_sample.sum(), len(used)), np.float32)
    of_runs = np.split(activities, np.cumsum(is_sample.sum(1))[:-1])
    for columns in batches(np.arange(len(used)), _BATCH):
        neurons = used[columns]
        tuning = take(design.tuning, neurons)
        for run in np.flatnonzero(is_sample.any(1)):
            currents = runs.values[:, run] @ encoders[neurons].T
            if not is_exact:
                drives = channels[:, run] @ actual[neurons].T
                if info.drive_limit is not None:
                    clip_on_average(drives, drive_noise[neurons], info.drive_limit)
                drives -= channels[:, run] @ exact[neurons].T
                currents += lowpass_each(drives, lags[neurons], runs.dt)
            rates = rates_along(tuning, currents, runs.dt, np.flatnonzero(is_sample[run]))
            of_runs[run][:, columns[0] : columns[-1] + 1] = rates
    return activities
