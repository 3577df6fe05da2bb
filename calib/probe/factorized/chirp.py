"""Measuring the neurons' dynamic responses, by giving them all the same moving current."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from calib.base.arrays import Array
from calib.base.progress import stage, warn
from calib.identify.somas.dynamics_fit import MovingRun, fit_dynamics
from calib.identify.somas.operating_points import typical_top_rate
from calib.model.dynamics import KNOTS, Dynamics
from calib.model.readouts import ReadoutTraits
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.probe.driver import open_loop
from calib.probe.factorized.lags import Lags
from calib.probe.factorized.stimulus import MAX_NEURON_SECONDS, MAX_STEPS
from calib.probe.session import Session
from calib.theory.drives import peak_drives
from calib.theory.filters import lowpass, lowpass_each
from calib.theory.folding import folding_matrix
from devices.rounding import round_mixing

# Chip time at unit effort. A readout through the soma has already spent more on the synapses.
_SECONDS = 10.5
_SECONDS_THROUGH_SOMA = 5.8
# The band ends at this many times the synapses' corner frequency, but within these shares of the
# top firing rate. It starts at a share of its end.
_TOP_CORNERS = 2.0
_TOP_RATE_SHARES = (1 / 30, 1 / 10)
_LOWEST_SHARE = 0.1
_CHIRPS = 3
# The offset takes up to this share of the room that the amplitude leaves.
_OFFSET_SHARE = 0.4
# The amplitude takes a new value every so many cycles, and never falls below this.
_CYCLES_PER_AMPLITUDE = 1.5
_LEAST_AMPLITUDE = 0.15
# The current goes this far past the working range.
_MARGIN = 1.05
# Spikes are counted in bins of about this share of the time unit.
_BIN = 1 / 16
# The synapses are inverted up to this derivative.
_ORDER = 3
# A held-out error that neurons share gets a warning above this.
_POOR_FIT = 0.025


def with_dynamics(
    session: Session, synapses: Synapses, tuning: Tuning, traits: ReadoutTraits, effort: float
) -> Tuning:
    """Return `tuning` with each usable neuron's dynamic response.

    Each neuron is driven through the inverse of its fitted synapse, as weights will drive it. So
    whatever that fit has missed becomes part of the neuron's response.
    """
    info = session.info
    dt = info.dt
    usable = synapses.ok
    lag = Lags.of(synapses).typical
    top_rate = max(typical_top_rate(tuning, usable), 1 / info.scaled(1))
    time_unit = _time_unit(lag, top_rate, dt)
    seconds = effort * (_SECONDS_THROUGH_SOMA if traits.through_soma else _SECONDS)
    seconds = info.scaled(min(seconds, MAX_NEURON_SECONDS / info.n_neurons))
    seconds = min(seconds, MAX_STEPS * dt / _ORDER)
    bin_steps = max(round(_BIN * time_unit / dt), 1)
    n_bins = max(int(seconds / dt) // bin_steps, 8 * KNOTS)

    ranges = np.where(usable, np.minimum(_MARGIN * np.abs(tuning.scale), tuning.span), 0)
    currents = _chirp(n_bins * bin_steps, dt, time_unit)
    step = dt if info.digital else 0.0
    channels = _derivatives(currents, dt, step)
    peaks = np.abs(channels).max(0)
    channels /= peaks
    with np.errstate(all="ignore"):  # Unusable synapses have no coefficients.
        coefficients = np.where(usable[:, None], synapses.loop_coefficients(_ORDER, dt, step), 0)
    if info.drive_limit is not None:
        needed = peak_drives(coefficients * peaks, channels)
        ranges = np.minimum(ranges, info.drive_limit / np.maximum(needed, 1e-9))
    exact = coefficients * peaks * ranges[:, None]
    # One channel is kept for silencing, where not all neurons can fire at once.
    available = (info.max_channels or len(peaks) + 1) - (info.max_spike_rate is not None)
    folding = folding_matrix(exact, max(available, 1))
    programmed = round_mixing(info, exact[:, : len(folding)])
    mixing = programmed @ folding

    with stage("Measuring dynamic responses", 0.6):
        spikes = session.run(open_loop(*programmed.T), channels @ folding.T)

    def binned(signal: Array) -> Array:
        return signal.reshape(n_bins, bin_steps, *signal.shape[1:]).mean(1)

    bin_width = bin_steps * dt
    binned_currents = binned(currents)
    binned_channels = binned(channels)

    def drives_of(neurons: Array) -> Array:
        drives = np.outer(binned_currents, ranges[neurons])
        rounding = (mixing - exact)[neurons]
        if rounding.any():
            lags = np.maximum(synapses.lag[neurons], dt)
            drives += lowpass_each(binned_channels @ rounding.T, lags, bin_width)
        return drives

    ones = np.ones(len(spikes.steps), np.float32)
    places = (spikes.steps // bin_steps, spikes.neurons)
    counts = coo_array((ones, places), shape=(n_bins, info.n_neurons)).tocsc()
    coverage = np.where(usable, ranges / tuning.span, 1)
    run = MovingRun(binned_currents, coverage, counts, drives_of, bin_width, time_unit)
    dynamics = fit_dynamics(run, replace(tuning, dynamics=None), usable)
    _warn_if_poor(dynamics, info.board_id)
    return replace(tuning, dynamics=dynamics)


def _warn_if_poor(dynamics: Dynamics, board_id: str) -> None:
    if dynamics.common_error > _POOR_FIT:
        warn(
            f'the dynamic responses of board "{board_id}" miss held-out input by '
            f"{dynamics.error:.0%}, in a way that many neurons share. "
            "Weights from this calibration alone may be poor; refine them with the device."
        )


def _time_unit(lag: float, top_rate: float, dt: float) -> float:
    """Return one radian at the top of the band, in seconds."""
    corner = 1 / (2 * np.pi * lag)
    lowest, highest = np.multiply(_TOP_RATE_SHARES, top_rate)
    top = np.clip(_TOP_CORNERS * corner, lowest, highest)
    return max(float(1 / (2 * np.pi * top)), 4 * dt)


def _chirp(steps: int, dt: float, time_unit: float) -> Array:
    """Return (steps,): a chirp from rest whose amplitude and offset wander, within -1 to 1."""
    from scipy.interpolate import CubicSpline

    progress = np.arange(steps) / steps
    up_and_down = 1 - np.abs((progress * _CHIRPS) % 1 * 2 - 1)
    # Sweeping the root of the frequency gives slow cycles more time than a linear sweep does.
    lowest = np.sqrt(_LOWEST_SHARE)
    omega = (lowest + (1 - lowest) * up_and_down) ** 2 / time_unit
    phase = np.cumsum(omega) * dt

    # Golden-ratio steps spread the amplitudes evenly, at every frequency.
    cycles = phase / (2 * np.pi * _CYCLES_PER_AMPLITUDE)
    knots = np.arange(-2, cycles[-1] + 3)
    wander = CubicSpline(knots, (0.1 + knots * (np.sqrt(5) - 1) / 2) % 1)(cycles).clip(0, 1)
    amplitude = _LEAST_AMPLITUDE + (1 - _LEAST_AMPLITUDE) * wander
    # The offset moves slowly, and out of step with the cycles.
    offset = _OFFSET_SHARE * (1 - amplitude) * np.sin(0.137 * phase + 1)
    currents = amplitude * np.sin(phase) + offset
    for _ in range(_ORDER):  # Its derivatives must start from rest too.
        currents = lowpass(currents, time_unit / 6, dt)
    return currents


def _derivatives(currents: Array, dt: float, step: float) -> Array:
    """Return (steps, order + 1): what the channels hold in a loop that decodes `currents`."""
    terms = [np.pad(currents, (1, 0))]  # Spikes arrive one step late.
    for _ in range(_ORDER):
        last = terms[-1]
        terms.append(np.diff(last, append=last[-1]) / dt if step else np.gradient(last, dt))
    # The last rows would show the padding.
    valid = np.column_stack(terms)[: len(currents) - _ORDER]
    return np.pad(valid, ((0, _ORDER), (0, 0)), "edge")
