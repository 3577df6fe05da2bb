"""Reducing a closed-loop run to a regression of what the chip adds to the system's dynamics."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, block_means
from calib.solve.correction import Correction
from calib.solve.episodes import Episode
from calib.systems.base import System
from calib.systems.structure import jacobians
from calib.theory.filters import lowpass

# Steps are averaged in blocks of this many radians at the system's bandwidth.
_BLOCK_RADIANS = 0.04
_MIN_BLOCKS = 64
# The decoded state is smoothed above this many times the bandwidth.
_SMOOTHING_BANDWIDTHS = 6
# Beyond this many coefficients, each state's equation is fitted by itself.
_MAX_JOINT_COEFFICIENTS = 256
# The rate, as a share of the state's RMS frequency, at which the effect of an error is forgotten.
_FORGETTING = 0.15


@dataclass(frozen=True, eq=False)
class Observation:
    """One run as normal equations, in blocks: one for the whole state, or one for each of its rows.

    Attributes
    ----------
    gram : (1, size, size), which the blocks share
    moments : (blocks, size)
    weight : what a constant error of 1/s contributes to `gram`
    """

    gram: Array
    moments: Array
    weight: float
    round: int
    episode: int


def observe(
    system: System, episode: Episode, decoded: Array, applied: Correction, dt: float, number: int
) -> Observation:
    """Return by how much the decoded state's rate of change exceeded the system's.

    What `applied` had already taken away is added back, so that runs of all rounds can be pooled.
    """
    block = 1
    if not system.dt:
        block = int(_BLOCK_RADIANS / (system.bandwidth * dt))
        block = max(min(block, len(decoded) // _MIN_BLOCKS), 1)
    step = block * dt
    states = block_means(decoded, block)
    # The change from one block's mean to the next is driven by the input under a triangle.
    signals = block_means(_moving_mean(episode.signals, block), block)
    inputs, forcing = np.hsplit(signals, [system.n_inputs])
    signal_slopes = np.gradient(np.pad(signals, ((1, 0), (0, 0))), step, axis=0)[1:]

    def during_each_step(states: Array) -> Array:
        return np.pad(states[:-1], ((1, 0), (0, 0))) if system.dt else _mid_step(states)

    def terms(states: Array) -> Array:
        polynomials = applied.polynomials(system.represented_values(states, inputs))
        return np.hstack([polynomials, signals, signal_slopes])

    # Nonlinear terms need a state free of spike noise, and unshifted.
    cutoff = min(_SMOOTHING_BANDWIDTHS * system.bandwidth * step / np.pi, 0.8)
    smoothed = during_each_step(_zero_phase_lowpass(states, cutoff))
    rate = np.diff(states, axis=0, prepend=0) / step
    excess = (rate - system.state_derivative(smoothed, inputs) - forcing) / system.radii
    coefficients = np.vstack([applied.state_terms, *applied.input_terms.transpose(0, 2, 1)])
    excess = excess + terms(smoothed) @ coefficients[:, : system.n_states]

    # The decoded state shares the excess's noise and would bias the fit; the ideal does not.
    ideal = during_each_step(block_means(episode.states, block))
    kept = slice(max(len(states) - int(2 / cutoff), 4))  # The smoother cannot see past the end.
    # Spike noise rises with frequency, so the equation is weighed towards the state's own band.
    tau = 1 / system.rms_frequency
    regressors = lowpass(terms(ideal), tau, step)[kept]
    excess = lowpass(excess, tau, step)[kept]
    if system.n_states * regressors.shape[1] > _MAX_JOINT_COEFFICIENTS:
        regressors = lowpass(regressors, 1.5 * tau, step)
        moments = lowpass(excess, 1.5 * tau, step).T @ regressors
    else:
        effects = _through_dynamics(system, ideal[kept], inputs[kept], regressors, excess, step)
        regressors = effects[:, :-1]
        moments = (effects[:, -1] @ regressors)[None]
    gram = regressors.T @ regressors
    return Observation(gram[None], moments, float(gram[0, 0]), number, episode.number)


def _through_dynamics(
    system: System, states: Array, inputs: Array, regressors: Array, excess: Array, step: float
) -> Array:
    """Return (rows * d, d * columns + 1): how far each term, and last the excess, moves the state.

    An error in step with an oscillation builds up, while one at another frequency cancels. Fitting
    the effect on the state spends the few terms that there are on the errors that matter.
    """
    eye = np.eye(system.n_states)
    radii = system.radii
    found = jacobians(system.state_derivative, states, inputs, radii, np.ones(system.n_inputs))
    a = found.by_state * radii / radii[:, None] - _FORGETTING * system.rms_frequency * eye
    transition = np.linalg.solve(eye - a * step / 2, eye + a * step / 2)  # The trapezoidal rule.
    on_each_state = np.einsum("ij,tc->tijc", eye, regressors).reshape(len(states), len(eye), -1)
    effects = np.concatenate([on_each_state, excess[:, :, None]], 2) * step
    for t in range(1, len(states)):
        effects[t] += transition[t] @ effects[t - 1]
    return effects[::2].reshape(-1, effects.shape[2])


def _zero_phase_lowpass(signal: Array, cutoff: float) -> Array:
    """`cutoff` is a share of the Nyquist frequency."""
    from scipy.signal import butter, sosfiltfilt

    padding = min(len(signal) - 1, int(6 / cutoff))
    sections = butter(3, cutoff, output="sos")
    return sosfiltfilt(sections, signal, axis=0, padtype="even", padlen=padding)


def _moving_mean(signal: Array, count: int) -> Array:
    total = np.cumsum(np.pad(signal, ((count, 0), (0, 0))), 0)
    return (total[count:] - total[:-count]) / count


def _mid_step(states: Array) -> Array:
    """Return the mean state from each row's predecessor to the row, to fourth order."""
    x = np.pad(np.pad(states, ((2, 0), (0, 0))), ((0, 1), (0, 0)), "edge")
    return (13 * (x[1:-2] + x[2:-1]) - x[:-3] - x[3:]) / 24
