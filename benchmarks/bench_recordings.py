"""Made-up bench recordings with a known c_1 / c_0, of systems inside and outside the fit's model.

They are simulated on a grid that is finer than their samples, with SciPy. Times are in units of
the main time constant until the last step.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

STIMULI = ("step", "early step", "square", "impulses", "tone", "steady tone", "tones", "noise")
INSIDE = ("one pole", "two poles", "delay")
OUTSIDE = ("tail", "zero", "saturation")
# Steps of the simulation in a sample.
_FINE = 16


class Case(NamedTuple):
    """A recording's columns by name, the options of its fit, and the truth.

    One that `is_disguised` is of a system outside the model, but just what one inside would give.
    """

    columns: dict[str, np.ndarray]
    options: dict
    lag: float
    is_well_posed: bool
    is_disguised: bool
    description: str


def _lowpass(signal: np.ndarray, tau: float, dt: float) -> np.ndarray:
    """The signal is held over each step, and has stood at 0."""
    kept = np.exp(-dt / tau)
    return lfilter([0, 1 - kept], [1, -kept], signal)


def _respond(system: str, drive: np.ndarray, dt: float, rng: np.random.Generator) -> tuple:
    """Return the output, and c_1 / c_0."""
    main = _lowpass(drive, 1, dt)
    if system == "two poles":
        tau = rng.uniform(0.05, 0.6)
        # The first stage's output moves within a step, so its mean is passed on.
        return _lowpass((main + np.append(main[1:], main[-1])) / 2, tau, dt), 1 + tau
    if system == "delay":
        steps = round(rng.uniform(0.05, 0.5) / dt)
        return np.append(np.zeros(steps), main[:-steps]), 1 + steps * dt
    if system in ("tail", "zero"):
        share = 10 ** rng.uniform(-1.7, -0.5) * rng.choice([1, 1, 1, -0.25])
        tau = rng.uniform(3, 12) if system == "tail" else rng.uniform(0.02, 0.3)
        return (1 - share) * main + share * _lowpass(drive, tau, dt), 1 + share * (tau - 1)
    if system == "saturation":
        knee = np.abs(main).max() / rng.uniform(0.3, 1.5)
        return knee * np.tanh(main / knee), 1.0
    return main, 1.0


def draw(seed: int) -> Case:
    """Return one recording. Four in ten are of a system outside the model."""
    rng = np.random.default_rng([seed, 1])
    stimulus = STIMULI[seed % len(STIMULI)]
    system = str(rng.choice(OUTSIDE if rng.random() < 0.4 else INSIDE))
    step, span = 10 ** rng.uniform(-1.6, -1), rng.uniform(12, 40)
    omega = 10 ** rng.uniform(-0.5, 0.8)
    lead_in = 100 * (stimulus == "steady tone")
    dt, first = step / _FINE, round(lead_in / step) * _FINE
    time = dt * (np.arange(first + round(span / step) * _FINE) - first)
    rows = np.arange(first, len(time), _FINE)
    is_uneven = rng.random() < 0.3 and stimulus != "noise"
    if is_uneven:
        rows[1:] += rng.integers(-_FINE // 2 + 1, _FINE // 2, len(rows) - 1)

    options: dict = {}
    if stimulus in ("tone", "steady tone", "tones"):
        omegas = omega * np.ones(1) if stimulus != "tones" else np.geomspace(0.3, 3, 4)
        phases = rng.uniform(0, 7, len(omegas)) * (stimulus == "steady tone")
        shown, drive = (np.sin(np.outer(t, omegas) + phases).sum(1) for t in (time, time + dt / 2))
    elif stimulus == "impulses":
        at = rows[np.searchsorted(time[rows], span * np.array([0.05, 0.45, 0.7]))]
        shown = drive = np.bincount(at, minlength=len(time)) / dt
        options["impulses_at"] = time[at] + dt / 2
    else:
        levels = {
            "step": time[rows] > 0.1 * span,
            "early step": rows > first,
            "square": time[rows] % 10 > 4,
            "noise": np.repeat(rng.standard_normal(len(rows)), rng.integers(1, 9))[: len(rows)],
        }[stimulus]
        shown = drive = 1.0 * levels[np.searchsorted(rows, np.arange(len(time)), "right") - 1]

    output, lag = _respond(system, drive, dt, rng)
    output, shown = output[rows], shown[rows]
    noise, input_noise = rng.choice([1e-3, 3e-3, 1e-2]), rng.choice([0, 0, 3e-3, 1e-2])
    output = output + np.ptp(output) * (noise * rng.standard_normal(len(rows)) + rng.normal())
    scale, gain = 10 ** rng.uniform(-6, -1), rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 1)
    columns = {"time": scale * time[rows], "out": gain * output}
    if options:
        options["impulses_at"], input_noise = (scale * options["impulses_at"]).tolist(), 0
    else:
        columns["input"] = shown + np.ptp(shown) * input_noise * rng.standard_normal(len(rows))
    # One tone tells the lag below the corner, or near it if its start is recorded.
    is_told = omega * lag < {"steady tone": 0.8, "tone": 3}.get(stimulus, np.inf)
    description = (
        f"{system}, {stimulus}, omega {omega:.2g}, step {step:.2g}, span {span:.0f}, "
        f"noise {noise:g} and {input_noise:g}{', uneven' * is_uneven}"
    )
    # Under one steady tone, any linear system gives exactly what some single pole would.
    is_disguised = stimulus == "steady tone" and system in ("tail", "zero")
    return Case(
        columns, options, scale * lag, system in INSIDE and is_told, is_disguised, description
    )
