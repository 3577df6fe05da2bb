"""Measuring a chip whose synaptic currents can be read."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.base.arrays import Array, batches, join, put
from calib.base.progress import track
from calib.identify.synapses.periodic import Stimulus, reduce_traces
from calib.identify.synapses.spectral_fits import identify
from calib.model.measurements import Evidence, Spectrum
from calib.model.readouts import CURRENT
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.probe.driver import open_loop
from calib.probe.factorized.lags import SLOWEST_QUANTILE, Lags
from calib.probe.factorized.stimulus import StimulusPlan, design_stimulus, lowpass_peak
from calib.probe.factorized.sweep import MARGIN, measure_tuning, sweep_time
from calib.probe.session import Session

# Samples held in memory at once.
_BATCH_SAMPLES = 2**26
_PILOT_NEURONS = 256
# A lowpass takes several times full scale at high frequencies to reach full scale itself.
MAX_DRIVE = 4.0

# The peak that a unit lowpass is driven to at first, which leaves room for strong synapses.
_FIRST_SWING = 0.7
# The start-up transient is given this many of the slowest lags.
_SETTLING_LAGS = 9
# The band ends at this many times the typical synapse's corner frequency.
_TOP_CORNERS = 100
# The period of each stimulus, in typical lags.
PILOT_PERIOD = 12
FITTED_PERIOD = 28
HELD_OUT_PERIOD = 10
FITTED_REPEATS = 3

# Synapses are tried again only if the chip time allows this many more stimuli, the rest included.
_RETRY_RESERVE = 4

# A weak synapse is driven at most this many times harder than a typical one. It then works over
# less of its neuron's range, but does not take the weights' bits or the drive from the others.
MAX_BOOST = 3.0


@dataclass(frozen=True)
class CurrentProbe:
    """The band and level of stimulus that suit a chip.

    Attributes
    ----------
    swing : the peak that a unit lowpass should reach
    max_drive : the largest drive to use
    ternary : see `StimulusPlan`
    """

    lags: Lags
    swing: float = _FIRST_SWING
    max_drive: float = MAX_DRIVE
    ternary: bool = False

    def plan(self, period: float, repeats: int, kind: str = "multisine") -> StimulusPlan:
        """Plan `repeats` periods, each `period` times the typical lag."""
        tau = self.lags.typical
        return StimulusPlan(
            tau=tau,
            period=period * tau,
            settling_time=_SETTLING_LAGS * self.lags.slowest,
            top=_TOP_CORNERS / (2 * np.pi * tau),
            repeats=repeats,
            kind=kind,
            ternary=self.ternary,
        )

    def level(self, stimulus: Stimulus) -> float:
        """Return the peak drive for `stimulus`."""
        return min(self.swing / lowpass_peak(stimulus, self.lags.typical), self.max_drive)


def trace_batches(session: Session, neurons: Array, rows: int) -> list[Array]:
    """Split `neurons` into groups that the device can trace at once and memory can hold."""
    size = max(_BATCH_SAMPLES // rows, 1)
    return batches(neurons, min(size, session.info.max_traces or size))


def read_currents(session: Session, stimulus: Stimulus, neurons: Array, level: Array) -> Spectrum:
    """Play `stimulus` at the peaks `level`, (n_neurons,), and return the spectra of `neurons`."""
    level = session.representable(level)
    weights = open_loop(level)
    inputs = stimulus.waveform[:, None]
    parts = []
    groups = trace_batches(session, neurons, len(inputs) // stimulus.every)
    session.plan(len(inputs), passes=len(groups))
    for group in track(groups, "Probing synapses", 0.12):
        reduce = partial(reduce_traces, stimulus, level=level[group])
        parts.append(session.trace(weights, inputs, "current", group, stimulus.every, reduce))
    return join(parts)


def run_pilot(session: Session, rng: np.random.Generator) -> CurrentProbe:
    """Start from the data sheet, and probe a sample of neurons until band and level suit them."""
    info = session.info
    count = min(info.n_neurons, _PILOT_NEURONS, max(info.max_traces or _PILOT_NEURONS, 8))
    sample = np.sort(rng.choice(info.n_neurons, count, replace=False))
    probe = CurrentProbe(
        lags=Lags(info.nominal_tau, info.nominal_tau),
        max_drive=min(info.drive_limit or MAX_DRIVE, MAX_DRIVE),
        ternary=info.drive_step is not None,
    )
    strict = replace(CURRENT, tolerance=0.01)
    level_was_changed = False
    session.slowest_lag = info.nominal_tau
    for _ in range(8):
        stimulus = design_stimulus(probe.plan(PILOT_PERIOD, 2), info.dt, rng)
        level = probe.level(stimulus)
        spectrum = read_currents(session, stimulus, sample, np.full(info.n_neurons, level))
        found = identify(Evidence(spectrum, spectrum), sample, info.dt, strict)
        alive = (found.order > 0) & (found.status != "dead")
        if not alive.any():
            break
        assumed = probe.lags.typical
        lags = _pilot_lags(found.lag[alive], assumed, info.dt, count)
        distorted = np.isin(found.status[alive], ("saturated", "nonlinear")).mean()
        # A readout that wraps round fits as a far slower synapse, which would slow every stimulus.
        if distorted < 0.5 or lags.typical < 1.5 * assumed:
            probe = replace(probe, lags=lags)
            session.slowest_lag = lags.slowest
            if not 0.5 < lags.typical / assumed < 1.5:
                continue  # The level can be judged only in the right band.

        overdriven = distorted > 0.25
        gain = float(np.median(np.abs(found.gain[alive])))
        if overdriven:
            probe = replace(probe, swing=probe.swing / 2, max_drive=level / 2)
        elif gain < 0.5 and level < probe.max_drive and not level_was_changed:
            probe = replace(probe, swing=probe.swing / gain)
        else:
            break
        level_was_changed = True
    return probe


def _pilot_lags(measured: Array, assumed: float, dt: float, sample_size: int) -> Lags:
    # One stimulus shows lags only within about ten times of what it was designed for.
    lags = np.clip(measured, max(assumed / 10, dt), assumed * 10)
    typical = float(np.median(lags))
    # A small sample may well lack the slow synapses.
    least = 1.5 * typical if sample_size < 64 else typical
    return Lags(typical, float(np.clip(np.quantile(lags, SLOWEST_QUANTILE), least, 4 * typical)))


def probe_currents(
    session: Session, kind: str, effort: float, rng: np.random.Generator
) -> tuple[Synapses, Evidence]:
    """Identify every synapse. `effort` scales the number of periods that are averaged."""
    info = session.info
    ids = session.ids
    n = info.n_neurons
    probe = run_pilot(session, rng)
    repeats = max(round(FITTED_REPEATS * effort), 2)
    fitted = design_stimulus(probe.plan(FITTED_PERIOD, repeats, kind), info.dt, rng)
    held_out = design_stimulus(probe.plan(HELD_OUT_PERIOD, 2, kind), info.dt, rng)
    share = np.ones(n)  # Of the chip's level, for each synapse.

    def measure(neurons: Array) -> Evidence:
        # The check is made at another level, which a nonlinear synapse cannot follow.
        return Evidence(
            read_currents(session, fitted, neurons, share * probe.level(fitted)),
            read_currents(session, held_out, neurons, share * probe.level(held_out) / 2),
        )

    evidence = measure(np.arange(n))
    synapses = identify(evidence, ids, info.dt, CURRENT)
    for _ in range(3):
        if not synapses.ok.any():
            break
        # Strong synapses may only have been driven too hard; try them at a typical one's swing.
        swing = share * np.abs(synapses.gain) / np.median(np.abs(synapses.gain[synapses.ok]))
        overdriven = (synapses.status == "nonlinear") & (swing > 1.1)
        again = np.flatnonzero((synapses.status == "saturated") | overdriven)
        if not len(again) or not session.can_afford(_RETRY_RESERVE * len(fitted.waveform)):
            break
        share[again] /= np.maximum(swing[again], 2)
        retried = measure(again)
        evidence = put(evidence, n, again, retried)
        synapses = put(synapses, n, again, identify(retried, ids[again], info.dt, CURRENT))
    return synapses, evidence


def tune_known_synapses(session: Session, synapses: Synapses, effort: float) -> Tuning:
    """Measure tuning curves over currents of +-1, and over drives of +-1 where that is wider."""
    session.test_bus()
    ok = synapses.ok
    tau = Lags.of(synapses).typical if ok.any() else session.info.nominal_tau
    scale = 1 / np.where(ok, synapses.gain, 1)
    limit = MAX_BOOST * np.median(np.abs(scale))
    scale = np.clip(scale, -limit, limit)
    span = MARGIN * np.maximum(np.abs(scale), 1)
    lag = np.where(ok, synapses.lag, tau)
    return measure_tuning(session, span, scale, lag, sweep_time(session.info, tau, effort))
