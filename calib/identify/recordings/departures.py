"""Testing a fit against wider models: whether one fits better, and what it would make of c_1 / c_0.

A departure adds a few terms to the fit, which is taken to be linear about its optimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array

# The evidence, in chi-squared, from which a departure is likely, and from which it is real. Each
# further term of it must bring this much more.
_LIKELY, _CERTAIN, _PER_TERM = 12.0, 20.0, 2.0
# A model fits about as well as the best if it is within so many deviations of it. The error bars
# put all those within so many standard errors.
_AS_WELL, ERRORS_APART = 2.5, 3.0
# Tails of up to so many lags are common, so less evidence makes one likely. No record rules them
# all out. One that is not likely gives c_1 / c_0 no larger error than this share.
_TAIL_LAGS, _LIKELY_TAIL, _MOST_UNSEEN = 16.0, 3.5, 0.09
# A misfit is flagged if it can move c_1 / c_0 by this share.
LARGEST_SHIFT = 0.05
# Any circuit may hide a delay or a fast pole of about this share of its lag.
HIDDEN_LAG = 0.07
# The deviation of a second branch's share of the gain, before the data are seen.
BRANCH_SHARE = 0.5
# Branches are tried up to this many times the lag, with this ratio from one to the next.
_SLOWEST_BRANCH, _BRANCH_RATIO = 30.0, 2.2
_RIDGE = 1e-12


class Terms(NamedTuple):
    """Unknowns of a linear fit. Arrays are (terms,).

    Attributes
    ----------
    widths : their deviations before the data are seen; infinite if nothing is known
    lag, gain : what a unit of each adds to c_1 / c_0 and to the gain
    """

    widths: Array
    lag: Array
    gain: Array


class Departure(NamedTuple):
    """A way in which the circuit may differ from the model. `tau` is that of a further branch."""

    name: str
    terms: Terms
    tau: float = 0.0
    is_linear: bool = True


class Products(NamedTuple):
    """A fit's columns under one model of the noise, which has been made white.

    Attributes
    ----------
    gram : of the fit's own terms, then those of each departure, and last the residual
    cost : what that model of the noise adds to a fit's chi-squared
    """

    gram: Array
    cost: float = 0.0


class Doubt(NamedTuple):
    """Standard errors of c_1 / c_0 and of the gain, and their cause."""

    lag: float = 0.0
    gain: float = 0.0
    cause: str = ""


class Review(NamedTuple):
    """What the test found.

    Attributes
    ----------
    of_model : the errors if the model is right, but may hide a fast pole
    of_departure : those under the worst of the possible departures, with its shift
    real : the departures that clearly fit better, the best first, each with the share of the
        residual that it explains
    is_refuted : whether the best one moves c_1 / c_0 too far
    """

    of_model: Doubt
    of_departure: Doubt
    real: list[tuple[Departure, float]]
    is_refuted: bool


class _Solved(NamedTuple):
    chi_squared: float
    shifts: Array
    errors: Array
    white_error: float


def branch_taus(lag: float, fastest: float, slowest: float) -> Array:
    """Return the time constants at which a further branch is tried."""
    slowest = max(min(slowest, _SLOWEST_BRANCH * lag), _BRANCH_RATIO * lag)
    fastest = min(max(fastest, lag / _SLOWEST_BRANCH), lag / _BRANCH_RATIO)
    count = 2 + int(np.log(slowest / fastest) / np.log(_BRANCH_RATIO))
    return np.geomspace(fastest, slowest, count)


def branch(tau: float, lag: float, gain: float, has_state: bool = False) -> Departure:
    """Return a lowpass beside the model, as a share of its gain. It may have an initial state."""
    size = 1 + has_state
    terms = Terms(*np.array([[BRANCH_SHARE, np.inf], [tau - lag, 0], [gain, 0]])[:, :size])
    return Departure("slow branch" if tau > lag else "fast branch", terms, tau)


def review(
    own: Terms,
    departures: Sequence[Departure],
    products: Sequence[Products],
    count: float,
    floor: float,
    lag: float,
    harmless: float = 0.0,
) -> Review:
    """Test a fit of `count` independent values, in which a variance below `floor` is no error.

    The first of the `products` is for white noise. A departure is no evidence if it moves the
    response less than a change of c_1 / c_0 by the share `harmless` would.
    """
    size = len(own.widths)
    base = _solve(own, np.arange(size), products, count, floor)
    ends = size + np.cumsum([len(x.terms.widths) for x in departures])
    least = (harmless * lag) ** 2 * products[0].gram[0, 0]
    rivals = []
    for departure, end in zip(departures, ends):
        added = len(departure.terms.widths)
        terms = Terms(*map(np.append, own, departure.terms))
        fit = _solve(terms, np.r_[:size, end - added : end], products, count, floor)
        evidence = base.chi_squared - fit.chi_squared - _PER_TERM * (added - 1)
        if base.white_error - fit.white_error < least:
            evidence = min(evidence, 0)
        rivals.append((evidence, departure, fit))
    rivals.sort(key=lambda rival: -rival[0])
    most, _, best_fit = rivals[0]
    doubts = []
    for evidence, departure, fit in rivals:
        reach = (np.abs(fit.shifts) + _AS_WELL * fit.errors) / ERRORS_APART
        is_tail = lag < departure.tau < _TAIL_LAGS * lag
        if evidence > max(_LIKELY_TAIL if is_tail else _LIKELY, most - _AS_WELL**2):
            doubts.append(Doubt(reach[0], reach[1], departure.name))
        elif is_tail and evidence > most - _LIKELY - _PER_TERM:
            doubts.append(Doubt(min(reach[0], _MOST_UNSEEN * lag), 0.0, "unseen tail"))
    return Review(
        of_model=Doubt(*np.hypot(base.shifts, base.errors)),
        of_departure=max(doubts, default=Doubt()),
        real=[(x, 1 - fit.white_error / base.white_error) for y, x, fit in rivals if y > _CERTAIN],
        is_refuted=most > _CERTAIN and abs(best_fit.shifts[0]) > LARGEST_SHIFT * lag,
    )


def _solve(
    terms: Terms, columns: Array, products: Sequence[Products], count: float, floor: float
) -> _Solved:
    """Return the fit with these terms, under the model of the noise that suits it best."""
    grams = np.array([x.gram for x in products])
    normal, total = grams[:, columns[:, None], columns], grams[:, -1, -1] + count * floor
    scale = 1 / np.sqrt(np.einsum("kii->ki", normal) + 1e-300)
    normal = normal * scale[:, :, None] * scale[:, None, :]
    right = grams[:, columns, -1] * scale
    left = total
    for _ in range(2):  # The prior's weight depends on the noise that is left.
        prior = (left / count)[:, None] * (scale / terms.widths) ** 2 + _RIDGE
        inverse = np.linalg.inv(normal + prior[:, :, None] * np.eye(len(columns)))
        steps = np.einsum("kij,kj->ki", inverse, right)
        left = np.maximum(total - (steps * right).sum(1), count * floor + 1e-300)
    chi_squared = count * np.log(left) + [x.cost for x in products]
    k = int(np.argmin(chi_squared))
    effects = np.array([terms.lag, terms.gain]) * scale[k]
    variances = left[k] / max(count - len(columns), 1) * ((effects @ inverse[k]) * effects).sum(1)
    return _Solved(chi_squared[k], effects @ steps[k], np.sqrt(variances), left[0])
