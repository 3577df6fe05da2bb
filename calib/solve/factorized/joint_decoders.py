"""Decoders for all populations together, from rates that depend on how the state moves.

A population then decodes a little of its value's derivative too. Other populations, or the inputs,
can cancel that far more cheaply than it can itself. So each population minimises only its own rough
error and noise, while the smooth error, which a loop integrates, is minimised over all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, batches
from calib.base.ridge import Ridge
from calib.solve.solver import Decoded

# Directions of the smooth functions that are this much weaker than the strongest are dropped.
_RANK_TOLERANCE = 3e-3
# Taking a signal straight from the host costs this many times more than decoding it from spikes.
# So the inputs only correct the neurons, and never compute in their place.
_HOST_COST = 100.0


@dataclass(frozen=True, eq=False)
class Samples:
    """What is known at each of the samples.

    Attributes
    ----------
    activities : (samples, n) in Hz
    members : the columns of `activities` that each population holds
    values : (samples, D) the represented values
    smooth : (samples, functions) smooth functions of the values
    host_terms : (samples, 2 D) the host's part of the first derivative, and then its slope
    """

    activities: Array
    members: list[Array]
    values: Array
    smooth: Array
    host_terms: Array


def orthonormal(columns: Array) -> Array:
    """Return uncorrelated columns of unit RMS that span `columns`."""
    left, sizes, _ = np.linalg.svd(_unit_rms(columns)[0], full_matrices=False)
    return left[:, sizes > _RANK_TOLERANCE * sizes[0]] * np.sqrt(len(columns))


def _unit_rms(columns: Array) -> tuple[Array, Array]:
    rms = np.sqrt((columns**2).mean(0))
    rms[rms == 0] = 1
    return columns / rms, rms


def solve_jointly(
    samples: Samples,
    targets: Array,
    own_targets: Callable[[int], Array],
    signals: Array,
    noise: Array,
    smooth_weight: float,
) -> Decoded:
    """Minimise rough error + sum (noise d)^2 + `smooth_weight` times smooth error.

    The solution is linear in the targets, so decoders of a sum are the sum of the decoders.

    Parameters
    ----------
    targets : (samples, targets)
    own_targets : for a population's number, the part of the targets that depends on its values
    signals : (samples, columns) that the host can add
    noise : (n,) what a unit of each decoder costs, in Hz
    """
    count = len(targets)
    signals, signal_rms = _unit_rms(signals)
    basis = orthonormal(np.hstack([samples.smooth, signals]))
    # With Lagrange multipliers for the smooth error, each population's part can be solved alone.
    smooth_error = -basis.T @ targets / count
    compliance = np.zeros((basis.shape[1],) * 2)
    parts = []
    for index, members in enumerate(samples.members):
        rough = samples.activities[:, members] / noise[members]
        moments = basis.T @ rough / count
        for rows in batches(np.arange(count), 256):  # In place, since it can be large.
            rough[rows] -= basis[rows] @ moments
        ridge = Ridge(rough)
        alone = ridge.solve(own_targets(index), count)
        response = count * ridge.divide(moments.T, count)
        smooth_error += moments @ alone
        compliance += moments @ response
        parts.append((alone, response))

    value_moments = basis.T @ _unit_rms(samples.values)[0] / count
    ease_of_decoding = np.median(((compliance @ value_moments) * value_moments).sum(0))
    signal_moments = basis.T @ signals / count
    host_response = signal_moments.T * ease_of_decoding / _HOST_COST
    compliance += signal_moments @ host_response + np.eye(len(compliance)) / smooth_weight
    multipliers = np.linalg.solve(compliance, smooth_error)

    decoders = np.zeros((targets.shape[1], len(noise)))
    for members, (alone, response) in zip(samples.members, parts):
        decoders[:, members] = (alone - response @ multipliers).T / noise[members]
    return Decoded(decoders, -(host_response @ multipliers).T / signal_rms)
