"""The rounds of a calibration, under the load of a network.

In a network, excitation and inhibition may both be large and mostly cancel, or both be small, and
weights are of all sizes. So each round has another load, other sizes of weights, and other lines or
slots.
"""

import itertools
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.identify.crossbar.neurons import Neurons
from calib.identify.crossbar.runs import ProbeRun, Runs
from calib.identify.crossbar.terms import too_fast
from calib.probe.crossbar.feed_design import FeedPlan
from calib.probe.crossbar.moving_drives import (
    binned,
    design_round,
    plain_plan,
    play_runs,
    shortest_round,
)
from calib.probe.session import Session

# Loads, as shares of a neuron's range. The first ones must do with a linear guess of the chip.
# A negative one relieves a neuron of that share of the feed that holds it at one end of its range.
_FIRST_LOADS = (0.0, 0.15, 0.4, 0.05, 0.3, 0.2)
_FURTHER_LOADS = (0.45, -1.0, 0.1, -0.6, 0.25, -0.9, 0.0)
# In turn, a neuron's weights are as usual, small, and of any size.
_USUAL, _SMALL, _ANY = range(3)
_SIZES = (_USUAL, _SMALL, _SMALL, _ANY, _USUAL)
_SMALL_LEVELS = (1.3, 5.0)
_FURTHER_ROUNDS = 14
# To tell slots apart, there are about this many rounds for each.
_ROUNDS_PER_SLOT = 0.6
# A feed fills its first slots, and usually about so many.
_SLOTS_IN_A_FEED = 3
# These long runs are compared behind a wider spline, which hides more of the spike noise.
_BINS_PER_ROW = 5


class LoadedRounds:
    """Plays rounds, and keeps all their runs."""

    def __init__(self, session: Session, top_rate: float, rng: np.random.Generator) -> None:
        self._session = session
        self._top_rate = top_rate
        self._rng = rng
        self._runs: list[ProbeRun] = []
        self._played = 0
        self._slot_orders: list[Array] = []

    def play_first(self, neurons: Neurons, seconds: float) -> Runs:
        """Return rounds that show whether the chip is linear."""
        return self._play(neurons, seconds, _FIRST_LOADS, len(_FIRST_LOADS))

    def play_further(self, neurons: Neurons, seconds: float) -> Runs:
        """Return those, and more under heavier loads, on the receptors that weights will use."""
        neurons = replace(neurons, gains=neurons.gains * ~too_fast(self._session.info))
        return self._play(neurons, seconds, _FURTHER_LOADS, _FURTHER_ROUNDS)

    def _play(self, neurons: Neurons, seconds: float, loads: tuple[float, ...], count: int) -> Runs:
        info = self._session.info
        most = seconds / shortest_round(info, neurons, _BINS_PER_ROW)
        for_slots = round(_ROUNDS_PER_SLOT * info.n_slots)
        count = max(min(max(count, for_slots), int(most)), 3)
        planned, numbers = [], []
        for index in range(count):
            self._played += 1
            plans = map(
                self._in_next_slots, itertools.repeat(self._plan(loads[index % len(loads)]))
            )
            runs = design_round(info, neurons, seconds / count, plans, self._rng, _BINS_PER_ROW)
            planned += runs
            numbers += [self._played] * len(runs)
        played = play_runs(self._session, planned)
        self._runs += [run._replace(round=number) for run, number in zip(played, numbers)]
        return binned(self._runs, info, self._top_rate, _BINS_PER_ROW)

    def _in_next_slots(self, plan: FeedPlan) -> FeedPlan:
        """Go through the slots in a random order, a few at a time, and then in a new order."""
        if not (n_slots := self._session.info.n_slots):
            return plan
        if not self._slot_orders:
            order = self._rng.permutation(n_slots)
            self._slot_orders = [np.roll(order, -k) for k in range(0, n_slots, _SLOTS_IN_A_FEED)]
        slots = self._slot_orders.pop()
        return plan._replace(lines=[x._replace(slots=slots[x.slots]) for x in plan.lines])

    def _plan(self, load: float) -> FeedPlan:
        info, rng = self._session.info, self._rng
        plan = plain_plan(info, self._played)
        if set(info.signs) in ({1}, {-1}):  # Nothing could cancel a load.
            load = 0.0
        plan = plan._replace(load=max(load, 0), relief=max(-load, 0))
        sizes, top = _SIZES[self._played % len(_SIZES)], info.top_level
        if sizes == _USUAL or top == 1:
            return plan
        low, high = np.log(np.minimum(_SMALL_LEVELS, top) if sizes == _SMALL else (2, top))
        levels = np.exp(rng.uniform(low, high, info.n_neurons))
        lines = len(plan.lines[0].lines)
        total = min(_SMALL_LEVELS[0] * 1.5, top / 2) * lines if sizes == _SMALL else None
        return plan._replace(total=total, levels=levels)
