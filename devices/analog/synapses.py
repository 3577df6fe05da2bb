"""The chip's true synapses: drawing them, and stepping them exactly."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.files import require_file
from devices.analog.options import DEFAULT_MISMATCH, Options

# Coefficients of variation at the default mismatch.
_TAU2_CV = 0.11 / 0.8
_PULSE_CV = 0.06 / 0.4
_MAX_TAP_VALUES = 2**26


@dataclass(frozen=True, eq=False)
class TrueSynapses:
    """Each is gain * exp(-delay s) * box(pulse) / ((tau1 s + 1)(tau2 s + 1)). All are (n,)."""

    gain: Array
    tau1: Array
    tau2: Array
    pulse: Array
    delay: Array

    @property
    def lag(self) -> Array:
        """c_1 / c_0, in seconds."""
        return self.tau1 + self.tau2 + self.pulse / 2 + self.delay


def log_normal(mean: float, cv: float, rng: np.random.Generator, n: int) -> Array:
    """Draw `n` log-normal values with this mean and coefficient of variation."""
    sigma = np.sqrt(np.log1p(cv**2))
    return mean * np.exp(sigma * rng.standard_normal(n) - sigma**2 / 2)


def draw_synapses(options: Options, rng: np.random.Generator) -> TrueSynapses:
    """Draw the synapses from the options' spreads, or from a board file's measurements."""
    n = options.neurons
    if options.synapses is not None:
        measured = _read_board(options.synapses)
        picks = rng.permutation(np.resize(rng.permutation(len(measured.gain)), n))
        drawn = TrueSynapses(*(values[picks] for values in vars(measured).values()))
        return replace(drawn, delay=drawn.delay + options.delay)
    spread = options.mismatch / DEFAULT_MISMATCH
    return TrueSynapses(
        gain=log_normal(1, options.gain_cv * spread, rng, n),
        tau1=log_normal(options.tau, options.mismatch, rng, n),
        tau2=log_normal(options.tau2, _TAU2_CV * spread, rng, n),
        pulse=log_normal(options.pulse, _PULSE_CV * spread, rng, n),
        delay=np.full(n, options.delay),
    )


def _read_board(path: str) -> TrueSynapses:
    """Read the good synapses of the latest calibration, by the layout in `docs/formats.md`."""
    from calib.base.file_format import open_checked

    with open_checked(require_file(path), "board") as file:
        latest = file["calibrations"][max(file["calibrations"], key=int)]["synapses"]
        good = latest["status"][()] == b"ok"
        gain, taus, delay = (latest[key][()][good] for key in ("gain", "time_constants", "delay"))
    if not good.any():
        raise InputError(f'{path} has no synapse with the status "ok" to draw from.')
    return TrueSynapses(
        gain=gain / np.median(gain),  # Bench gains are in the instrument's units.
        tau1=taus[:, 0],
        tau2=taus[:, 1],
        pulse=np.zeros(len(gain)),
        delay=np.maximum(delay + taus[:, 2:].sum(1), 0),
    )


def pole_steps(synapses: TrueSynapses, dt: float) -> Array:
    """Return (3, n): the exact update of two lowpasses in series under a held drive.

    The rows are the share of its distance to the drive that each pole covers in a step, and the
    share of the first pole's distance that the second inherits.
    """
    rate1 = dt / np.maximum(synapses.tau1, 1e-9 * dt)
    rate2 = dt / np.maximum(synapses.tau2, 1e-9 * dt)
    gap = np.maximum(np.abs(rate2 - rate1), 1e-12)  # This form is safe for equal poles.
    coupling = rate2 * np.exp(-np.minimum(rate1, rate2)) * -np.expm1(-gap) / gap
    return np.array([-np.expm1(-rate1), -np.expm1(-rate2), coupling])


def pulse_taps(synapses: TrueSynapses, dt: float) -> tuple[int, Array]:
    """Return the whole steps of delay that all share, and (taps, n) weights for the rest.

    A tap is the share of one step's drive that the delayed pulse delivers in a later step, so
    fractional widths keep their exact area and mean delay.
    """
    shared = int(synapses.delay.min() / dt + 1e-9)
    start = np.maximum(synapses.delay / dt - shared, 0)
    width = np.maximum(synapses.pulse / dt, 1e-6)
    count = int(np.ceil((start + width).max() - 1e-5)) + 1
    if count * len(start) > _MAX_TAP_VALUES:
        raise InputError(f"pulses and delays differ by {count} steps, too many; use a larger dt.")

    def triangle_area(x: Array) -> Array:
        x = np.clip(x, -1, 1)
        return 0.5 + x - x * np.abs(x) / 2

    offset = start - np.arange(count)[:, None]
    taps = triangle_area(offset + width) - triangle_area(offset)
    return shared, taps / taps.sum(0)
