"""Probing a calibrated chip again: briefly to see what moved, then fully where it did."""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.errors import InputError
from calib.identify.calibration import Calibration
from calib.identify.changes import Changes, moved_synapses, regained, soma_changes, synapse_changes
from calib.identify.measurements import Evidence, Spectrum
from calib.identify.spectral_fits import CRITERIA, identify
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning
from calib.probe.calibrate import typical_lags, with_dead_somas
from calib.probe.currents import Band, read_currents
from calib.probe.session import Session
from calib.probe.somas import SomaProbe
from calib.probe.stimulus import design
from calib.probe.sweep import measure_tuning, quick_sweep, sweep_time


@dataclass(frozen=True, eq=False)
class Glance:
    """A short probe: what moved, the calibration with those moves applied, and its measurements."""

    changes: Changes
    estimate: Calibration
    spectrum: Spectrum
    quick: Tuning


def _read(
    session: Session, stored: Calibration, tuning: Tuning, brief: bool, rng: np.random.Generator
) -> Spectrum:
    """Probe the synapses. The stored calibration already says what band and levels suit them."""
    _, tau, slowest = typical_lags(stored.synapses)
    if stored.readout != "current":
        readout = stored.readout if stored.readout in session.info.signals else "spikes"
        probe = SomaProbe.plan(session, readout, tuning, tau, slowest)
        return probe.read(probe.stimulus(0.3 if brief else 1, 2, rng))
    assert stored.evidence is not None
    band = Band(tau, slowest, 1, 1, session.info.drive_step is not None)
    stimulus = design(band.plan(*((10, 2) if brief else (28, 3))), session.info.dt, rng)
    level = stored.evidence.fitted.level
    return read_currents(session, stimulus, np.arange(len(level)), level * (0.7 if brief else 0.9))


def glance(session: Session, stored: Calibration, seed: int) -> Glance:
    """Measure, in a fraction of a calibration's time, how each neuron has moved."""
    if stored.tuning is None or stored.evidence is None or not stored.synapses.ok.any():
        raise InputError(
            "drift is measured against a calibration with usable neurons, made by a driver."
        )
    if stored.readout == "current" and "current" not in session.info.signals:
        raise InputError(
            "the calibration read currents, which this device does not show; calibrate it again."
        )
    spectrum = _read(session, stored, stored.tuning, True, np.random.default_rng([seed, 0xD21F7]))
    moves, errors, silent = synapse_changes(
        stored.synapses, spectrum, session.info.dt, stored.readout == "current"
    )
    estimate = moved_synapses(stored, moves)
    assert estimate.tuning is not None
    lag = typical_lags(estimate.synapses)[0]
    # Sweeping the same currents as before, through the synapses as they now are, isolates the
    # somas.
    quick, seconds = quick_sweep(session, estimate.tuning, lag, typical_lags(stored.synapses)[1])
    shift, error, flat, likeness = soma_changes(stored.tuning, quick, seconds)
    error = np.hypot(error, np.nan_to_num(errors[:, 1]) / 2)
    died = stored.synapses.ok & (silent | flat)
    alive = (stored.synapses.ok & ~died)[:, None]
    moves, errors = (
        np.where(alive, np.column_stack(x), np.nan) for x in ((moves, shift), (errors, error))
    )
    return Glance(Changes(moves, errors, died, likeness), estimate, spectrum, quick)


def remeasure(
    session: Session,
    stored: Calibration,
    seen: Glance,
    synapses_moved: bool,
    somas_moved: bool,
    seed: int,
) -> Calibration:
    """Return a new calibration, measuring again only the parts that moved."""
    synapses, tuning, evidence = stored.synapses, stored.tuning, stored.evidence
    assert tuning is not None and seen.estimate.tuning is not None
    through_soma = stored.readout != "current"

    def swept(tuning: Tuning, synapses: Synapses) -> Tuning:
        lag, tau, _ = typical_lags(synapses)
        fresh = measure_tuning(session, tuning.span, tuning.scale, lag, sweep_time(tau, 1))
        return replace(fresh, quick_rates=seen.quick.rates.mean(1))

    if somas_moved and through_soma:  # Operating points come from the curves, so they go first.
        tuning = swept(tuning, seen.estimate.synapses)
    if synapses_moved:
        fitted = _read(
            session, seen.estimate, tuning, False, np.random.default_rng([seed, 0x2EF2E5])
        )
        evidence = Evidence(fitted, seen.spectrum)
        synapses = identify(evidence, synapses.ids, session.info.dt, CRITERIA[stored.readout])
        # A neuron that could not be used has no trusted tuning curve; only a calibration revives
        # it.
        synapses = replace(
            synapses, status=np.where(stored.synapses.ok, synapses.status, stored.synapses.status)
        )
        both = synapses.ok & stored.synapses.ok
        tuning = regained(tuning, np.where(both, np.abs(synapses.gain / stored.synapses.gain), 1))
    synapses = replace(synapses, status=np.where(seen.changes.died, "dead", synapses.status))
    if somas_moved and not through_soma and synapses.ok.any():
        tuning = swept(tuning, synapses)
    parts = [
        name for name, moved in (("synapses", synapses_moved), ("somas", somas_moved)) if moved
    ]
    return Calibration(
        info=session.info,
        readout=stored.readout,
        synapses=with_dead_somas(synapses, tuning, stored.readout),
        tuning=tuning,
        evidence=evidence,
        settings={"refreshed_from": stored.id, "measured_again": parts, "seed": seed},
    )
