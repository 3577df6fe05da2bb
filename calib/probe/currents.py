"""Identifying synapses by reading their currents."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.base.arrays import Array, batches, join, put
from calib.base.progress import track
from calib.identify.measurements import Evidence, Spectrum
from calib.identify.periodic import Stimulus, reduce_traces
from calib.identify.spectral_fits import CRITERIA, identify
from calib.identify.synapses import Synapses
from calib.probe.session import Session, open_loop
from calib.probe.stimulus import Plan, design, lowpass_peak

# Samples held in memory at once.
_BATCH_SAMPLES = 2**26
_PILOT_NEURONS = 256
# A lowpass takes several times full scale at high frequencies to reach full scale itself.
MAX_DRIVE = 4.0


@dataclass(frozen=True)
class Band:
    """What a chip needs of a stimulus.

    Attributes
    ----------
    tau, slowest : the typical lag and nearly the longest, in seconds
    swing : the peak that a unit lowpass should reach
    ceiling : the largest drive to use
    ternary : see `Plan`
    """

    tau: float
    slowest: float
    swing: float
    ceiling: float
    ternary: bool

    def plan(self, periods: float, repeats: int, kind: str = "multisine") -> Plan:
        """Plan `repeats` periods, each `periods` times the typical lag."""
        top = 100 / (2 * np.pi * self.tau)
        return Plan(
            self.tau,
            periods * self.tau,
            9 * self.slowest,
            top,
            repeats,
            kind=kind,
            ternary=self.ternary,
        )

    def level(self, stimulus: Stimulus) -> float:
        """Return the peak drive for `stimulus`."""
        return min(self.swing / lowpass_peak(stimulus, self.tau), self.ceiling)


def trace_batches(session: Session, neurons: Array, rows: int) -> list[Array]:
    """Split `neurons` into groups that the device can trace at once and memory can hold."""
    size = max(_BATCH_SAMPLES // rows, 1)
    return batches(neurons, min(size, session.info.max_traces or size))


def read_currents(session: Session, stimulus: Stimulus, neurons: Array, level: Array) -> Spectrum:
    """Play `stimulus` at the peaks `level`, (n_neurons,), and return the spectra of `neurons`."""
    level = session.representable(level)
    weights, inputs = open_loop(level), stimulus.waveform[:, None]
    parts = []
    groups = trace_batches(session, neurons, len(inputs) // stimulus.every)
    for group in track(groups, "Probing synapses"):
        reduce = partial(reduce_traces, stimulus, level=level[group])
        parts.append(session.trace(weights, inputs, "current", group, stimulus.every, reduce))
    return join(parts)


def find_band(session: Session, rng: np.random.Generator) -> Band:
    """Start from the data sheet, and probe a sample of neurons until band and level suit them."""
    info = session.info
    count = min(info.n_neurons, _PILOT_NEURONS, max(info.max_traces or _PILOT_NEURONS, 8))
    sample = np.sort(rng.choice(info.n_neurons, count, replace=False))
    ceiling = min(info.drive_limit or MAX_DRIVE, MAX_DRIVE)
    band = Band(info.nominal_tau, info.nominal_tau, 0.7, ceiling, info.drive_step is not None)
    strict = replace(CRITERIA["current"], tolerance=0.01)
    raised = False
    for _ in range(8):
        stimulus = design(band.plan(12, 2), info.dt, rng)
        level = band.level(stimulus)
        spectrum = read_currents(session, stimulus, sample, np.full(info.n_neurons, level))
        found = identify(Evidence(spectrum, spectrum), sample, info.dt, strict)
        live = (found.order > 0) & (found.status != "dead")
        if not live.any():
            break
        lags = np.clip(found.lag[live], max(band.tau / 10, info.dt), band.tau * 10)
        tau, gain = float(np.median(lags)), float(np.median(np.abs(found.gain[live])))
        slowest = float(np.clip(np.quantile(lags, 0.98), tau * (1.5 if count < 64 else 1), 4 * tau))
        mistuned = not 0.5 < tau / band.tau < 1.5
        band = replace(band, tau=tau, slowest=slowest)
        bent = np.isin(found.status[live], ("saturated", "nonlinear")).mean() > 0.25
        if mistuned:
            continue
        if bent:
            band, raised = replace(band, swing=band.swing / 2, ceiling=level / 2), True
        elif gain < 0.5 and level < ceiling and not raised:
            band, raised = replace(band, swing=band.swing / gain), True
        else:
            break
    return band


def probe_currents(
    session: Session, kind: str, effort: float, rng: np.random.Generator
) -> tuple[Synapses, Evidence]:
    """Identify every synapse. `effort` scales the number of periods that are averaged."""
    info, ids = session.info, session.ids
    n = info.n_neurons
    band = find_band(session, rng)
    fitted = design(band.plan(28, max(round(3 * effort), 2), kind), info.dt, rng)
    held_out = design(band.plan(10, 2, kind), info.dt, rng)
    share = np.ones(n)

    def measure(neurons: Array) -> Evidence:
        # The check is made at another level, which a nonlinear synapse cannot follow.
        return Evidence(
            read_currents(session, fitted, neurons, share * band.level(fitted)),
            read_currents(session, held_out, neurons, share * band.level(held_out) / 2),
        )

    evidence = measure(np.arange(n))
    synapses = identify(evidence, ids, info.dt, CRITERIA["current"])
    for _ in range(3):
        if not synapses.ok.any():
            break
        # Strong synapses may only have been driven too hard; try them at a typical one's swing.
        swing = share * np.abs(synapses.gain) / np.median(np.abs(synapses.gain[synapses.ok]))
        bent = (synapses.status == "nonlinear") & (swing > 1.1)
        again = np.flatnonzero((synapses.status == "saturated") | bent)
        if not len(again):
            break
        share[again] /= np.maximum(swing[again], 2)
        retried = measure(again)
        evidence = put(evidence, n, again, retried)
        synapses = put(
            synapses, n, again, identify(retried, ids[again], info.dt, CRITERIA["current"])
        )
    return synapses, evidence
