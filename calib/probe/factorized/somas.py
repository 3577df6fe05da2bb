"""Identifying synapses through their somas, from spikes or from the membrane voltage."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from calib.base.arrays import Array, join
from calib.base.progress import track
from calib.identify.somas.operating_points import operating_points
from calib.identify.synapses.membrane import reduce_voltages
from calib.identify.synapses.periodic import Stimulus, summarise_lines
from calib.identify.synapses.spectral_fits import identify
from calib.identify.synapses.spike_lines import spike_amplitudes
from calib.model.measurements import Evidence, Spectrum
from calib.model.readouts import SPIKES, VOLTAGE, ReadoutTraits
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.probe.driver import open_loop
from calib.probe.factorized.currents import MAX_DRIVE, trace_batches
from calib.probe.factorized.lags import Lags
from calib.probe.factorized.stimulus import (
    MAX_NEURON_SECONDS,
    StimulusPlan,
    design_stimulus,
    lowpass_peak,
)
from calib.probe.session import Session
from devices.contract import Weights

# Irregular neurons are probed for longer, up to this many times, to get below this error.
_MAX_EXTENSION = 8
_WANTED_ERROR = 0.03
# A period lasts at least this many seconds, lags and spikes of a typical neuron.
_PERIOD_SECONDS = 3.0
_PERIOD_LAGS = 60
_PERIOD_SPIKES = 500
_SETTLING_LAGS = 7
# Below this share of its firing rate, a neuron is no more than a gain and a short lead.
_TOP_SHARE_OF_RATE = 1 / 8
# With few lines, most distortion falls between them.
_LINES = 10
# The leak shows only if there are several samples between one reset and the next.
_MIN_SAMPLES_PER_INTERVAL = 10


class SomaProbe(ABC):
    """Holds each neuron where it fires steadily, and adds a small multisine."""

    traits: ReadoutTraits

    def __init__(self, session: Session, tuning: Tuning, lags: Lags) -> None:
        self._session = session
        self._lags = lags
        self._points = operating_points(tuning, self._max_rate())

    def _max_rate(self) -> float:
        return np.inf

    @abstractmethod
    def _record(self, stimulus: Stimulus, weights: Weights, level: Array) -> Spectrum:
        """Play `stimulus` through `weights`, which give it the peaks `level`, (n,)."""

    def stimulus(self, share: float, repeats: int, rng: np.random.Generator) -> Stimulus:
        """Return a multisine with `share` of the full period."""
        info = self._session.info
        tau = self._lags.typical
        rate = self._points.rate
        period = share * max(
            info.scaled(_PERIOD_SECONDS), _PERIOD_LAGS * tau, _PERIOD_SPIKES / rate
        )
        corner = 1 / (2 * np.pi * tau)
        top = min(_TOP_SHARE_OF_RATE * rate, 8 * corner)
        plan = StimulusPlan(
            tau=tau,
            period=min(period, info.scaled(MAX_NEURON_SECONDS) / info.n_neurons),
            settling_time=_SETTLING_LAGS * self._lags.slowest,
            top=top,
            lowest=min(corner / 4, top / 8),
            repeats=repeats,
            lines=_LINES,
            emphasis=2.0,
        )
        return design_stimulus(plan, info.dt, rng, decimate=False)

    def read(self, stimulus: Stimulus) -> Spectrum:
        """Play `stimulus` around the operating points, and return every neuron's spectrum."""
        centre = self._points.centre
        max_drive = min(self._session.info.drive_limit or np.inf, 2 * MAX_DRIVE)
        headroom = np.maximum(max_drive - np.abs(centre), 0.02)
        wanted = self._points.swing / lowpass_peak(stimulus, self._lags.typical)
        level = self._session.representable(np.minimum(wanted, headroom))
        return self._record(stimulus, open_loop(centre, level), level)

    def identify(self, effort: float, rng: np.random.Generator) -> tuple[Synapses, Evidence]:
        """Identify every synapse. `effort` scales the number of periods that are averaged."""
        session = self._session
        fitted = self.stimulus(1, max(round(2 * effort), 2), rng)
        evidence = Evidence(self.read(fitted), self.read(self.stimulus(1 / 3, 2, rng)))
        synapses = identify(evidence, session.ids, session.info.dt, self.traits)
        errors = np.abs(synapses.lag_error / synapses.lag)[synapses.order > 0]
        if len(errors) and (shortfall := (np.median(errors) / _WANTED_ERROR) ** 2) > 1:
            repeats = round(fitted.repeats * min(1 + shortfall, _MAX_EXTENSION))
            # Half as much again is left for the measurements that follow.
            while repeats > fitted.repeats and not session.can_afford(
                3 * repeats * len(fitted.period) // 2
            ):
                repeats -= 1
            if repeats > fitted.repeats:
                evidence = replace(evidence, fitted=self.read(replace(fitted, repeats=repeats)))
                synapses = identify(evidence, session.ids, session.info.dt, self.traits)
        return synapses, evidence


def _with_bias(stimulus: Stimulus) -> Array:
    """Return (steps, 2): a constant for the operating points, and the stimulus."""
    return np.column_stack([np.ones(len(stimulus.waveform)), stimulus.waveform])


class SpikeProbe(SomaProbe):
    """Reads the spectral lines of each spike train."""

    traits = SPIKES

    def _record(self, stimulus: Stimulus, weights: Weights, level: Array) -> Spectrum:
        info = self._session.info
        pieces = [stimulus]
        if info.n_neurons * len(stimulus.waveform) * info.dt > info.scaled(MAX_NEURON_SECONDS):
            pieces = [replace(stimulus, repeats=1)] * stimulus.repeats
        amplitudes = [
            spike_amplitudes(piece, self._session.run(weights, _with_bias(piece)), info.n_neurons)
            for piece in track(pieces, "Probing synapses", 0.15)
        ]
        return summarise_lines(stimulus, np.concatenate(amplitudes), level)


class VoltageProbe(SomaProbe):
    """Reads the current from the slope of the membrane voltage between resets."""

    traits = VOLTAGE

    def _max_rate(self) -> float:
        return 1 / _MIN_SAMPLES_PER_INTERVAL / self._session.info.dt

    def _record(self, stimulus: Stimulus, weights: Weights, level: Array) -> Spectrum:
        session = self._session
        inputs = _with_bias(stimulus)
        groups = trace_batches(session, np.arange(session.info.n_neurons), len(inputs))
        session.plan(len(inputs), passes=len(groups))
        parts = []
        for group in track(groups, "Probing synapses", 0.15):
            reduce = partial(reduce_voltages, stimulus, level=level[group])
            parts.append(session.trace(weights, inputs, "voltage", group, 1, reduce))
        return join(parts)
