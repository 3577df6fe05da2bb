"""How each neuron has changed since a stored calibration."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, take
from calib.base.least_squares import (
    Minimum,
    Priors,
    Quadratic,
    covariances,
    falls_less_than,
    minimise,
)
from calib.identify.identity import lags_disagree, rates_disagree
from calib.identify.synapses.rational import floored_variance
from calib.model.calibration import Calibration
from calib.model.measurements import Spectrum
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.theory.synapse import backward_difference

QUANTITIES = ("tau", "gain", "threshold")
# A synapse or a tuning curve that keeps less than this share of its gain has died.
DEAD_GAIN = 0.1
# A change is known only if the response stands this many deviations above the noise.
_MIN_SIGNAL_TO_NOISE = 5
# The fit of a gain and of a time constant's logarithm takes so many steps. The second is bounded.
# The first has no prior: through a soma, it is in the units of a rate or a voltage.
_MAX_STEPS = 12
_PRIORS = Priors.about_zero(np.array([np.inf, 100]), np.array([np.inf, 3]))


class Floors(NamedTuple):
    """The smallest shifts that count, however significant: of the chip, its scatter and one neuron.

    Two probes of one chip differ by about a third of these, through their different stimuli.
    """

    common: float
    scatter: float
    outlier: float


_FLOORS = {
    "tau": Floors(0.004, 0.015, 0.08),
    "gain": Floors(0.003, 0.015, 0.08),
    "threshold": Floors(0.001, 0.005, 0.04),
}
_FLOORS_THROUGH_SOMA = {
    "tau": Floors(0.03, 0.015, 0.2),
    "gain": Floors(np.inf, 0.015, np.inf),
    "threshold": Floors(0.001, 0.005, 0.05),
}


def factorized_floors(through_soma: bool) -> dict[str, Floors]:
    """Return those of a chip with factorized weights, for each of `QUANTITIES`."""
    return _FLOORS_THROUGH_SOMA if through_soma else _FLOORS


@dataclass(frozen=True, eq=False)
class Changes:
    """Each neuron's shifts, with a column for each of `QUANTITIES`; NaN where one is not known.

    Attributes
    ----------
    shifts, errors : (n, 3): of c_1/c_0 and gain as logarithms, and of the threshold as a share of
        the neuron's range; the errors count both measurements
    died : (n,) usable before, and now not responding
    different_chip : the neurons that still respond have lost the pattern of their mismatch
    """

    shifts: Array
    errors: Array
    died: Array
    different_chip: bool

    def then(self, later: "Changes") -> "Changes":
        """Return these changes and later ones together."""
        return Changes(
            self.shifts + later.shifts,
            np.hypot(self.errors, later.errors),
            self.died | later.died,
            self.different_chip or later.different_chip,
        )


class SynapseChanges(NamedTuple):
    """The first two columns of `Changes`, and (n,) where a synapse no longer responds."""

    shifts: Array
    errors: Array
    died: Array


class SomaChanges(NamedTuple):
    """The last column of `Changes`, and (n,) where a rate no longer follows the drive."""

    shifts: Array
    errors: Array
    died: Array
    different_chip: bool


def _refit_gain_and_pole(stored: Synapses, tau: Array, spectrum: Spectrum, dt: float) -> Minimum:
    """Fit a factor on the gain, and the logarithm of one on the slowest time constant."""
    s = backward_difference(spectrum.frequencies, dt)
    other_poles = stored.response(spectrum.frequencies, dt) * (1 + tau[:, None] * s)
    roots = np.sqrt(2 / floored_variance(spectrum))

    def linearise(values: Array, rows: Array) -> Quadratic:
        gain, pole = values[:, :1], tau[rows, None] * np.exp(values[:, 1:]) * s
        shape = roots[rows] * other_poles[rows] / (1 + pole)
        residual = roots[rows] * spectrum.response[rows] - gain * shape
        columns = np.stack([shape, -gain * shape * pole / (1 + pole), residual], 1).view(float)
        products = columns @ columns.mT
        return Quadratic(products[:, 2, 2], products[:, 2, :2], products[:, :2, :2])

    start = np.zeros((len(tau), 2))
    without_gain = linearise(start, np.arange(len(tau)))
    start[:, 0] = without_gain.gradient[:, 0] / (without_gain.matrix[:, 0, 0] + 1e-300)
    longest = np.array([np.inf, 0.7])
    return minimise(linearise, start, _MAX_STEPS, falls_less_than(0.01), _PRIORS, longest)


def synapse_changes(
    stored: Synapses, spectrum: Spectrum, dt: float, with_gain: bool
) -> SynapseChanges:
    """Compare a short probe with the stored fits.

    Only the gain and the slowest pole are fitted. A short probe could not settle the others, and a
    fit of another order would look like drift.
    """
    ok = stored.ok
    finite = replace(stored, gain=np.where(ok, stored.gain, 1), delay=np.where(ok, stored.delay, 0))
    tau = np.maximum(finite.time_constants[:, 0], dt)
    lag = np.maximum(np.abs(finite.lag), dt)
    fit = _refit_gain_and_pole(finite, tau, spectrum, dt)
    gain, log_tau = fit.parameters.T
    excess = np.maximum(fit.near.cost / (2 * len(spectrum.frequencies) - 2), 1)
    of_gain, of_tau = np.einsum("nii->in", covariances(fit.near)) * excess

    lag_ratio = np.maximum(1 + tau * np.expm1(log_tau) / lag, 0.02)
    gain_ratio = np.maximum(np.abs(gain), 1e-9)
    lag_variance = (tau / lag) ** 2 * of_tau + (stored.lag_error / lag) ** 2
    gain_variance = of_gain / gain_ratio**2 + (stored.gain_error / finite.gain) ** 2

    silent = (gain_ratio < DEAD_GAIN) & with_gain
    signal_to_noise = gain_ratio * np.sqrt(fit.near.matrix[:, 0, 0])
    lag_known = ok & ~silent & (signal_to_noise > _MIN_SIGNAL_TO_NOISE)
    known = np.column_stack([lag_known, lag_known & with_gain])
    return SynapseChanges(
        shifts=np.where(known, np.log(np.column_stack([lag_ratio, gain_ratio])), np.nan),
        errors=np.where(known, np.sqrt(np.column_stack([lag_variance, gain_variance])), np.nan),
        died=ok & silent,
    )


def soma_changes(stored: Tuning, quick: Tuning, seconds: float) -> SomaChanges:
    """Compare a quick sweep that took `seconds` with the stored curves."""
    curves = stored.rates
    mean_now = quick.rates.mean(1)
    mean_then = curves.mean(1) if stored.quick_rates is None else stored.quick_rates
    # Moving a curve sideways changes its mean by the difference between its ends.
    end_to_end = curves[:, -4:].mean(1) - curves[:, :4].mean(1)
    sensitivity = np.abs(end_to_end / 2 * np.abs(stored.scale) / stored.span)
    # Less than about one spike in a whole sweep is no change at all.
    sensitivity = np.where(sensitivity * seconds > 1, sensitivity, np.nan)
    counting_noise = np.sqrt(1 + 2 * stored.irregularity * mean_then * seconds) / seconds

    shape = curves - curves.mean(1, keepdims=True)
    variance = (shape**2).mean(1) + 1e-9 / seconds**2
    gain = (shape * quick.rates).mean(1) / variance
    # A neuron that fires only a few spikes in a quick sweep cannot be called dead from it.
    fires_enough = np.sqrt(variance) > 12 * counting_noise

    still_responding = np.where(gain < DEAD_GAIN, np.nan, mean_now)
    return SomaChanges(
        shifts=(mean_then - mean_now) / sensitivity,
        errors=counting_noise / sensitivity,
        died=fires_enough & (gain < DEAD_GAIN),
        different_chip=rates_disagree(mean_then, still_responding, counting_noise),
    )


def gains_are_comparable(before: Calibration, after: Calibration) -> bool:
    """Return whether both calibrations measured the synapses' own gains, in the same way."""
    return before.traits == after.traits and not after.traits.through_soma


def factorized_changes(before: Calibration, after: Calibration) -> Changes:
    """Return the changes between two calibrations of a factorized chip, matched by hardware id."""
    old = before.synapses
    position = {name: i for i, name in enumerate(after.synapses.ids)}
    rows = np.array([position.get(name, -1) for name in old.ids])
    new = take(after.synapses, rows)
    in_both = old.ok & new.ok & (rows >= 0)
    shifts = np.full((len(old), len(QUANTITIES)), np.nan)
    errors = shifts.copy()
    gain_ratio = np.ones(len(old))
    different_chip = False
    with np.errstate(all="ignore"):
        shifts[:, 0] = np.log(new.lag / old.lag)
        errors[:, 0] = np.hypot(new.lag_error / new.lag, old.lag_error / old.lag)
        if gains_are_comparable(before, after):
            gain_ratio = np.where(in_both, new.gain / old.gain, 1)
            shifts[:, 1] = np.log(np.abs(gain_ratio))
            errors[:, 1] = np.hypot(new.gain_error / new.gain, old.gain_error / old.gain)
    if before.tuning is not None and after.tuning is not None:
        at_same_currents = take(after.tuning, rows).at(before.tuning.drives.T / gain_ratio).T
        somas = soma_changes(
            replace(before.tuning, quick_rates=None),
            replace(before.tuning, rates=at_same_currents),
            # Two full sweeps differ by about the noise of one that takes this long.
            seconds=before.info.scaled(4),
        )
        shifts[:, 2] = somas.shifts
        errors[:, 2] = somas.errors
        different_chip = somas.different_chip
    shifts[~in_both] = errors[~in_both] = np.nan
    died = old.ok & (rows >= 0) & (new.status == "dead")
    if before.traits == after.traits:
        different_chip |= lags_disagree(old.lag, shifts[:, 0], errors[:, 0])
    return Changes(shifts, errors, died, different_chip)
