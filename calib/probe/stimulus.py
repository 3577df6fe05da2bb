"""Designing periodic stimuli for synapses of a given speed."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from calib.base.arrays import Array
from calib.base.errors import InputError, require_choice
from calib.identify.periodic import Stimulus

KINDS = ("multisine", "prbs", "step", "impulse")
MAX_STEPS = 2**23
_MAX_ROWS = 8192


@dataclass(frozen=True)
class Plan:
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
    settle: float
    top: float
    repeats: int = 2
    lines: int = 28
    emphasis: float = 4.0
    kind: str = "multisine"
    lowest: float = 0.0
    ternary: bool = False


def design(plan: Plan, dt: float, rng: np.random.Generator, decimate: bool = True) -> Stimulus:
    """Return a stimulus for `plan`. Its two half periods mirror each other, so even lines are
    quiet.
    """
    require_choice("stimulus", plan.kind, KINDS)
    steps = max(plan.period / dt, 256)
    if steps * plan.repeats + plan.settle / dt > MAX_STEPS:
        raise InputError(
            f"synapses of {plan.tau:.3g} s need more than {MAX_STEPS} steps of {dt:g} s to probe; "
            "check the device's dt and nominal_tau."
        )
    top = min(plan.top, 0.16 / dt)
    # Only a multisine has no power above its band that skipping samples would fold down.
    skip = min(np.ceil(steps / _MAX_ROWS), 0.3 / (top * dt))
    every = max(int(skip), 1) if decimate and plan.kind == "multisine" and not plan.ternary else 1
    steps = 2 * every * next_fast_len(int(steps / every / 2), real=True)
    highest = max(int(top * steps * dt), 15)
    lines = np.unique(
        np.geomspace(max(plan.lowest * steps * dt, 1), highest, plan.lines).astype(int) | 1
    )
    if plan.kind == "multisine":
        period = _multisine(plan, lines, steps, dt, rng)
        if plan.ternary:  # Rounding the running sum pushes the error to high frequencies.
            half = np.diff(np.round(np.cumsum(period[: steps // 2])), prepend=0).clip(-1, 1)
            period = np.concatenate([half, -half])
    else:
        half = _half_period(plan, steps // 2, dt, rng)
        period = np.concatenate([half, -half])
        lines = np.arange(1, highest + 1, 2)
        strength = np.abs(np.fft.rfft(period)[lines]) * lines
        lines = lines[strength > 0.2 * strength[:3].max()][:400]
    nearby = np.unique(np.concatenate([lines[:40] + 1, lines[:40] + 2, np.arange(2, 24)]))
    nearby = nearby[2 * nearby * every < steps]
    size = np.abs(np.fft.rfft(period))
    quiet = nearby[size[nearby] < 1e-9 * size.max()]
    settle = every * int(np.ceil(plan.settle / dt / every))
    return Stimulus(period, lines, quiet, dt, settle, plan.repeats, every)


def _multisine(plan: Plan, lines: Array, steps: int, dt: float, rng: np.random.Generator) -> Array:
    speed = 2 * np.pi * lines / (steps * dt) * plan.tau
    amplitudes = np.minimum((1 + speed**2) ** 0.25, plan.emphasis)
    # Of many random phase sets, the one with the lowest peak puts the most power within a limit.
    phases = np.exp(2j * np.pi * rng.random((32, len(lines))))
    spectra = np.zeros((len(phases), lines[-1] + 1), complex)
    spectra[:, lines] = amplitudes * phases
    peaks = np.abs(np.fft.irfft(spectra, next_fast_len(8 * int(lines[-1])))).max(1)
    period = np.fft.irfft(spectra[np.argmin(peaks)], steps)
    return period / np.abs(period).max()


def _half_period(plan: Plan, steps: int, dt: float, rng: np.random.Generator) -> Array:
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
