"""The likely effect of drift on given weights, without running them."""

import numpy as np

from calib.base.arrays import take
from calib.identify.calibration import Calibration
from calib.identify.changes import Changes
from calib.solve.solution import Solution
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import nrmse

_MAX_NEURONS = 2048


def added_error(solution: Solution, stored: Calibration, changes: Changes) -> float | None:
    """Return the NRMSE that `changes` are likely to add on the system's task; None if unknown.

    Along the ideal trajectory, the moved neurons decode something else than the stored ones. That
    difference is a force on the state, which the system then integrates. It holds to first order.
    """
    system, layout = solution.system, solution.layout
    if isinstance(system, OpaqueSystem) or stored.tuning is None:
        return None
    inputs, states, dt = system.coarse_run
    used = np.flatnonzero(layout.population >= 0)
    rows = (
        used
        if len(used) <= _MAX_NEURONS
        else np.sort(np.random.default_rng(0).choice(used, _MAX_NEURONS, False))
    )
    tuning, synapses = take(stored.tuning, rows), take(stored.synapses, rows)
    stretch, gain, shift = np.nan_to_num(changes.moves[rows]).T
    lag = np.nan_to_num(synapses.lag, nan=dt).clip(1e-9)
    follow = -np.expm1(-dt / (lag * np.exp(stretch)))
    size = layout.encoders.shape[1]
    # With its synapse at rest on the old path, this much of each spike goes to the state's slope.
    blocks = solution.weights.decoders[: 2 * size, rows].reshape(2, size, -1)
    push = blocks.sum(0)[: system.n_states] / solution.basis.unit * system.radii[:, None]
    decoders = np.vstack([push, solution.output_decoders[:, rows]]) * len(used) / len(rows)
    reach = (layout.encoders * layout.scale[:, None])[rows]
    slow, differences = np.zeros(len(rows)), []
    for values in system.represented_values(states, inputs):
        drive = reach @ values
        slow += follow * (drive - slow)
        moved = np.exp(gain) * (slow + np.exp(-stretch) * (drive - slow)) - shift * tuning.scale
        differences.append(decoders @ (tuning.at(moved) * ~changes.died[rows] - tuning.at(drive)))
    force, misread = np.hsplit(np.array(differences), [system.n_states])
    start = system.initial_forcing(len(inputs), dt)
    ideal = system.output(system.integrate(inputs, start, dt), inputs)
    pushed = system.integrate(inputs, start + force, dt).clip(
        -1.2 * system.radii, 1.2 * system.radii
    )
    return nrmse(system.output(pushed, inputs) + misread, ideal) if ideal.any() else None
