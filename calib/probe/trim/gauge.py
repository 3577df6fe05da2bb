"""Measuring, from spikes, what the knobs are for: time constants, gains and thresholds."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.population import Population
from calib.identify.crossbar.receptor_fits import Fitter
from calib.identify.crossbar.runs import ProbeRun
from calib.identify.crossbar.term_choice import population_of_somas
from calib.model.tuning import LOW_SHARE
from calib.probe.crossbar.calibrate import in_range, probe_seconds
from calib.probe.crossbar.moving_drives import binned
from calib.probe.session import Session

# A gain is the inverse of the drive between `LOW_SHARE` and this share of the chip's top rate.
_HIGH_SHARE = 0.7
# The errors of reading a gain and a threshold off a curve, as shares of the neuron's range.
_GAIN_ERROR = 0.02
_THRESHOLD_ERROR = 0.015
_WORST_FIT = 0.3
# The lead that all neurons share is measured in probes that have at least this share of the time.
# After so many it is kept, since a change would shift every time constant.
_LONG_PROBE = 0.2
_SHARED_READINGS = 3


class Reading(NamedTuple):
    """Arrays (n, 2 receptors + 1), with NaN where a neuron shows nothing.

    The columns are the logarithms of the time constants and of the gains, and then the threshold.
    That is in units of the neuron's own range, which a change of its synapse's gain leaves alone.
    `fires`, (n,), tells a stuck neuron from a silent one.
    """

    values: Array
    errors: Array
    fires: Array


class TrimProbe(Protocol):
    """How one kind of chip is driven for a reading."""

    def find_ranges(self, top_rate: float | None) -> tuple[Neurons, Array, Array]:
        """Return rough neurons, the rate that each works up to, and the most at which it fires."""

    def play(self, neurons: Neurons, seconds: float, rng: np.random.Generator) -> list[ProbeRun]:
        """Take all neurons through their range for about so many seconds."""

    def directions(self, neurons: Neurons) -> Array:
        """Return (n,), the sign of the input along which thresholds are counted."""

    def working_ranges(self, log_gains: Array) -> Array:
        """Return (n,), the working range in units of each neuron's own, from its first gain."""


class Gauge:
    """Probes a chip of either kind again and again.

    Parameters
    ----------
    top_rate : that gains are read up to; by default what the first ranging finds
    sample : read only so many of the neurons
    adapts : whether the neurons do; by default the reading decides
    """

    def __init__(
        self,
        session: Session,
        probe: TrimProbe,
        rng: np.random.Generator,
        top_rate: float | None = None,
        sample: int | None = None,
        adapts: bool | None = None,
    ) -> None:
        n = session.info.n_neurons
        self._is_read = np.isin(np.arange(n), np.linspace(0, n - 1, sample or n).round())
        self._adapts = adapts
        self._probe = probe
        self._session = session
        self._rng = rng
        self.top_rate = top_rate
        self._populations: list[Population] = []
        self._neurons: Neurons | None = None
        self._fires = np.zeros(session.info.n_neurons, bool)

    def _range(self) -> Neurons:
        guess, top, highest = self._probe.find_ranges(self.top_rate)
        is_alive = guess.gains.any(1)
        if self.top_rate is None and is_alive.any():
            self.top_rate = float(np.median(top[is_alive]))
        self._fires = highest > _HIGH_SHARE * (self.top_rate or np.median(highest))
        return replace(guess, gains=guess.gains * self._is_read[:, None])

    def read(self, share: float, has_moved: bool) -> Reading:
        """Probe for this `share` of a calibration's time. Neurons that moved are ranged first."""
        session = self._session
        guess = self._range() if has_moved or self._neurons is None else self._neurons
        n, n_receptors = guess.gains.shape
        if self.top_rate is None or not guess.gains.any():
            unknown = np.full((n, 2 * n_receptors + 1), np.nan)
            return Reading(unknown, unknown, self._fires)
        info = session.info
        seconds = share * probe_seconds(info, self.top_rate)
        runs = self._probe.play(guess, seconds, self._rng)
        fitter = Fitter(binned(runs, info, self.top_rate), guess, info)
        count = len(self._populations)
        if not count or (share >= _LONG_PROBE and count < _SHARED_READINGS):
            self._populations.append(population_of_somas(fitter, self._adapts))
        latest = self._populations[-1]
        means = np.mean([x.means for x in self._populations if x.terms == latest.terms], 0)
        found = fitter.estimate(replace(latest, means=means))
        neurons = found.neurons
        self._neurons = in_range(neurons, np.full(n, self.top_rate))

        # A neuron that cannot reach the higher rate is taken to go on as it began.
        high_rate = np.minimum(_HIGH_SHARE * self.top_rate, 0.9 * neurons.curves.max(1))
        low_rate = np.full(n, LOW_SHARE * self.top_rate)
        low, high = neurons.tuning.drive_for(low_rate), neurons.tuning.drive_for(high_rate)
        width = (
            (high - low)
            * (_HIGH_SHARE - LOW_SHARE)
            * self.top_rate
            / np.maximum(high_rate - low_rate, 1e-300)
        )
        is_sound = (
            (neurons.gains != 0) & (found.misfits < _WORST_FIT) & (found.tau_errors < _WORST_FIT)
        )
        is_sound &= ((high > low) & (high_rate > 1.5 * low_rate))[:, None]
        width = np.where(is_sound.any(1), width, np.nan)
        gains = np.where(is_sound, np.abs(neurons.gains), np.nan) / width[:, None]
        values = [
            np.log(neurons.taus) + 0 * gains,
            np.log(gains),
            self._probe.directions(neurons) * (low - neurons.rest) / width,
        ]
        threshold_errors = np.hypot(_THRESHOLD_ERROR, _GAIN_ERROR * values[-1])
        errors = [found.tau_errors, np.hypot(found.gain_errors, _GAIN_ERROR), threshold_errors]
        return Reading(np.column_stack(values), np.column_stack(errors), self._fires)
