"""Probing a factorized chip again: briefly to see what moved, then fully where it did."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.identify.drift.changes import (
    Changes,
    soma_changes,
    synapse_changes,
)
from calib.identify.identity import lags_disagree
from calib.identify.synapses.spectral_fits import identify
from calib.model.calibration import Calibration
from calib.model.measurements import Evidence, Spectrum
from calib.model.shifts import shifted
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.probe.factorized.calibrate import with_dead_somas
from calib.probe.factorized.chirp import with_dynamics
from calib.probe.factorized.lags import Lags, lag_of_each
from calib.probe.factorized.readouts import readout_like
from calib.probe.factorized.sweep import measure_tuning, quick_sweep, sweep_time
from calib.probe.recheck import Recheck
from calib.probe.session import Session

# These keep the stimuli apart from each other, and from a calibration's with the same seed.
_QUICK_STREAM = 0xD21F7
_REFRESH_STREAM = 0x2EF2E5


@dataclass(frozen=True, eq=False)
class _QuickProbe:
    """What a short probe found, which a refresh builds on.

    Attributes
    ----------
    estimate : the stored calibration, with the synapses' changes applied
    spectrum, tuning : what was measured of the synapses and of the somas
    """

    changes: Changes
    estimate: Calibration
    spectrum: Spectrum
    tuning: Tuning


def recheck(session: Session, stored: Calibration, seed: int) -> Recheck:
    """Measure, in a fraction of a calibration's time, how each neuron has moved."""
    assert stored.tuning is not None
    if stored.evidence is None:
        raise InputError("drift is measured against a calibration, not an interpolated one.")
    session.slowest_lag = Lags.of(stored.synapses).slowest
    rng = np.random.default_rng([seed, _QUICK_STREAM])
    spectrum = readout_like(stored, session.info).read_again(session, stored, True, rng)
    with_gain = not stored.traits.through_soma
    synapses = synapse_changes(stored.synapses, spectrum, session.info.dt, with_gain)
    estimate = shifted(stored, np.pad(synapses.shifts, ((0, 0), (0, 1))))
    assert estimate.tuning is not None

    # Sweeping the same currents as before, through the synapses as they now are, isolates somas.
    quick, seconds = quick_sweep(
        session, estimate.tuning, lag_of_each(estimate.synapses), Lags.of(stored.synapses).typical
    )
    somas = soma_changes(stored.tuning, quick, seconds)
    # An error in the synapse's gain looks like a shift of the threshold, about half as large.
    threshold_errors = np.hypot(somas.errors, np.nan_to_num(synapses.errors[:, 1]) / 2)

    died = stored.synapses.ok & (synapses.died | somas.died)
    alive = (stored.synapses.ok & ~died)[:, None]
    changes = Changes(
        shifts=np.where(alive, np.column_stack([synapses.shifts, somas.shifts]), np.nan),
        errors=np.where(alive, np.column_stack([synapses.errors, threshold_errors]), np.nan),
        died=died,
        different_chip=somas.different_chip
        or lags_disagree(stored.synapses.lag, synapses.shifts[:, 0], synapses.errors[:, 0]),
    )
    found = _QuickProbe(changes, estimate, spectrum, quick)
    return Recheck(
        changes,
        remeasure=lambda moved: (_remeasure(session, stored, found, moved, seed), moved),
        shifted=partial(_shifted, session, stored, found),
        is_coarse=stored.traits.through_soma,
    )


def _with_quick_rates(tuning: Tuning, quick: _QuickProbe) -> Tuning:
    """The quick sweep's drives came from rough gains, and later ones will come from `tuning`."""
    over_quick_drives = tuning.at(quick.tuning.drives.T).mean(0)
    quick_rates = quick.tuning.rates.mean(1) + tuning.rates.mean(1) - over_quick_drives
    return replace(tuning, quick_rates=quick_rates)


def _shifted(
    session: Session, stored: Calibration, quick: _QuickProbe, shifts: Array
) -> Calibration:
    found = shifted(stored.repeated(session.info), shifts)
    assert found.tuning is not None
    return replace(found, tuning=_with_quick_rates(found.tuning, quick), evidence=stored.evidence)


def _remeasure(
    session: Session, stored: Calibration, quick: _QuickProbe, moved: list[str], seed: int
) -> Calibration:
    """Return a new calibration, measuring again only the parts that moved."""
    synapses_moved, somas_moved = "synapses" in moved, "somas" in moved
    synapses, tuning, evidence = stored.synapses, stored.tuning, stored.evidence
    assert tuning is not None
    through_soma = stored.traits.through_soma

    def sweep_again(tuning: Tuning, synapses: Synapses) -> Tuning:
        duration = sweep_time(session.info, Lags.of(synapses).typical, 1)
        fresh = measure_tuning(session, tuning.span, tuning.scale, lag_of_each(synapses), duration)
        return _with_quick_rates(fresh, quick)

    if somas_moved and through_soma:  # Operating points come from the curves, so they go first.
        tuning = sweep_again(tuning, quick.estimate.synapses)
    if synapses_moved:
        known = replace(quick.estimate, tuning=tuning)
        rng = np.random.default_rng([seed, _REFRESH_STREAM])
        fitted = readout_like(stored, session.info).read_again(session, known, False, rng)
        evidence = Evidence(fitted, held_out=quick.spectrum)
        synapses = identify(evidence, synapses.ids, session.info.dt, stored.traits)
        # An unusable neuron has no trusted tuning curve, so only a calibration revives it.
        status = np.where(stored.synapses.ok, synapses.status, stored.synapses.status)
        synapses = replace(synapses, status=status)
        gain_ratio = np.where(synapses.ok, np.abs(synapses.gain / stored.synapses.gain), 1)
        tuning = tuning.behind_gains(gain_ratio)
    synapses = replace(synapses, status=np.where(quick.changes.died, "dead", synapses.status))
    if somas_moved and not through_soma and synapses.ok.any():
        tuning = sweep_again(tuning, synapses)
    synapses = with_dead_somas(synapses, tuning, stored.traits)
    # Through a soma, the dynamic response also holds the part of the synapse that the fit misses.
    response_moved = somas_moved or (synapses_moved and through_soma)
    if response_moved and synapses.ok.any():
        tuning = with_dynamics(session, synapses, tuning, stored.traits, effort=1)

    return Calibration(
        info=session.info,
        readout=stored.readout,
        synapses=synapses,
        tuning=tuning,
        evidence=evidence,
        lost_share=session.lost_share if somas_moved else stored.lost_share,
    )
