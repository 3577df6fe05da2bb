"""Identifying synapses through their somas, from spikes or from the membrane voltage."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.base.arrays import Array, join
from calib.base.progress import track
from calib.identify.measurements import Evidence, Spectrum
from calib.identify.membrane import reduce_voltages
from calib.identify.operating_points import OperatingPoints, operating_points
from calib.identify.periodic import Stimulus, summarise_lines
from calib.identify.spectral_fits import CRITERIA, identify
from calib.identify.spike_lines import spike_amplitudes
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning
from calib.probe.currents import MAX_DRIVE, trace_batches
from calib.probe.session import Session, open_loop
from calib.probe.stimulus import Plan, design, lowpass_peak

# Neuron-seconds of fast firing in one run, so that its spikes fit in memory.
_MAX_NEURON_SECONDS = 2**18
# Irregular neurons are probed for longer, up to this many times, to get below this error.
_MAX_EXTENSION, _WANTED_ERROR = 8, 0.03


@dataclass(frozen=True, eq=False)
class SomaProbe:
    """A way to read one chip through its somas."""

    session: Session
    readout: str
    points: OperatingPoints
    tau: float
    slowest: float

    @classmethod
    def plan(
        cls, session: Session, readout: str, tuning: Tuning, tau: float, slowest: float
    ) -> "SomaProbe":
        """Choose operating points. A voltage needs several samples between one reset and
        the next.
        """
        max_rate = 0.1 / session.info.dt if readout == "voltage" else np.inf
        return cls(session, readout, operating_points(tuning, max_rate), tau, slowest)

    def stimulus(self, share: float, repeats: int, rng: np.random.Generator) -> Stimulus:
        """Return a multisine with `share` of the full period. Few lines keep distortion
        off them.
        """
        period = share * max(3.0, 60 * self.tau, 500 / self.points.rate)
        period = min(period, _MAX_NEURON_SECONDS / self.session.info.n_neurons)
        # Well below its firing rate, a neuron is no more than a gain and a short lead.
        top = min(self.points.rate / 8, 8 / (2 * np.pi * self.tau))
        lowest = min(0.25 / (2 * np.pi * self.tau), top / 8)
        plan = Plan(self.tau, period, 7 * self.slowest, top, repeats, 10, 2.0, lowest=lowest)
        return design(plan, self.session.info.dt, rng, decimate=False)

    def read(self, stimulus: Stimulus, neurons: Array | None = None) -> Spectrum:
        """Play `stimulus` around the operating points; return the spectra of `neurons`,
        or of all.
        """
        session, info = self.session, self.session.info
        n, centre = info.n_neurons, self.points.centre
        neurons = np.arange(n) if neurons is None else neurons
        room = np.maximum(min(info.drive_limit or np.inf, 2 * MAX_DRIVE) - np.abs(centre), 0.02)
        level = np.minimum(self.points.swing / lowpass_peak(stimulus, self.tau), room)
        level = session.representable(level)
        weights = open_loop(centre, level)

        def inputs(played: Stimulus) -> Array:
            return np.column_stack([np.ones(len(played.waveform)), played.waveform])

        if self.readout == "voltage":
            parts = []
            for group in track(trace_batches(session, neurons, len(stimulus.waveform)), "Probing"):
                reduce = partial(reduce_voltages, stimulus, level=level[group])
                parts.append(session.trace(weights, inputs(stimulus), "voltage", group, 1, reduce))
            return join(parts)
        whole = n * len(stimulus.waveform) * info.dt <= _MAX_NEURON_SECONDS
        pieces = [stimulus] if whole else [replace(stimulus, repeats=1)] * stimulus.repeats
        found = [
            spike_amplitudes(piece, session.run(weights, inputs(piece)), n)[:, :, neurons]
            for piece in track(pieces, "Probing synapses")
        ]
        return summarise_lines(stimulus, np.concatenate(found), level[neurons])


def probe_somas(
    probe: SomaProbe, effort: float, rng: np.random.Generator
) -> tuple[Synapses, Evidence]:
    """Identify every synapse. `effort` scales the number of periods that are averaged."""
    session, criteria = probe.session, CRITERIA[probe.readout]
    fitted = probe.stimulus(1, max(round(2 * effort), 2), rng)
    evidence = Evidence(probe.read(fitted), probe.read(probe.stimulus(1 / 3, 2, rng)))
    synapses = identify(evidence, session.ids, session.info.dt, criteria)
    errors = np.abs(synapses.lag_error / synapses.lag)[synapses.order > 0]
    if len(errors) and (shortfall := (np.median(errors) / _WANTED_ERROR) ** 2) > 1:
        longer = replace(fitted, repeats=round(fitted.repeats * min(1 + shortfall, _MAX_EXTENSION)))
        evidence = replace(evidence, fitted=probe.read(longer))
        synapses = identify(evidence, session.ids, session.info.dt, criteria)
    return synapses, evidence
