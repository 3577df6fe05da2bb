"""Designing periodic stimuli for synapses of a given omega_tau."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice
from calib.identify.synapses.periodic import Stimulus

STIMULI = ("multisine", "prbs", "step", "impulse")
MAX_STEPS = 2**23
# Larger chips run for less time, so that the spikes of fast firing fit in memory.
MAX_NEURON_SECONDS = 2**18
_MIN_PERIOD_STEPS = 256
# The samples that are read of one period, where the stimulus allows skipping some.
_MAX_ROWS = 8192
# The highest line, in cycles a step and in cycles a sample that is read.
_MAX_CYCLES_PER_STEP = 0.16
_MAX_CYCLES_PER_SAMPLE = 0.3
_MIN_HIGHEST_LINE = 15
_MAX_LINES = 400


@dataclass(frozen=True)
class StimulusPlan:
    """What a stimulus must cover. Times are in seconds.

    Attributes
    ----------
    tau : the typical time constant
    lowest, top : the band, in Hz; no line is below one cycle a period
    emphasis : the most by which high lines are raised, to offset the synapse's roll-off
    ternary : use only -1, 0 and 1, which a chip with spiking inputs represents exactly
    """

    tau: float
    period: float
    settling_time: float
    top: float
    repeats: int = 2
    lines: int = 28
    emphasis: float = 4.0
    kind: str = "multisine"
    lowest: float = 0.0
    ternary: bool = False


def design_stimulus(
    plan: StimulusPlan, dt: float, rng: np.random.Generator, decimate: bool = True
) -> Stimulus:
    """Return a stimulus for `plan`. With `decimate`, not every step needs to be read.

    Its two half periods mirror each other, so it excites no even line.
    """
    require_choice("stimulus", plan.kind, STIMULI)
    wanted_steps = max(plan.period / dt, _MIN_PERIOD_STEPS)
    if wanted_steps * plan.repeats + plan.settling_time / dt > MAX_STEPS:
        raise InputError(
            f"synapses of {plan.tau:.3g} s need more than {MAX_STEPS} steps of {dt:g} s to probe; "
            "check the device's dt and nominal_tau."
        )
    top = min(plan.top, _MAX_CYCLES_PER_STEP / dt)
    every = 1
    # Only a multisine has no power above its band that skipping samples would fold down.
    if decimate and plan.kind == "multisine" and not plan.ternary:
        skip = min(np.ceil(wanted_steps / _MAX_ROWS), _MAX_CYCLES_PER_SAMPLE / (top * dt))
        every = max(int(skip), 1)
    steps = 2 * every * next_fast_len(int(wanted_steps / every / 2), real=True)
    highest = max(int(top * steps * dt), _MIN_HIGHEST_LINE)
    if plan.kind == "multisine":
        lowest = max(plan.lowest * steps * dt, 1)
        lines = np.unique(np.geomspace(lowest, highest, plan.lines).astype(int) | 1)  # Made odd.
        period = _multisine(plan, lines, steps, dt, rng)
        if plan.ternary:  # Rounding the running sum pushes the error to high frequencies.
            half = np.diff(np.round(np.cumsum(period[: steps // 2])), prepend=0).clip(-1, 1)
            period = np.concatenate([half, -half])
    else:
        half = _half_period(plan, steps // 2, dt, rng)
        period = np.concatenate([half, -half])
        lines = _strong_lines(period, highest)
    settling_steps = every * int(np.ceil(plan.settling_time / dt / every))
    unexcited = _unexcited_lines(period, lines, every)
    return Stimulus(period, lines, unexcited, dt, settling_steps, plan.repeats, every)


def _strong_lines(period: Array, highest: int) -> Array:
    """Return the odd lines that are not far weaker than those of a square wave."""
    lines = np.arange(1, highest + 1, 2)
    strength = np.abs(np.fft.rfft(period)[lines]) * lines
    return lines[strength > 0.2 * strength[:3].max()][:_MAX_LINES]


def _unexcited_lines(period: Array, lines: Array, every: int) -> Array:
    """Return the lowest lines, and neighbours of the excited ones, that have no drive."""
    nearby = np.unique(np.concatenate([lines[:40] + 1, lines[:40] + 2, np.arange(2, 24)]))
    nearby = nearby[2 * nearby * every < len(period)]
    size = np.abs(np.fft.rfft(period))
    return nearby[size[nearby] < 1e-9 * size.max()]


def _multisine(
    plan: StimulusPlan, lines: Array, steps: int, dt: float, rng: np.random.Generator
) -> Array:
    omega_tau = 2 * np.pi * lines / (steps * dt) * plan.tau
    amplitudes = np.minimum((1 + omega_tau**2) ** 0.25, plan.emphasis)
    # Of many random phase sets, the one with the lowest peak puts the most power within a limit.
    phases = np.exp(2j * np.pi * rng.random((32, len(lines))))
    spectra = np.zeros((len(phases), lines[-1] + 1), complex)
    spectra[:, lines] = amplitudes * phases
    peaks = np.abs(np.fft.irfft(spectra, next_fast_len(8 * int(lines[-1])))).max(1)
    period = np.fft.irfft(spectra[np.argmin(peaks)], steps)
    return period / np.abs(period).max()


def _half_period(plan: StimulusPlan, steps: int, dt: float, rng: np.random.Generator) -> Array:
    if plan.kind == "step":
        return np.ones(steps)
    width = max(plan.tau / dt / 6, 1)
    if plan.kind == "impulse":
        return (np.arange(steps) < width).astype(float)
    from scipy.signal import max_len_seq

    bits = int(np.clip(round(np.log2(steps / width)), 4, 12))
    sequence = np.roll(max_len_seq(bits)[0], rng.integers(2**bits)) * 2.0 - 1
    # Inverting every other bit gives the inverse-repeat sequence, whose halves mirror each other.
    sequence[1::2] *= -1
    return sequence[np.arange(steps) * len(sequence) // steps]


def lowpass_peak(stimulus: Stimulus, tau: float) -> float:
    """Return the peak response of a unit lowpass to `stimulus`."""
    steps = len(stimulus.period)
    s = 2j * np.pi * np.fft.rfftfreq(steps, stimulus.dt)
    return float(np.abs(np.fft.irfft(np.fft.rfft(stimulus.period) / (1 + tau * s), steps)).max())
