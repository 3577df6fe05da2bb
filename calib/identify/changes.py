"""How each neuron has moved from a stored calibration, measured against that
calibration's model.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.base.arrays import Array, take
from calib.identify.calibration import Calibration
from calib.identify.measurements import Spectrum
from calib.identify.rational import floored_variance
from calib.identify.synapses import Synapses
from calib.identify.tuning import Tuning
from calib.theory import series

QUANTITIES = ("tau", "gain", "threshold")


@dataclass(frozen=True, eq=False)
class Changes:
    """Each neuron's moves, with a column for each of `QUANTITIES`; NaN where one is not known.

    Attributes
    ----------
    moves, errors : (n, 3): of c_1/c_0 and gain as logarithms, and of the threshold as a share of
        the neuron's range; the errors count both measurements
    died : (n,) usable before, and now not responding
    likeness : the correlation, over neurons, between their rates then and now
    """

    moves: Array
    errors: Array
    died: Array
    likeness: float


def synapse_changes(
    stored: Synapses, spectrum: Spectrum, dt: float, with_gain: bool
) -> tuple[Array, Array, Array]:
    """Return moves (n, 2), errors (n, 2), and (n,) where a synapse no longer answers.

    Only the gain and the slowest pole are fitted. A short probe could not settle the others, and a
    fit of another order would look like drift.
    """
    ok = stored.ok
    usable = replace(stored, gain=np.where(ok, stored.gain, 1), delay=np.where(ok, stored.delay, 0))
    s = -np.expm1(-2j * np.pi * spectrum.frequencies * dt) / dt
    tau = np.maximum(usable.time_constants[:, :1], dt)
    fast = usable.response(spectrum.frequencies, dt) * (1 + tau * s)
    seen, weight = spectrum.response.astype(complex), 2 / floored_variance(spectrum)
    stretch = np.zeros_like(tau)
    for _ in range(8):
        pole = tau * np.exp(stretch) * s
        shape = fast / (1 + pole)
        energy = (weight * np.abs(shape) ** 2).sum(1, keepdims=True) + 1e-300
        gain = (weight * (seen * shape.conj()).real).sum(1, keepdims=True) / energy
        slope = -gain * shape * pole / (1 + pole)
        along = (weight * (slope * shape.conj()).real).sum(1, keepdims=True) / energy
        across, residual = slope - along * shape, seen - gain * shape
        information = (weight * np.abs(across) ** 2).sum(1, keepdims=True) + 1e-9
        step = (weight * (residual * across.conj()).real).sum(1, keepdims=True) / information
        stretch = np.clip(stretch + np.clip(step, -0.7, 0.7), -3, 3)
    excess = np.maximum(
        (weight * np.abs(residual) ** 2).sum(1, keepdims=True) / (2 * len(s) - 2), 1
    )
    lag = np.maximum(np.abs(usable.lag[:, None]), dt)
    size = np.maximum(np.abs(gain), 1e-9)
    moves = np.hstack([np.log(np.maximum(1 + tau * np.expm1(stretch) / lag, 0.02)), np.log(size)])
    variances = excess * np.hstack(
        [(tau / lag) ** 2 / information, (1 / energy + along**2 / information) / size**2]
    )
    before = np.column_stack([stored.lag_error / lag[:, 0], stored.gain_error / usable.gain])
    silent = (size[:, 0] < 0.1) if with_gain else np.zeros(len(ok), bool)
    known = (ok & ~silent & (gain**2 * energy > 25)[:, 0])[:, None] & [True, with_gain]
    return (
        np.where(known, moves, np.nan),
        np.where(known, np.sqrt(variances + before**2), np.nan),
        ok & silent,
    )


def moved_synapses(calibration: Calibration, moves: Array) -> Calibration:
    """Return `calibration` with these moves, (n, 3) or the first two columns, applied."""
    synapses, moves = calibration.synapses, np.nan_to_num(moves)
    taus = series.to_time_constants(synapses.polynomial)
    taus[:, 0] = (
        np.maximum(taus[:, 0].real + np.nan_to_num(synapses.lag) * np.expm1(moves[:, 0]), 0)
        + 1j * taus[:, 0].imag
    )
    ringing = taus[:, 0].imag != 0
    polynomial = np.where(ringing[:, None], synapses.polynomial, series.from_time_constants(taus))
    moved = replace(synapses, polynomial=polynomial, gain=synapses.gain * np.exp(moves[:, 1]))
    tuning = calibration.tuning and regained(calibration.tuning, np.exp(moves[:, 1]))
    return replace(calibration, synapses=moved, tuning=tuning)


def regained(tuning: Tuning, ratio: Array) -> Tuning:
    """Return the same somas' curves behind synapses whose gain has grown by `ratio`."""
    return replace(tuning, span=tuning.span / ratio, scale=tuning.scale / ratio)


def soma_changes(
    stored: Tuning, quick: Tuning, seconds: float
) -> tuple[Array, Array, Array, float]:
    """Compare a quick sweep with the stored one; return moves, errors, who died, and the
    likeness.
    """
    before, now = stored.rates, quick.rates.mean(1)
    then = before.mean(1) if stored.quick_rates is None else stored.quick_rates
    # Moving a curve sideways changes its mean by the difference between its ends.
    rise = (before[:, -4:].mean(1) - before[:, :4].mean(1)) / 2 * np.abs(stored.scale) / stored.span
    rise = np.where(np.abs(rise) > 1, np.abs(rise), np.nan)
    counting = np.sqrt(1 + 2 * stored.irregularity * then * seconds) / seconds
    shape = before - before.mean(1, keepdims=True)
    energy = (shape**2).mean(1) + 1e-9
    followed = (shape * quick.rates).mean(1) / energy
    # A neuron that fires only a few spikes in a quick sweep cannot be called dead from it.
    telling = np.sqrt(energy) > 12 * counting
    likeness = np.corrcoef(then, now)[0, 1] if len(now) > 7 and now.std() * then.std() > 0 else 1.0
    distinct = then.std() > 5 * np.median(counting)
    return (
        (then - now) / rise,
        counting / rise,
        telling & (followed < 0.1),
        float(likeness if distinct else 1),
    )


def between(before: Calibration, after: Calibration) -> Changes:
    """Return the changes between two stored calibrations of one board, matched by hardware id."""
    old, place = before.synapses, {name: i for i, name in enumerate(after.synapses.ids)}
    rows = np.array([place.get(name, -1) for name in old.ids])
    new = take(after.synapses, rows)
    both = (old.ok & new.ok & (rows >= 0))[:, None]
    moves, errors, likeness = np.full((len(old), 3), np.nan), np.full((len(old), 3), np.nan), 1.0
    with np.errstate(all="ignore"):
        moves[:, 0] = np.log(new.lag / old.lag)
        errors[:, 0] = np.hypot(new.lag_error / new.lag, old.lag_error / old.lag)
        ratio = np.ones(len(old))
        if before.readout == after.readout and after.readout in ("current", "bench"):
            ratio = np.where(both[:, 0], new.gain / old.gain, 1)
            moves[:, 1] = np.log(np.abs(ratio))
            errors[:, 1] = np.hypot(new.gain_error / new.gain, old.gain_error / old.gain)
    if before.tuning is not None and after.tuning is not None:
        grid = (
            np.linspace(-1, 1, before.tuning.rates.shape[1])[:, None] * before.tuning.span / ratio
        )
        again = replace(before.tuning, rates=take(after.tuning, rows).at(grid).T)
        moves[:, 2], errors[:, 2], _, likeness = soma_changes(
            replace(before.tuning, quick_rates=None), again, 4
        )
    died = old.ok & (rows >= 0) & (new.status == "dead")
    return Changes(np.where(both, moves, np.nan), np.where(both, errors, np.nan), died, likeness)
