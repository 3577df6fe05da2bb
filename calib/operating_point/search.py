"""Finding a chip's operating point: calibrate, choose on the model, turn the knobs, and again.

This is a trust-region search. The model proposes a move, and a score on the chip judges it. After a
move that did not help, the knobs go back, and the next move goes half as far.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import NoResponseError
from calib.base.progress import collecting_warnings, portion, stage, warn
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.model.knob_settings import OperatingPoint
from calib.model.tuning import is_flat
from calib.operating_point.choice import Choice, Point
from calib.operating_point.steering import Goal, Steering
from calib.probe.session import Session
from calib.probe.trim.run import trim_knobs
from calib.probe.trim.search import trial_rounds
from calib.probe.trim.slow_knobs import announce_settings, has_slow_knobs
from calib.systems.scores import GOOD_NRMSE
from calib.validate.standard_errors import expected_errors

# The first calibration only shows the way, and has this effort.
_FIRST_EFFORT = 0.5
_MAX_MOVES = 3
# The knobs are turned only if that should lower the error to this share.
_WORTHWHILE = 0.8
# The search ends at a score that is this low.
_ENOUGH = GOOD_NRMSE / 2
# If more than this share of the neurons are silent or stuck, each is first trimmed by itself.
_OUT_OF_RANGE_SHARE = 0.12


class _Measured(NamedTuple):
    """A calibration, and its warnings. Only those of the one that is kept are passed on."""

    calibration: Calibration
    warnings: list[str]


class _Visit(NamedTuple):
    """A setting that was calibrated in full. It is scored once, and only if a choice needs that."""

    measured: _Measured
    places: Array
    score: Callable[[], float]


class OperatingPointSearch:
    """Starts from the session's present settings.

    Parameters
    ----------
    measure : calibrates the session's chip, with an effort
    score : the error that the chip shows, with weights from a calibration
    tau : the time constant, if the user has chosen it
    """

    def __init__(
        self,
        session: Session,
        measure: Callable[[float], Calibration],
        score: Callable[[Calibration], float],
        tau: float | None,
        seed: int,
    ) -> None:
        self._session, self._measure, self._tau, self._seed = session, measure, tau, seed
        self._score = score
        self._probe = chip_kind(session.info).trim_probe(session)

    def run(self) -> Calibration:
        """Return a calibration at the best point that was visited, and leave the session there."""
        session, start = self._session, self._session.knob_settings
        before = found = None
        announce_settings(session.info, len(trial_rounds(session.info)) + _MAX_MOVES)
        with suppress(NoResponseError):
            before = found = self._calibrate(_FIRST_EFFORT).calibration
        trim = None
        if found is None and has_slow_knobs(session.info):
            raise NoResponseError(
                f'no neuron of board "{session.info.board_id}" follows its input. Run calib trim '
                "without --auto first; it tries more settings, and looks for each neuron's range."
            )
        if found is None or _needs_own_thresholds(found):
            trim = trim_knobs(session, self._probe, session.info.nominal_taus, self._seed)
            found = self._calibrate(_FIRST_EFFORT).calibration
        best, is_limiting = self._search(found)
        after = best.calibration
        session.take_settings_of(after)
        for warning in best.warnings:
            warn(warning)

        assert start is not None and after.knob_settings is not None
        with stage("Estimating errors"):
            errors = expected_errors(after)
            earlier = dict.fromkeys(errors, np.inf) if before is None else expected_errors(before)
        record = OperatingPoint(
            knobs=start.names,
            codes=np.median([start.codes, after.knob_settings.codes], 1).round().astype(int),
            is_limiting=is_limiting,
            systems=np.array(list(errors)),
            errors=np.array([list(earlier.values()), list(errors.values())]),
        )
        return replace(after, operating_point=record, trim=trim)

    def _calibrate(self, effort: float) -> _Measured:
        with portion(0.2 * effort), collecting_warnings() as warnings:
            return _Measured(self._measure(effort), warnings)

    def _visit(self, steering: Steering) -> _Visit:
        found = self._calibrate(1.0)
        return _Visit(found, steering.places, cache(partial(self._score, found.calibration)))

    def _search(self, first: Calibration) -> tuple[_Measured, Array]:
        """Return the best calibration after the brief one, `first`, and its limiting knobs."""
        adapts = first.model.tuning.adaptation is not None
        steering = Steering(self._session, self._probe, adapts, self._seed)
        steering.try_knobs()
        choice = Choice(first, steering, self._tau)
        point = choice.best()
        if self._tau is not None or _is_worthwhile(choice, point):
            _move(steering, choice.goal_for(point))
        best, reach = self._visit(steering), 1.0
        for moves_left in range(_MAX_MOVES - 1, 0, -1):
            choice = Choice(best.measured.calibration, steering, self._tau)
            point = choice.best(reach)
            is_worthwhile, other = _is_worthwhile(choice, point), choice.with_spare_receptor(point)
            is_last = moves_left == 1 or not is_worthwhile
            if is_last and other is not None and best.score() > GOOD_NRMSE:
                point = other
            elif not (is_worthwhile and best.score() > _ENOUGH):
                return best.measured, choice.limiting_knobs(point)
            _move(steering, choice.goal_for(point))
            visit = self._visit(steering)
            if visit.score() <= best.score():
                best = visit
            else:
                reach /= 2
                steering.turn(best.places)
                if is_last:
                    break
        choice = Choice(best.measured.calibration, steering, self._tau)
        return best.measured, choice.limiting_knobs(choice.best())


def _move(steering: Steering, goal: Goal) -> None:
    steering.go_to(goal)
    steering.try_hidden_knobs(goal)


def _is_worthwhile(choice: Choice, point: Point) -> bool:
    return choice.error_of(point) < _WORTHWHILE * choice.present_error


def _needs_own_thresholds(calibration: Calibration) -> bool:
    """Return whether many neurons are out of range, and have knobs of their own to come back by."""
    assert calibration.tuning is not None
    has_knobs = any(
        k.moves == "threshold" and k.groups is None and not k.is_slow
        for k in calibration.info.knobs
    )
    return has_knobs and bool(is_flat(calibration.tuning).mean() > _OUT_OF_RANGE_SHARE)
