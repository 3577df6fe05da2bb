"""Estimating, from decoded spikes, the dynamics that a chip really has."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from calib.solve.correction import Correction
from calib.solve.episodes import Episode
from calib.systems.base import Groups, System
from calib.theory.filters import lowpass
from devices.contract import Array

# Penalties on the nonlinear terms, relative to the data; episodes are left out in turn to choose.
_PENALTIES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 100.0)
# Likewise, how firmly the drift is held where it was, in case what was seen is only noise.
_CAUTIONS = (1.0, 300.0, 3000.0)
# Weights far from the final ones tell a little less about them.
_FADING = 0.6


@dataclass(frozen=True, eq=False)
class Observation:
    """One run as a regression: `excess` (rows, d) is explained by `regressors` (rows, columns)."""

    regressors: Array
    excess: Array
    round: int


def _coarse(signal: Array, block: int) -> Array:
    rows = len(signal) // block
    return signal[: rows * block].reshape(rows, block, signal.shape[1]).mean(1)


def fit_response(
    correction: Correction, groups: Groups, runs: list[tuple[Array, Array]], dt: float, pace: float
) -> Correction:
    """Return `correction` with each population's gain and lead, from runs with the loop open.

    Each run is the states asked for and those decoded, both (steps, d) and divided by the radii.
    """

    def smooth(signal: Array) -> Array:
        return lowpass(lowpass(signal, 0.5 / pace, dt), 0.5 / pace, dt)

    asked = np.vstack([smooth(states) for states, _ in runs])
    slope = np.vstack([np.gradient(smooth(states), dt, axis=0) for states, _ in runs])
    decoded = np.vstack([smooth(seen) for _, seen in runs])
    gain, lead = correction.gain.copy(), correction.lead.copy()
    for index, group in enumerate(groups):
        states = [i for i in group if i < asked.shape[1]]
        if states and asked[:, states].std() > 0.02:
            terms = np.column_stack([asked[:, states].ravel(), slope[:, states].ravel()])
            size, early = np.linalg.lstsq(terms, decoded[:, states].ravel())[0]
            if 0.3 < size < 3:
                gain[index], lead[index] = size, np.clip(early / size, -1 / pace, 1 / pace)
    return replace(correction, gain=gain, lead=lead)


def observe(
    system: System, episode: Episode, decoded: Array, applied: Correction, dt: float, number: int
) -> Observation:
    """Return by how much the decoded state's rate of change exceeded the system's.

    What `applied` had already taken away is added back, so that runs of all rounds can be pooled.
    """
    from scipy.signal import butter, sosfiltfilt

    pace = system.pace
    block = 1 if system.dt else max(min(int(0.04 / (pace * dt)), len(decoded) // 64), 1)
    step = block * dt
    states = _coarse(decoded, block)
    pushes = np.hstack([episode.inputs, episode.forcing])
    # The change from one block's mean to the next is driven by the input under a triangle.
    pushes = _coarse(_moving_mean(pushes, block), block)
    # Nonlinear terms need a state free of spike noise, and unshifted.
    cutoff = min(6 * pace * step / np.pi, 0.8)
    clean = sosfiltfilt(
        butter(3, cutoff, output="sos"),
        states,
        axis=0,
        padtype="even",
        padlen=min(len(states) - 1, int(6 / cutoff)),
    )
    middle = np.pad(clean[:-1], ((1, 0), (0, 0))) if system.dt else _between(clean)
    inputs, forcing = pushes[:, : system.n_inputs], pushes[:, system.n_inputs :]
    excess = np.diff(states, axis=0, prepend=0) / step - system.slope(middle, inputs) - forcing
    regressors = np.hstack(
        [
            applied.terms(system.represent(middle, inputs)),
            pushes,
            np.gradient(np.pad(pushes, ((1, 0), (0, 0))), step, axis=0)[1:],
        ]
    )
    excess = excess / system.radii + regressors @ _stacked(applied)[:, : system.n_states]
    kept = slice(
        None, max(len(states) - int(2 / cutoff), 4)
    )  # The smoother cannot see past the end.
    regressors, excess = (
        lowpass(lowpass(x, 1 / pace, step), 0.5 / pace, step)[kept][::4]
        for x in (regressors, excess)
    )
    return Observation(regressors, excess, number)


def _moving_mean(signal: Array, count: int) -> Array:
    total = np.cumsum(np.pad(signal, ((count, 0), (0, 0))), 0)
    return (total[count:] - total[:-count]) / count


def _between(states: Array) -> Array:
    """Return the mean state from each row's predecessor to the row, to fourth order."""
    x = np.pad(np.pad(states, ((2, 0), (0, 0))), ((0, 1), (0, 0)), "edge")
    return (13 * (x[1:-2] + x[2:-1]) - x[:-3] - x[3:]) / 24


def _stacked(correction: Correction) -> Array:
    return np.vstack([correction.drift, *correction.inputs.transpose(0, 2, 1)])


def fit_drift(correction: Correction, seen: list[Observation]) -> Correction:
    """Return `correction` with the drift and input terms that best explain all runs."""
    latest = max(run.round for run in seen)
    weights = np.array([_FADING ** (latest - run.round) for run in seen])[:, None, None]
    grams = weights * np.array([run.regressors.T @ run.regressors for run in seen])
    rights = weights * np.array([run.regressors.T @ run.excess for run in seen])
    gram, right = grams.sum(0), rights.sum(0)
    degree = correction.degrees.sum(1)
    rough = np.zeros(len(gram))
    rough[: len(degree)] = np.where(degree > 1, degree**2 / 4, 0) * gram[0, 0]
    # The little that is added to every term keeps those that the runs never excited at zero.
    floor = 1e-3 * np.diag(gram) + 1e-12 * gram[0, 0]
    floor[: len(degree)] += 1e-4 * gram[0, 0]
    before = _stacked(correction)[:, : right.shape[1]]

    is_drift = np.arange(len(gram)) < len(degree)

    def solve(gram: Array, right: Array, penalty: float, caution: float) -> Array:
        stay = floor * np.where(is_drift, caution, 1)
        return np.linalg.solve(
            gram + np.diag(stay + penalty * rough), right + stay[:, None] * before
        )

    def held_out(setting: tuple[float, float]) -> float:
        fits = [solve(gram - g, right - r, *setting) for g, r in zip(grams, rights)]
        return sum(float((x * (g @ x - 2 * r)).sum()) for x, g, r in zip(fits, grams, rights))

    settings = itertools.product(_PENALTIES, _CAUTIONS)
    setting = min(settings, key=held_out) if len(seen) > 2 else (_PENALTIES[-2], 1)
    found = np.zeros((len(gram), correction.drift.shape[1]))
    found[:, : right.shape[1]] = solve(gram, right, *setting)
    inputs = found[len(degree) :].reshape(2, -1, found.shape[1]).transpose(0, 2, 1)
    return replace(correction, drift=found[: len(degree)], inputs=inputs)
