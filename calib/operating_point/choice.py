"""Searching a chip's model for the operating point with the least error on the standard systems."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.progress import stage
from calib.identify.crossbar.terms import too_fast
from calib.identify.what_if import Change, what_if
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.operating_point.steering import Goal, Steering
from calib.validate.standard_errors import SLOWEST_TAU, rough_error

# The first steps: of the logarithms of the time constant and of the gain, and of a knob's place.
_TAU_STEP, _GAIN_STEP, _PLACE_STEP = np.log(2), np.log(2), 0.3
# A step must lower the error to this share.
_BETTER = 0.96
# Far from any use, the error is flat and rough. So a walk ends only at this many times the least,
# at the end of the knobs, or after so many steps.
_CLEARLY_WORSE, _MOST_STEPS = 1.3, 8
# A reading's threshold is in units of this much current.
_READING_RANGE = 0.8
# A knob is at an end of its range if it is within this share of it.
_AT_END = 0.03


class Point(NamedTuple):
    """An operating point.

    Attributes
    ----------
    receptors : one for each sign, whose knobs are turned
    values : the logarithms of their time constant and their gain, and the place of each knob of
        the thresholds
    """

    receptors: tuple[int, ...]
    values: tuple[float, ...]

    def moved(self, index: int, step: float) -> "Point":
        """Return the point with one value changed."""
        values = np.array(self.values) + step * np.eye(len(self.values))[index]
        return self._replace(values=tuple(values.round(6).tolist()))


class Choice:
    """Judges settings from a calibration at the steering's present places.

    Parameters
    ----------
    tau : the time constant, if the user has chosen it
    """

    def __init__(self, calibration: Calibration, steering: Steering, tau: float | None) -> None:
        info = calibration.info
        self._calibration, self._steering, self._tau = calibration, steering, tau
        self._count = len(info.nominal_taus)
        self._here = steering.places
        self._now = steering.curves.at(self._here)
        # Readings tell changes well, but the calibration knows the time constants better.
        model = what_if(calibration, Change()).model
        lags = np.ma.median(np.ma.masked_where(model.gains == 0, model.lags), 0)
        self._log_taus = np.log(lags.filled(info.nominal_taus))
        # A poor starting point can hide a receptor from every reading.
        taus, gains, _ = np.split(self._now, [self._count, 2 * self._count])
        is_known, check = steering.curves.is_known, calibration.network_check
        is_trusted = check is None or check.is_passed
        self._tau_offsets = (taus - self._log_taus) * is_known[: self._count] * is_trusted
        self._gains = np.ma.masked_where(~is_known[self._count : -1], gains)
        self._signs = np.sign(model.gains.sum(0)) * (
            np.count_nonzero(model.gains, axis=0) >= model.gains.any(1).sum() / 2
        )
        kinds = np.array([knob.moves for knob in info.knobs])
        is_turned = steering.curves.has_effect & (kinds == "threshold")
        # A model that misses its own network cannot foresee what other thresholds would do.
        is_turned &= is_trusted and chip_kind(info).tunes_thresholds
        self._soma_knobs = np.flatnonzero(is_turned)
        self._is_idle = np.isin(kinds, ("threshold", "adaptation")) & ~is_turned
        self._error_at = cache(lambda places: rough_error(self._model_at(np.array(places))))

    @property
    def present_error(self) -> float:
        """The rough error with no knob moved."""
        return self._error_at(tuple(self._here))

    def error_of(self, point: Point) -> float:
        """Return the rough error as near to a point as the knobs can come."""
        return self._error_at(tuple(self._steering.places_for(self.goal_for(point))))

    def goal_for(self, point: Point) -> Goal:
        """Return what the knobs must do for a point."""
        log_tau, log_gain, *soma_places = point.values
        values, receptors = np.full(len(self._now), np.nan), np.array(point.receptors)
        values[receptors] = log_tau + self._tau_offsets[receptors]
        values[self._count + receptors] = log_gain
        places = np.where(self._is_idle, self._here, np.nan)
        # The knobs of receptors that are not used go back to where they began.
        is_spare = ~self._steering.curves.own[:, np.isfinite(values)].any(1) & ~self._is_idle
        places[is_spare] = self._steering.first_places[is_spare]
        places[self._soma_knobs] = np.clip(soma_places, 0, 1)
        return Goal(values, places)

    def _model_at(self, places: Array) -> Calibration:
        def log_changes(is_moved: Array | bool) -> list[Array]:
            change = self._steering.curves.at(np.where(is_moved, places, self._here)) - self._now
            return np.split(change, [self._count, 2 * self._count])

        taus, gains, threshold = log_changes(True)
        is_somas = np.isin(np.arange(len(places)), self._soma_knobs)
        of_soma = np.median(log_changes(is_somas)[1][~too_fast(self._calibration.info)])
        rest = -_READING_RANGE * float(threshold[0])
        change = Change(np.exp(taus), np.exp(gains), float(np.exp(of_soma)), rest)
        return what_if(self._calibration, change)

    def _sets_of_receptors(self) -> list[tuple[int, ...]]:
        """Return each way to take a receptor of each sign; that of the slowest comes first."""
        order = np.argsort(-self._log_taus).tolist()
        by_sign = [[r for r in order if self._signs[r] == sign] for sign in (1, -1)]
        return list(itertools.product(*filter(None, by_sign)))

    def best(self, reach: float = 1.0) -> Point:
        """Return the point at which a search along each of its values in turn ends.

        With a `reach` below 1, it is only that share of the way there.
        """
        first, *others = self._sets_of_receptors()
        gains = self._gains[list(first)].filled(float(np.ma.filled(self._gains.mean(), 0)))
        log_tau = self._log_taus[list(first)].max() if self._tau is None else np.log(self._tau)
        point = Point(first, (log_tau, gains.mean(), *self._here[self._soma_knobs]))
        start = np.array(point.values)
        somas = [(2 + k, _PLACE_STEP) for k in range(len(self._soma_knobs))]
        searched = [*[(0, _TAU_STEP)] * (self._tau is None), (1, _GAIN_STEP), *somas]
        with stage("Choosing the operating point", 0.15):
            for index, step in searched:
                point = self._along(point, index, step)
            point = min((point._replace(receptors=x) for x in (first, *others)), key=self.error_of)
            point = self._along(point, 1, _GAIN_STEP / 2)
        return point._replace(values=tuple(start + reach * (np.array(point.values) - start)))

    def with_spare_receptor(self, point: Point) -> Point | None:
        """Return the point with the slowest unused receptor in place of that of its sign, if any.

        No model foresees that move, since a receptor shows how it acts only once it is slow.
        """
        info = self._calibration.info
        has_knob = np.any(self._steering.curves.own[:, : self._count], 0)
        if not (is_spare := too_fast(info) & has_knob).any():
            return None
        new, directions = int(np.argmax(info.nominal_taus * is_spare)), info.directions
        receptors = (new if directions[r] == directions[new] else r for r in point.receptors)
        return point._replace(receptors=tuple(receptors))

    def _along(self, point: Point, index: int, step: float) -> Point:
        """Walk one value up and down, and return the point with the least error."""
        ceilings = (
            max(np.log(self._calibration.info.scaled(SLOWEST_TAU)), point.values[0]),
            np.inf,
        )
        if index < 2:
            low, high = -np.inf, ceilings[index]
        else:  # A knob's curve is known only near the places that were read.
            low, high = np.clip(point.values[index] + np.array([-step, step]), 0, 1)
        best = point
        for direction in (1, -1):
            tried = point
            for _ in range(_MOST_STEPS):
                wanted = np.clip(tried.values[index] + direction * step, low, high)
                before, tried = tried, tried.moved(index, wanted - tried.values[index])
                error = self.error_of(tried)
                if error == self.error_of(before) or error > _CLEARLY_WORSE * self.error_of(best):
                    break
                if error < _BETTER * self.error_of(best):
                    best = tried
        return best

    def limiting_knobs(self, point: Point) -> Array:
        """Return (knobs,): True at an end of its range, if going further would lower the error."""
        steering, is_limiting = self._steering, np.zeros(len(self._here), bool)
        goal = self.goal_for(point)
        places = steering.places_for(goal)
        outwards = (places >= 1 - _AT_END).astype(int) - (places <= _AT_END)
        kinds = np.array([knob.moves for knob in self._calibration.info.knobs])
        is_turned = np.isfinite(goal.places) | steering.curves.own[:, np.isfinite(goal.values)].any(
            1
        )
        for kind in np.unique(kinds):
            at_end = (kinds == kind) & (outwards != 0) & is_turned & ~self._is_idle
            if not at_end.any():
                continue
            further = places + _PLACE_STEP / 2 * outwards * at_end
            # The gain stays as it is, unless that is what the knobs are for.
            values = goal.values.copy()
            values[steering.curves.own[at_end].any(0)] = np.nan
            beyond = Goal(values, np.where(at_end, further, goal.places))
            error = self._error_at(tuple(steering.places_for(beyond, at_end * _PLACE_STEP)))
            is_limiting |= at_end & (error < _BETTER**3 * self.error_of(point))
        return is_limiting
