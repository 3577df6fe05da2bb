"""Fitting one neuron's receptors and tuning curve to its rate, with no model of the neuron.

The rate is a free curve of the current. The current may lead, and may fall back from a change as
adaptation makes it, so that neither is taken for a time constant. Each group of runs also gets a
small gain and offset of its own, since every connection differs a little from its weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.identify.crossbar.runs import BINS_PER_ROW, Runs, spline_weights

_MAX_STEPS = 12
# A fit is done when a step lowers chi-squared by less than this.
_SETTLED = 2.0
# Neighbouring rows behind the spline are worth one independent value in this many.
_ROWS_PER_VALUE = 3.0
# The deviation of a curve's second differences, as a share of its top rate.
_ROUGHNESS = 0.05


class Unknowns(NamedTuple):
    """Where each kind of unknown stands in a neuron's vector of them."""

    log_gains: slice
    log_taus: slice
    delays: slice
    fallbacks: slice
    rest: slice
    group_gains: slice
    group_offsets: slice
    curve: slice

    @classmethod
    def of(cls, n_receptors: int, n_groups: int, points: int) -> "Unknowns":
        """Return the places for so many receptors, groups of runs and points of the curve."""
        ends = np.cumsum([0, *[n_receptors] * 3, 2, 1, n_groups, n_groups, points]).tolist()
        return cls(*map(slice, ends[:-1], ends[1:]))


@compiled
def _linearise(
    unknowns: Array,
    directions: Array,
    memory_taus: Array,
    bin_width: float,
    layout: tuple[Array, Array, Array, Array],
    moving: Array,
    steady: Array,
    points: int,
) -> tuple[Array, Array, Array]:
    """Return (rows,) model rates, their Jacobian (rows, unknowns), and (bins,) plain currents."""
    starts, shares, receptors, groups = layout
    n = len(directions)
    n_groups = (len(unknowns) - points - 3 * n - 3) // 2
    first_point = len(unknowns) - points
    gains = directions * np.exp(unknowns[:n])
    taus = np.exp(unknowns[n : 2 * n])
    decays = np.exp(-bin_width / taus)
    to_mean = (1 - decays) * taus / bin_width
    memory_shares = 1 - np.exp(-bin_width / memory_taus)
    n_rows = len(shares) // BINS_PER_ROW
    model = np.zeros(n_rows + 3)
    jacobian = np.zeros((n_rows + 3, len(unknowns)))
    currents = np.empty(len(shares))
    # Each is a term of the current's derivative; the last is the current itself, less its rest.
    terms = np.empty(3 * n + 2)
    felt = np.empty(3 * n + 2)
    behind = np.empty(2)
    for run in range(len(groups)):
        group_gain = 3 * n + 3 + groups[run]
        group_offset = group_gain + n_groups
        once, twice = np.zeros(n), np.zeros(n)
        memory = np.zeros((2, len(terms)))
        for t in range(starts[run], starts[run + 1]):
            terms[3 * n :] = 0
            for r in range(n):
                is_moving = r == receptors[run]
                drive = steady[run, r]
                if is_moving:
                    drive += moving[run] * shares[t] * (1 + unknowns[group_gain])
                drive *= gains[r]
                # Means over the bin, of one lowpass and of two, and then the step to its end.
                gap = once[r] - drive
                mean = drive + gap * to_mean[r]
                mean_twice = (
                    drive + (twice[r] - drive) * to_mean[r] + gap * (to_mean[r] - decays[r])
                )
                twice[r] = drive + (twice[r] - drive + gap * bin_width / taus[r]) * decays[r]
                once[r] = drive + gap * decays[r]
                slope = (drive - mean) / taus[r]
                delay = unknowns[2 * n + r]
                terms[r] = mean - delay * slope
                terms[n + r] = (mean_twice - mean) * (1 + delay / taus[r]) + delay * slope
                terms[2 * n + r] = -slope
                terms[-1] += terms[r]
                if is_moving:
                    terms[-2] = terms[r] - gains[r] * steady[run, r]
            at_rest = unknowns[3 * n + 2] + unknowns[group_offset]
            currents[t] = at_rest + terms[-1]
            felt[:] = terms
            for k in range(2):
                for j in range(len(terms)):
                    change = memory_shares[k] * (terms[j] - memory[k, j])
                    behind[k] = memory[k, j] + change / 2 - terms[j]
                    felt[j] += unknowns[3 * n + k] * behind[k]
                    memory[k, j] += change
            position = max((at_rest + felt[-1] + 1) * (points - 1) / 2, 0.0)
            knot = min(int(position), points - 2)
            upper = position - knot
            rise = unknowns[first_point + knot + 1] - unknowns[first_point + knot]
            rate = unknowns[first_point + knot] + upper * rise
            steepness = rise * (points - 1) / 2 if position > 0 else 0.0
            weights = spline_weights((t % BINS_PER_ROW + 0.5) / BINS_PER_ROW)
            for j in range(4):
                row = t // BINS_PER_ROW + j
                weight = weights[j] / BINS_PER_ROW
                model[row] += weight * rate
                jacobian[row, first_point + knot] += weight * (1 - upper)
                jacobian[row, first_point + knot + 1] += weight * upper
                weight *= steepness
                for column in range(3 * n):
                    jacobian[row, column] += weight * felt[column]
                jacobian[row, 3 * n] += weight * behind[0]
                jacobian[row, 3 * n + 1] += weight * behind[1]
                jacobian[row, 3 * n + 2] += weight
                jacobian[row, group_gain] += weight * felt[-2]
                jacobian[row, group_offset] += weight
    return model[1:-2], jacobian[1:-2], currents


class RateFit(NamedTuple):
    """One neuron's unknowns and their covariance, its residual (rows,) and currents (bins,)."""

    unknowns: Array
    covariance: Array
    residual: Array
    currents: Array


def fit_rate(
    runs: Runs,
    neuron: int,
    places: Unknowns,
    directions: Array,
    memory_taus: Array,
    means: Array,
    widths: Array,
    start: Array,
) -> RateFit:
    """Fit a neuron by Gauss-Newton steps from `start`. Each unknown has a normal prior."""
    points = places.curve.stop - places.curve.start
    layout = (runs.starts, runs.shares, runs.receptors, runs.groups)
    measured = runs.rates[neuron]
    top_rate = float(measured.max()) + 1e-300
    prior = np.diag(widths**-2.0)
    bends = np.diff(np.eye(points), 2, axis=0) / (_ROUGHNESS * top_rate)
    smoothness = np.zeros_like(prior)
    smoothness[places.curve, places.curve] = bends.T @ bends
    receptor_of_row = runs.receptors[runs.run_of_row]

    def evaluate(unknowns: Array) -> tuple[Array, Array, Array]:
        drives = runs.moving[neuron], runs.steady[neuron]
        model, jacobian, currents = _linearise(
            unknowns, directions, memory_taus, runs.bin_width, layout, *drives, points
        )
        return (measured - model) * runs.is_inner, jacobian, currents

    def cost(unknowns: Array, residual: Array, weights: Array) -> float:
        moved = unknowns - means
        return weights @ residual**2 + moved @ prior @ moved + unknowns @ smoothness @ unknowns

    unknowns = start.copy()
    residual, jacobian, currents = evaluate(unknowns)
    for _ in range(_MAX_STEPS):
        # A receptor that the model does not describe then counts for little.
        power = np.bincount(receptor_of_row, residual**2) / np.bincount(receptor_of_row).clip(1)
        noise = _ROWS_PER_VALUE * (power + (1e-3 * top_rate) ** 2)
        weights = runs.is_inner / noise[receptor_of_row]
        scaled = jacobian * np.sqrt(weights)[:, None]
        factor = cho_factor(scaled.T @ scaled + prior + smoothness, check_finite=False)
        gradient = (weights * residual) @ jacobian - prior @ (unknowns - means)
        step = cho_solve(factor, gradient - smoothness @ unknowns, check_finite=False)
        step /= max(np.abs(step[: places.log_taus.stop]).max() / 0.5, 1)
        before = cost(unknowns, residual, weights)
        for share in (1, 0.3, 0.1):
            tried = unknowns + share * step
            trial = evaluate(tried)
            if (after := cost(tried, trial[0], weights)) < before:
                unknowns = tried
                residual, jacobian, currents = trial
                break
        if not before - after > _SETTLED:
            break
    return RateFit(unknowns, cho_solve(factor, np.eye(len(start))), residual, currents)
