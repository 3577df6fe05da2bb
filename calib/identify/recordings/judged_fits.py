"""A bench fit with error bars that cover all its doubts, a status, and the cause of either."""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.identify.recordings.departures import Departure, Doubt, Review
from calib.identify.recordings.second_order import SecondOrder
from calib.identify.synapses.pole_fits import fitted_synapse
from calib.model.synapses import Synapses

# The statuses of a response that the model does not explain.
MISFITS = ("ringing", "unmodelled", "nonlinear")
# A departure is named if it explains this share of a gross misfit, or of what the best one does.
_EXPLAINS = 0.7
# The model's own errors are put down to the stimulus if a hidden pole multiplies them by this.
_UNTOLD = 3.0


class PoleFit(NamedTuple):
    """`covariance` is that of the time constants, the delay and the gain, in that order."""

    taus: Array
    delay: float
    gain: float
    covariance: Array


class RecordingFit(NamedTuple):
    """One synapse.

    Attributes
    ----------
    n_glitches : the samples that were left out
    doubt : the largest of the errors that do not come from the noise
    departures : from the model, that would each explain its misfit; the best comes first
    linear : a wider linear model that does so
    """

    synapse: Synapses
    n_glitches: int = 0
    doubt: Doubt = Doubt()
    departures: tuple[Departure, ...] = ()
    linear: SecondOrder | None = None


def with_review(
    name: Array,
    fit: PoleFit,
    review: Review,
    doubts: list[Doubt],
    misfit: float,
    is_far_off: bool,
    faults: dict[str, bool],
) -> RecordingFit:
    """Return the fit, with the review's errors and further `doubts` added to its own.

    It has a misfit's status if it `is_far_off` or is refuted, unless it has one of the `faults`.
    """
    k = len(fit.taus)
    own = np.array([fit.covariance[: k + 1, : k + 1].sum(), fit.covariance[-1, -1]]).clip(0)
    of_model = np.maximum(np.square(review.of_model[:2]), own)
    of_departure = np.maximum(np.square(review.of_departure[:2]), of_model)
    doubts = [
        *doubts,
        _doubt(of_model - own, "stimulus" if of_model[0] > _UNTOLD**2 * own[0] else ""),
        _doubt(of_departure - of_model, review.of_departure.cause),
    ]
    added = np.square([doubt[:2] for doubt in doubts]).sum(0)
    explainable = 1.0 if is_far_off else max((x for _, x in review.real), default=0)
    named = tuple(x for x, share in review.real if share > _EXPLAINS * explainable)
    if is_far_off or review.is_refuted:
        status = "unmodelled" if named and named[0].is_linear else "nonlinear"
        faults = {fault: True for fault, found in faults.items() if found} | {status: True}
    covariance = fit.covariance + np.diag([*np.zeros(k), *added])
    synapse = fitted_synapse(name, fit.taus, fit.delay, fit.gain, covariance, misfit, faults)
    lag = fit.taus.sum() + fit.delay
    largest = max(doubts, key=lambda doubt: max(doubt.lag / lag, doubt.gain / abs(fit.gain)))
    return RecordingFit(synapse, 0, largest, named)


def _doubt(variances: Array, cause: str) -> Doubt:
    return Doubt(np.sqrt(variances[0]), np.sqrt(variances[1]), cause)
