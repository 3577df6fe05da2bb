"""How a crossbar's neurons have changed. `Changes` has a row for each receptor and neuron."""

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.receptor_fits import Estimate
from calib.identify.drift.changes import DEAD_GAIN, Changes, Floors
from calib.identify.identity import lags_disagree, rates_disagree
from calib.model.calibration import Calibration
from calib.model.shifts import shifted
from calib.model.tuning import LOW_CURRENT, TOP_CURRENT

# A synapse that fits this badly has died too.
_DEAD_MISFIT = 0.7
# Two calibrations place a neuron's rest to within about this current.
_REST_ERROR = 0.01
FLOORS = {
    "tau": Floors(0.006, 0.015, 0.12),
    "gain": Floors(0.004, 0.015, 0.08),
    "threshold": Floors(0.003, 0.01, 0.08),
}


def quick_fit(estimate: Estimate) -> Array:
    """Return a short probe's result as `Tuning.quick_fit` keeps it; NaN where it found nothing."""
    neurons = estimate.neurons
    gains = np.where(
        (neurons.gains != 0) & (estimate.misfits < _DEAD_MISFIT), np.abs(neurons.gains), np.nan
    )
    return np.column_stack([np.log(neurons.taus) + 0 * gains, np.log(gains), neurons.rest])


def _as_changes(
    stored: Calibration, shifts: Array, errors: Array, died: Array, is_repeat: bool = False
) -> Changes:
    """Lay out `shifts` and `errors`, each like a quick fit, and `died`, (synapses,)."""
    assert stored.tuning is not None and stored.tuning.rest is not None
    n, is_known = stored.info.n_neurons, stored.synapses.ok & ~died

    def by_synapse(values: Array) -> Array:
        taus, gains = (x.T.ravel() for x in np.hsplit(values[:, :-1], 2))
        rows = np.where(is_known[:, None], np.column_stack([taus, gains, 0 * taus]), np.nan)
        # A threshold belongs to the neuron, so it is given with the first receptor only.
        rests = np.where(is_known.reshape(-1, n).any(0), values[:, -1], np.nan)
        rows[:, 2] = np.pad(rests, (0, len(taus) - n), constant_values=np.nan)
        return rows

    shifts, errors = by_synapse(shifts), by_synapse(errors)
    # Only the time constants have moved, and not the delay that is part of the lag.
    of_poles = stored.synapses.polynomial[:, 1] / stored.synapses.lag
    shifts[:, 0] = np.log1p(of_poles * np.expm1(shifts[:, 0]))
    rest = stored.tuning.rest
    lags, lag_shifts, lag_errors = (
        x.reshape(-1, n) for x in (stored.synapses.lag, shifts[:, 0], errors[:, 0])
    )
    different_chip = rates_disagree(rest, rest + shifts[:n, 2], errors[:n, 2])
    different_chip |= lags_disagree(lags, lag_shifts, lag_errors, is_repeat)
    # The neurons of another chip do not follow drives that were sized for these.
    different_chip |= bool(
        np.nan_to_num(np.ma.median(np.ma.masked_invalid(np.abs(shifts[:n, 2]))), nan=0) > 0.25
    )
    return Changes(shifts * [1, 1, -1], errors, stored.synapses.ok & died, different_chip)


def changes_in_probe(stored: Calibration, estimate: Estimate) -> Changes:
    """Compare a short probe with the same one at the time of the calibration."""
    assert stored.tuning is not None and stored.tuning.quick_fit is not None
    then = stored.tuning.quick_fit
    shifts = quick_fit(estimate) - then
    gain_shifts, gains_then = (np.hsplit(x[:, :-1], 2)[1].T.ravel() for x in (shifts, then))
    died = np.isfinite(gains_then) & ~(gain_shifts > np.log(DEAD_GAIN))
    errors = np.sqrt(2) * np.column_stack(
        [estimate.tau_errors, estimate.gain_errors, estimate.rest_errors]
    )
    return _as_changes(stored, shifts, errors, died, is_repeat=True)


def crossbar_changes(before: Calibration, after: Calibration) -> Changes:
    """Return the changes between two calibrations. Without curves, only time constants compare."""
    after = after.in_order(before.ids)
    old, new = before.synapses, after.synapses
    died = old.ok & (new.status == "dead")
    lag_errors = np.hypot(new.lag_error / new.lag, old.lag_error / old.lag)
    if before.tuning is None or after.tuning is None:
        shifts = np.where(old.ok & new.ok, np.log(new.lag / old.lag), np.nan)
        unknown = np.full(len(old), np.nan)
        shifts, lag_errors = (np.column_stack([x, unknown, unknown]) for x in (shifts, lag_errors))
        return Changes(shifts, lag_errors, died, False)
    then, now = Neurons.of(before), Neurons.of(after)
    # Each calibration has its own scale of currents. The curves tell how the two are related.
    currents = tuple(np.full(len(then.rest), x) for x in (LOW_CURRENT + 0.1, TOP_CURRENT - 0.3))
    rates = tuple(then.tuning.at(x) for x in currents)
    now = now.scaled_to(
        (rates[0], rates[1]), (then.tuning.drive_for(rates[0]), then.tuning.drive_for(rates[1]))
    )
    in_both = np.where((then.gains != 0) & (now.gains != 0), 1, np.nan)
    shifts = np.column_stack(
        [
            np.log(now.taus / then.taus) * in_both,
            np.log(now.gains * in_both / (then.gains * in_both)),
            np.where(np.isfinite(in_both).any(1), now.rest - then.rest, np.nan),
        ]
    )
    gain_errors = np.hypot(new.gain_error / new.gain, old.gain_error / old.gain)
    by_neuron = [x.reshape(-1, len(then.rest)).T for x in (lag_errors, gain_errors)]
    return _as_changes(
        before, shifts, np.column_stack([*by_neuron, np.full(len(then.rest), _REST_ERROR)]), died
    )


def interpolate(calibration: Calibration, far: Calibration, share: float) -> Calibration:
    """Return the calibration `share` of the way to another."""
    return shifted(calibration, share * crossbar_changes(calibration, far).shifts)
