"""Changing a network's dynamics by a little, with few steps of few weights.

Solving again would draw all rounding errors anew. A step of one weight instead changes the rates
of change by a small, known function of time. So steps are picked greedily, by matching pursuit,
until they add up to the change that is wanted. That is then met far more finely than any one neuron
could meet it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, batches, block_means
from calib.base.jit import compiled
from calib.model.chip import ChipModel
from calib.solve.crossbar.moves import MoveSampler
from calib.solve.crossbar.placement import Placement
from calib.solve.crossbar.step_effects import Activity, StepEffects
from calib.solve.crossbar.wiring import Wiring
from calib.solve.residuals import Part
from calib.solve.trials import Trial, Trials
from calib.theory.filters import lowpass_each
from devices.data_sheets import CrossbarLimits

# Neurons share a change in batches of this many.
_BATCH = 256
# Runs are followed in steps of about this many of the smoother's spans, and effects are told by so
# many shapes.
_STEP_SPANS = 0.2
_SHAPES = 40
# What a neuron's own share of the change costs, which spreads the change over all of them.
_OWN_COST = 0.5
# What any step costs, beside a usual effect. It may do harm where the runs have not been.
_STEP_COST = 0.03
_MAX_STEPS_PER_NEURON = 20


class TargetChange(NamedTuple):
    """What should be added to the rates of change in one run.

    Attributes
    ----------
    values : (steps, D) as they were decoded in the run
    channels : (steps, m) that the lines carried
    added : (steps, D) the wanted change of dx/dt, times a lag
    """

    values: Array
    channels: Array
    added: Array


@compiled
def _matching_pursuit(
    wanted: Array, effects: Array, owners: Array, costs: Array, room: Array, most: int
) -> Array:
    """Return each move's steps, within `room`, (2, moves). They are taken out of `wanted`."""
    steps = np.zeros(len(owners), np.int32)
    own_sizes = (1 + _OWN_COST) * (effects**2).sum(1)
    pulls = effects @ wanted
    for _ in range(most):
        best, best_gain, best_sign = -1, 0.0, 0
        for k in range(len(owners)):
            sign = 1 if pulls[k] > 0 else -1
            gain = 2 * abs(pulls[k]) - own_sizes[k] - costs[k] * (2 * sign * steps[k] + 1)
            if gain > best_gain and room[0, k] <= steps[k] + sign <= room[1, k]:
                best, best_gain, best_sign = k, gain, sign
        if best < 0:
            break
        steps[best] += best_sign
        for row in range(len(wanted)):
            wanted[row] -= best_sign * effects[best, row]
        overlaps = effects @ effects[best]
        for k in range(len(owners)):
            pulls[k] -= best_sign * overlaps[k] * (1 + _OWN_COST * (owners[k] == owners[best]))
    return steps


class WeightAdjuster:
    """Steps the weights of a network, part by part. Its goals are for the trials `tried`."""

    def __init__(
        self,
        trials: Trials,
        tried: Sequence[Trial],
        placement: Placement,
        model: ChipModel,
        limits: CrossbarLimits,
        lag_share: float,
    ) -> None:
        smoother = trials.smoother
        self._parts = trials.parts
        self._placement = placement
        self._model = model
        self._lag_share = lag_share
        self._jacobians_along = trials.jacobians_along
        self._lag = smoother.lag
        self._block = max(int(_STEP_SPANS * smoother.span / smoother.dt), 1)
        self._smoother = replace(smoother, dt=self._block * smoother.dt)
        self._rng = np.random.default_rng(0)
        self._moves = MoveSampler(model, limits, self._rng)

        ideals = [block_means(trial.ideal, self._block) for trial in tried]
        self._edges = np.cumsum([0, *map(len, ideals)])
        self._weighings = {
            part: [
                self._smoother.weighing(x, part, trials.jacobians_along(x, part)).single()
                for x in ideals
            ]
            for part in self._parts
        }

    def _coarse(self, goals: Sequence[TargetChange]) -> list[TargetChange]:
        return [TargetChange(*(block_means(x, self._block) for x in goal)) for goal in goals]

    def _rows(self, part: Part, errors: Array) -> Array:
        """Turn errors, (own, k, steps of all runs), into rows, (k, rows)."""
        of_runs = zip(self._weighings[part], np.split(errors, self._edges[1:-1], 2))
        rows = np.hstack([weighing.rows(x) for weighing, x in of_runs])
        return rows / max(rows.shape[1], 1) ** 0.5

    def remaining_error(self, goals: Sequence[TargetChange]) -> float:
        """Return the size of the weighted errors in dx/dt that are left to cancel."""
        coarse = self._coarse(goals)
        rows = [self._rows(part, _wanted(part, coarse))[0] for part in self._parts]
        return float(np.sqrt(sum(own @ own for own in rows)))

    def adjusted(self, wiring: Wiring, goals: Sequence[TargetChange]) -> Wiring:
        """Return the wiring that comes nearest to the `goals`."""
        placement, dt = self._placement, self._smoother.dt
        goals = self._coarse(goals)
        everyone = np.arange(len(placement.centres))
        taus = self._model.typical_taus(placement.layout.used)
        filtered, slopes = [], []
        for goal in goals:
            currents = placement.centres + goal.values @ placement.encoders.T
            rates = np.hstack(
                [
                    placement.rates_along(currents, dt, everyone),
                    wiring.lines.rates_for(goal.channels),
                ]
            )
            moved = [
                lowpass_each(rates - rates[0], np.full(rates.shape[1], tau), dt) for tau in taus
            ]
            effective = [placement.in_loop(signal, self._lag_share, dt) for signal in moved]
            at_rest = rates[0] / self._lag_share
            filtered.append((at_rest + np.array(effective)).astype(np.float32).transpose(0, 2, 1))
            slopes.append(placement.slopes_at(currents).astype(np.float32))
        activity = Activity(
            np.ascontiguousarray(np.concatenate(filtered, 2)),
            np.vstack(slopes).T.copy(),
            self._edges,
            self._lag / dt,
        )
        wiring = replace(wiring, weights=wiring.weights.copy(), sources=wiring.sources.copy())
        by_target = np.argsort(wiring.targets, kind="stable")
        incoming = np.split(by_target, np.searchsorted(wiring.targets[by_target], everyone[1:]))
        for part in self._parts:
            self._adjust_part(part, wiring, incoming, goals, activity)
        return wiring

    def _adjust_part(
        self,
        part: Part,
        wiring: Wiring,
        incoming: list[Array],
        goals: list[TargetChange],
        activity: Activity,
    ) -> None:
        """Step the weights of one part's neurons, in place."""
        (left,) = self._rows(part, _wanted(part, goals))
        if not len(left):
            return
        neurons = self._placement.holding(part.own)
        effects = StepEffects(
            wiring,
            self._model,
            activity,
            neurons,
            self._placement.value_decoders[part.own],
            self._lag * self._jacobians_along(np.vstack([goal.values for goal in goals]), part),
            partial(self._rows, part),
        )
        waiting = len(neurons)
        for batch in batches(self._rng.permutation(neurons), _BATCH):
            share, waiting = len(batch) / waiting, waiting - len(batch)
            moves = self._moves.draw(wiring, [incoming[i] for i in batch], activity.filtered[0])
            if not len(moves.connections):
                continue
            shapes, mixes, powers = effects.of(moves, _SHAPES * min(len(part.own), 3), self._rng)
            targets = wiring.targets[moves.connections]
            usual = (np.bincount(targets, powers) / np.bincount(targets).clip(1))[targets]
            costs = powers - np.square(mixes).sum(1) + _STEP_COST * (usual + usual.mean()) / 2
            wanted = (share * left @ shapes).astype(np.float32)
            unmet, most = wanted.copy(), _MAX_STEPS_PER_NEURON * len(batch)
            steps = _matching_pursuit(unmet, mixes, targets, costs, moves.room, most)
            self._moves.carry_out(wiring, moves, steps)
            left -= shapes @ (wanted - unmet)


def _wanted(part: Part, goals: list[TargetChange]) -> Array:
    """Return (own, 1, steps of all runs), what should be added to a part's rates of change."""
    added = np.vstack([goal.added[:, part.own] for goal in goals])
    return added.T[:, None].astype(np.float32)
