"""Turning each knob alike for all neurons, until the typical neuron is where it is wanted."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from calib.base.arrays import Array
from calib.base.progress import track
from calib.model.knob_settings import KnobSettings
from calib.operating_point.knob_curves import KnobCurves
from calib.probe.session import Session
from calib.probe.trim.gauge import Gauge, TrimProbe
from calib.probe.trim.search import MAX_STEP, trial_rounds
from calib.probe.trim.slow_knobs import has_slow_knobs

# A reading takes this share of a calibration's probe, and so many neurons.
_READING_SHARE = 0.1
_SAMPLE = 32
_MAX_READINGS = 5
# Each knob is tried by the first of these shares of its range at which the neurons still show.
_TRIAL_STEPS = (0.2, 0.07)
# A quantity shows if this share of the neurons that showed it at best still do.
_SHOWING_SHARE = 0.4
# A knob of adaptation is turned if its ends differ by this much in the logarithm of the gain.
_LESS_ADAPTATION = 0.15
# A knob has arrived if it would move by less than this share of its range.
_ARRIVED = 0.02
# A time constant's miss counts this many times more than a gain's. A move counts little.
_TAU_WEIGHT, _MOVE_WEIGHT = 3.0, 0.01


class Goal(NamedTuple):
    """Where the chip is wanted.

    Attributes
    ----------
    values : (quantities,) time constants and gains, as `KnobCurves` has them; NaN for any
    places : (knobs,) of those knobs that have no value to reach
    """

    values: Array
    places: Array


class Steering:
    """The chip-wide place of each knob. Neurons keep the differences between their codes.

    Parameters
    ----------
    adapts : whether the neurons do. A reading is too short to tell that from a slower synapse.

    Attributes
    ----------
    places, first_places : (knobs,) from 0 to 1: where the median code now is, and where it began
    """

    def __init__(self, session: Session, probe: TrimProbe, adapts: bool, seed: int) -> None:
        assert session.knob_settings is not None
        self._session, self._probe, self._adapts = session, probe, adapts
        self._rng = np.random.default_rng(seed)
        self._first = session.knob_settings
        info = session.info
        self._low, self._high = np.array([(knob.low, knob.high) for knob in info.knobs]).T
        self._ranges = self._high - self._low
        self._middle = np.median(self._first.codes, 0).round()
        self.places = self.first_places = (self._middle - self._low) / self._ranges
        self.curves = KnobCurves(info, self.places)
        self._first_taus = info.nominal_taus
        self._top_rate: float | None = None
        self._most_showing = 0
        self._is_slow = has_slow_knobs(info)
        self._reach = 1.0

    def try_knobs(self) -> None:
        """Turn any adaptation down. Then read the chip with each other knob moved a little."""
        knobs = self._session.info.knobs
        for k in (k for k, knob in enumerate(knobs) if knob.moves == "adaptation"):
            self._turn_down(k)
        rounds = trial_rounds(self._session.info)
        self._try([tried for tried in rounds if knobs[tried[0]].moves != "adaptation"])

    def _turn_down(self, k: int) -> None:
        """Take a knob of adaptation to the end of its range at which the neurons have more gain.

        Adaptation takes from a loop's lag, and makes a synapse seem faster in a reading.
        """
        start = self.places
        ends = [np.where(np.arange(len(start)) == k, end, start) for end in (0, 1)]
        gains = np.ma.masked_invalid([self._gauged(x)[len(self._first_taus) : -1] for x in ends])
        # Without any gain in common, the better end is that at which more receptors show.
        rise = np.ma.filled(np.ma.median(gains[1] - gains[0]), gains[1].count() - gains[0].count())
        has_effect = bool(abs(rise) >= _LESS_ADAPTATION)
        self._adapts &= not has_effect
        self.turn(ends[int(rise > 0)] if has_effect else start)

    def _try(self, rounds: list[list[int]]) -> None:
        """Read the chip as it is, and with each group of knobs moved towards their middle."""
        start = self.places
        first = self._read(start)
        for tried in track(rounds, "Trying knobs", 0.1):
            directions = np.where(start > 0.5, -1, 1) * np.isin(np.arange(len(start)), tried)
            for step in _TRIAL_STEPS[: 1 if self._is_slow else None]:
                values = self._read(start + directions * np.maximum(step, 1 / self._ranges))
                if np.isfinite(values[np.isfinite(first)]).all():
                    break
        self.turn(start)

    def try_hidden_knobs(self, goal: Goal) -> None:
        """Try again those that a goal needs but a poor starting point has hidden, and go on."""
        is_hidden = ~self.curves.has_effect & self.curves.own[:, np.isfinite(goal.values)].any(1)
        is_hidden &= [knob.moves in ("tau", "gain") for knob in self._session.info.knobs]
        if is_hidden.any() and not self._is_slow:
            rounds = [[k for k in x if is_hidden[k]] for x in trial_rounds(self._session.info)]
            self._try(list(filter(None, rounds)))
            self.go_to(goal)

    def places_for(self, goal: Goal, beyond: Array | float = 0.0) -> Array:
        """Return the places nearest to a goal, if knobs could go so far `beyond` their ends."""
        curves, is_wanted = self.curves, np.isfinite(goal.values)
        weights = np.where(np.arange(len(is_wanted)) < len(self._first_taus), _TAU_WEIGHT, 1)
        is_free = np.isnan(goal.places) & curves.has_effect & curves.own[:, is_wanted].any(1)
        places = np.where(np.isnan(goal.places), self.places, goal.places)
        low, high = np.zeros(len(places)) - beyond, np.ones(len(places)) + beyond

        def misses(free: Array) -> Array:
            places[is_free] = free
            missed = (weights * (curves.at(places) - goal.values))[is_wanted]
            return np.append(missed, _MOVE_WEIGHT * (places - self.places))

        # Coarse knobs are rounded first, so that fine ones take up the rest.
        for k in np.argsort(self._ranges, kind="stable"):
            if is_free[k]:
                bounds = low[is_free], high[is_free]
                places[is_free] = least_squares(misses, places[is_free], bounds=bounds).x
                is_free[k] = False
            places[k] = np.round(places[k] * self._ranges[k]) / self._ranges[k]
        return places.clip(low, high)

    def go_to(self, goal: Goal) -> None:
        """Move towards a goal in bounded steps, and learn from a reading after each."""
        if self._is_slow:
            self._jump_to(goal)
            return
        for _ in track(range(_MAX_READINGS), "Turning knobs", 0.1):
            before, step = self.places, self.places_for(goal) - self.places
            if np.abs(step).max() < _ARRIVED:
                self.turn(before + step)
                return
            values = self._read(before + step * min(MAX_STEP / np.abs(step).max(), 1))
            if np.isnan(values[np.isfinite(goal.values)]).any():  # The neurons were lost there.
                self.turn(before)
                return

    def _jump_to(self, goal: Goal) -> None:
        """Try one setting. If the neurons are lost there, go back, and half as far next time."""
        before = self.places
        values = self._read(before + self._reach * (self.places_for(goal) - before))
        if np.isnan(values[np.isfinite(goal.values)]).any():
            self._reach /= 2
            self.turn(before)

    def turn(self, places: Array) -> None:
        """Set the codes. Probes then take the time constants that those should give."""
        offsets = np.round(self._low + places * self._ranges - self._middle).astype(int)
        # At an end of its range, a knob is there for every neuron.
        offsets += self._ranges * ((places >= 1).astype(int) - (places <= 0))
        codes = (self._first.codes + offsets).clip(self._low, self._high)
        self.places = places
        count = len(self._first_taus)
        taus = self._first.taus
        if self.curves.is_known.any():
            # A reading is rough, so a receptor whose own knobs have not moved keeps its value.
            is_known = (self.curves.is_known & self.curves.own[offsets != 0].any(0))[:count]
            taus = np.where(is_known, np.exp(self.curves.at(places)[:count]), self._first_taus)
            taus = np.array([float(f"{tau:.2g}") for tau in taus])
        self._session.turn_knobs(KnobSettings(self._first.names, codes, taus))

    def _read(self, places: Array) -> Array:
        """Return a reading at some places, and let the curves learn from it."""
        values = self._gauged(places)
        self.curves.take(places, values)
        return values

    def _gauged(self, places: Array) -> Array:
        """Return the median of each quantity at some places."""
        self.turn(places)
        gauge = Gauge(self._session, self._probe, self._rng, self._top_rate, _SAMPLE, self._adapts)
        values = np.ma.masked_invalid(gauge.read(_READING_SHARE, has_moved=True).values)
        self._top_rate = gauge.top_rate
        self._most_showing = max(self._most_showing, values.count(0).max())
        medians = np.ma.median(values, 0).filled(np.nan)
        medians[values.count(0) < _SHOWING_SHARE * self._most_showing] = np.nan
        return medians
