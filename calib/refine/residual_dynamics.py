"""Estimating, from decoded spikes, the dynamics that a chip really has."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.solve.correction import Correction
from calib.solve.episodes import Episode
from calib.systems.base import Groups, System
from calib.systems.structure import jacobians
from calib.theory.filters import lowpass

# Cross-validation chooses how firmly all terms are shrunk, and how large the nonlinear ones may be.
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_NONLINEARITY = (0.03, 0.2, 1.0)
# Beyond this many coefficients, each state's equation is fitted by itself.
_MAX_JOINT = 256
# The rate, as a share of the state's own, at which the effect of an error is forgotten.
_FORGETTING = 0.15
# Weights far from the final ones tell a little less about them.
_FADING = 0.6


@dataclass(frozen=True, eq=False)
class Observation:
    """One run as normal equations, in blocks: one for the whole state, or one for each of its rows.

    Attributes
    ----------
    gram : (blocks, size, size), or (1, size, size) if the blocks share it
    right : (blocks, size)
    weight : what a constant drift of 1/s contributes to `gram`
    """

    gram: Array
    right: Array
    weight: float
    round: int
    episode: int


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
    terms = np.stack([asked, slope], -1)
    grams, rights = np.einsum("tdi,tdj->dij", terms, terms), np.einsum("tdi,td->di", terms, decoded)
    if np.linalg.det(grams.sum(0)) <= 0:
        return correction
    # Populations are made of like neurons, so each is drawn towards what all show together.
    gram, right = grams.mean(0), rights.mean(0)
    owned = [[i for i in group if i < len(grams)] for group in groups]
    size, early = np.array(
        [
            np.linalg.solve(grams[own].sum(0) + 3 * gram, rights[own].sum(0) + 3 * right)
            for own in owned
        ]
    ).T
    size = np.clip(size, 0.3, 3)
    return replace(correction, gain=size, lead=np.clip(early / size, -1 / pace, 1 / pace))


def observe(
    system: System, episode: Episode, decoded: Array, applied: Correction, dt: float, number: int
) -> Observation:
    """Return by how much the decoded state's rate of change exceeded the system's.

    What `applied` had already taken away is added back, so that runs of all rounds can be pooled.
    """
    from scipy.signal import butter, sosfiltfilt

    pace = system.bandwidth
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

    def centred(states: Array) -> Array:
        return np.pad(states[:-1], ((1, 0), (0, 0))) if system.dt else _between(states)

    middle = centred(clean)
    inputs, forcing = pushes[:, : system.n_inputs], pushes[:, system.n_inputs :]
    excess = (
        np.diff(states, axis=0, prepend=0) / step
        - system.state_derivative(middle, inputs)
        - forcing
    )
    pushed = [pushes, np.gradient(np.pad(pushes, ((1, 0), (0, 0))), step, axis=0)[1:]]

    def terms(states: Array) -> Array:
        return np.hstack([applied.terms(system.represented_values(states, inputs)), *pushed])

    excess = excess / system.radii + terms(middle) @ _stacked(applied)[:, : system.n_states]
    # The decoded state shares its noise with the excess, and would bias the fit; the ideal does
    # not.
    ideal = centred(_coarse(episode.states, block))
    kept = slice(
        None, max(len(states) - int(2 / cutoff), 4)
    )  # The smoother cannot see past the end.
    # Spike noise rises with frequency, so the equation is weighed towards the state's own speed.
    regressors, excess = (
        lowpass(x, 1 / system.rms_frequency, step)[kept] for x in (terms(ideal), excess)
    )
    if system.n_states * regressors.shape[1] > _MAX_JOINT:
        regressors, excess = (
            lowpass(x, 1.5 / system.rms_frequency, step) for x in (regressors, excess)
        )
        gram, right = (regressors.T @ regressors)[None], excess.T @ regressors
    else:
        effects = _through_dynamics(system, ideal[kept], inputs[kept], regressors, excess, step)
        gram, right = (
            (effects[:, :-1].T @ effects[:, :-1])[None],
            (effects[:, -1] @ effects[:, :-1])[None],
        )
    return Observation(gram, right, float(gram[0, 0, 0]), number, episode.number)


def _through_dynamics(
    system: System, states: Array, inputs: Array, regressors: Array, excess: Array, step: float
) -> Array:
    """Return (rows * d, d * columns + 1): how far each term, and last the excess, moves the state.

    An error in step with an oscillation builds up, while one at another frequency cancels. Fitting
    the effect on the state spends the few terms that there are on the errors that matter.
    """
    d, radii = system.n_states, system.radii
    slopes = jacobians(system.state_derivative, states, inputs, radii, np.ones(system.n_inputs))[0]
    half = (
        (slopes * radii / radii[:, None] - _FORGETTING * system.rms_frequency * np.eye(d))
        * step
        / 2
    )
    carry = np.linalg.solve(np.eye(d) - half, np.eye(d) + half)
    each = np.einsum("ij,tc->tijc", np.eye(d), regressors).reshape(len(states), d, -1)
    effects = np.concatenate([each, excess[:, :, None]], 2) * step
    for t in range(1, len(states)):
        effects[t] += carry[t] @ effects[t - 1]
    return effects[::2].reshape(-1, effects.shape[2])


def _moving_mean(signal: Array, count: int) -> Array:
    total = np.cumsum(np.pad(signal, ((count, 0), (0, 0))), 0)
    return (total[count:] - total[:-count]) / count


def _between(states: Array) -> Array:
    """Return the mean state from each row's predecessor to the row, to fourth order."""
    x = np.pad(np.pad(states, ((2, 0), (0, 0))), ((0, 1), (0, 0)), "edge")
    return (13 * (x[1:-2] + x[2:-1]) - x[:-3] - x[3:]) / 24


def _stacked(correction: Correction) -> Array:
    return np.vstack([correction.drift, *correction.inputs.transpose(0, 2, 1)])


def _expected_sizes(system: System, correction: Correction, lag: float) -> Array:
    """Return (d, columns): how large each coefficient is likely to be, relative to the others.

    A chip misses the rate of change that it is asked for by a small share, whichever term asks for
    it, and adds an error of decoding that the synapse turns into a drift.
    """
    d, degree = system.n_states, correction.degrees.sum(1)
    rng = np.random.default_rng(0)
    states = rng.uniform(-0.5, 0.5, (32, d)) * system.radii
    ranges = np.where(np.isfinite(system.input_radii), system.input_radii, 1)
    inputs = rng.uniform(-1, 1, (32, system.n_inputs)) * ranges
    by_state, by_input = (
        np.sqrt((part**2).mean(0)) / system.radii[:, None]
        for part in jacobians(system.state_derivative, states, inputs, system.radii, ranges)
    )
    pull = np.hstack(
        [by_state * system.radii, (by_input * ranges)[:, np.isfinite(system.input_radii)]]
    )
    pull += np.eye(*pull.shape) * 0.2 / lag + 0.1 * pull.mean()
    involved = correction.degrees > 0
    drift = (pull @ involved.T) / np.maximum(involved.sum(1), 1) / np.maximum(degree, 1)
    drift[:, 0] = 0.1 / lag
    pushes = np.hstack([by_input * np.isinf(system.input_radii), np.diag(1 / system.radii)])
    pushes += 0.1 * pushes.max(0) + 1e-30
    return np.hstack([drift, pushes, pushes / system.rms_frequency])


def fit_drift(
    system: System, correction: Correction, seen: list[Observation], lag: float
) -> Correction:
    """Return `correction` with the drift and input terms that best explain all runs.

    Terms are shrunk by their expected sizes, as firmly as leaving out each episode in turn advises.
    """
    latest = max(run.round for run in seen)
    weights = [_FADING ** (latest - run.round) for run in seen]
    # Runs of one episode share their errors, so they are left out together.
    episodes = np.array([run.episode for run in seen])
    folds = (np.unique(episodes)[:, None] == episodes) * weights
    grams = np.tensordot(folds, [run.gram for run in seen], 1)
    rights = np.tensordot(folds, [run.right for run in seen], 1)
    gram, right = grams.sum(0), rights.sum(0)
    unit = np.dot(weights, [run.weight for run in seen]) / lag**2 * np.eye(gram.shape[1])
    sizes, degree = _expected_sizes(system, correction, lag), correction.degrees.sum(1)
    nonlinear = np.pad(degree > 1, (0, sizes.shape[1] - len(degree)))

    def solve(gram: Array, right: Array, blocks: slice, setting: tuple[float, float]) -> Array:
        size = (sizes * np.where(nonlinear, setting[1], 1)).reshape(right.shape)[blocks]
        scaled = size[:, :, None] * gram * size[:, None, :] + setting[0] * unit
        return size * np.linalg.solve(scaled, (size * right[blocks])[..., None])[..., 0]

    some = slice(None, None, 1 + len(right) // 5)

    def held_out(setting: tuple[float, float]) -> float:
        fits = [solve(gram - g, right - r, some, setting) for g, r in zip(grams, rights)]
        return sum(
            float((x * (x @ g[0] - 2 * r[some])).sum()) for x, g, r in zip(fits, grams, rights)
        )

    settings = list(itertools.product(_RIDGES, _NONLINEARITY))
    setting = min(settings, key=held_out) if len(folds) > 1 else (_RIDGES[2], _NONLINEARITY[0])
    found = np.zeros((sizes.shape[1], correction.drift.shape[1]))
    found[:, : system.n_states] = solve(gram, right, slice(None), setting).reshape(sizes.shape).T
    inputs = found[len(degree) :].reshape(2, -1, found.shape[1]).transpose(0, 2, 1)
    return replace(correction, drift=found[: len(degree)], inputs=inputs)
