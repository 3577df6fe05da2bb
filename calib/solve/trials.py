"""Trying weights in short runs, on the chip or on its model, and reading their errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means, ceil_divide
from calib.solve.ideal_runs import draw_runs, within_saturation
from calib.solve.residuals import Part, Smoother
from calib.systems.base import System
from calib.systems.expansion import Expansion, Groups
from calib.systems.signals import Signal, varied
from calib.theory.filters import derivatives, lowpass

# A trial lasts between these numbers of lags.
_TRIAL_LAGS = (16, 120)
# It also outlasts adaptation by this factor. In a shorter one, a leak can stand in for the lag that
# adaptation takes away, and the state then drifts over a longer task.
_TRIAL_ADAPTATIONS = 12
# The state at the start of a run is read over this many lags.
_START_LAGS = 1.0
# One trial in so many is a stretch of inputs like the task's.
_TASK_EVERY = 2
# Steps of this share of the task leave no large part of it out, however few they are.
_GOLDEN_SHARE = (5**0.5 - 1) / 2
# The others fill this share of the range, since its edge cannot be mended.
_REACH = 0.85
# A trial ends where the state passes this many radii, which neurons cannot follow.
_EDGE = 1.1
# No trial is read in fewer steps than this.
_LEAST_STEPS = 8
# The step of finite differences, in radii.
_DIFFERENCE = 0.05


class Trial(NamedTuple):
    """A short run from rest. The first three are at the step of the host's signals.

    Attributes
    ----------
    inputs, forcing : (steps, q), and (steps, d) on dx/dt
    states : (steps, d), the ideal ones
    ideal, input_forcing : (steps, D) at the step at which runs are read: the represented values,
        and what the host adds to their rates of change
    """

    inputs: Array
    forcing: Array
    states: Array
    ideal: Array
    input_forcing: Array

    @property
    def signals(self) -> Array:
        """(steps, q + d) all that the host sends: the inputs, then the forcing."""
        return np.hstack([self.inputs, self.forcing])


class TrialRun(NamedTuple):
    """A trial, the values that were decoded in it, and how they missed.

    Attributes
    ----------
    added : (steps, D) what the network added to their rates of change, in 1/s
    start : (D,) their value as the run began
    """

    trial: Trial
    values: Array
    added: Array
    start: Array


class ModelResidual(NamedTuple):
    """What the chip adds and the model does not.

    Attributes
    ----------
    coefficients : for each part (terms, own values), of `Smoother.terms`
    start : (D,) a state at the start
    """

    coefficients: list[Array]
    start: Array


def _usual_duration(system: System, lag: float) -> float:
    """Return a time that is long enough to show the system's motion, and slow errors."""
    four_radians = min(4 / system.rms_frequency, system.task.duration)
    return float(np.clip(four_radians / lag, *_TRIAL_LAGS) * lag)


def _at(times: Array, knots: Array, signals: Array) -> Array:
    """Return `signals`, (knots, columns), joined by lines."""
    columns = [np.interp(times, knots, column) for column in signals.T]
    return np.array(columns).reshape(-1, len(times)).T


def trial_smoother(
    system: System, subspaces: Groups, lag: float, dt: float, reach: float
) -> Smoother:
    """Return the smoother for trials that are read at the step `dt`."""
    return Smoother(dt, lag, _usual_duration(system, lag) / _TRIAL_LAGS[0], subspaces, reach)


@dataclass(frozen=True, eq=False)
class Trials:
    """Makes trials for a system, and reads the runs that they give.

    Attributes
    ----------
    shown : the values that are read. The others are taken to be ideal.
    parts : of those values, whose dynamics can be corrected
    input_step : at which the host's signals are drawn, in seconds
    carried : returns the part of an input forcing that the chip's inputs can carry
    adaptation_tau : the neurons' typical time constant of adaptation, if they adapt
    """

    system: System
    expansion: Expansion
    smoother: Smoother
    shown: list[int]
    parts: list[Part]
    input_step: float
    carried: Callable[[Array], Array] = np.asarray
    adaptation_tau: float = 0.0

    @property
    def duration(self) -> float:
        """The least time for a trial, in seconds."""
        adapted = min(_TRIAL_ADAPTATIONS * self.adaptation_tau, self.system.task.duration)
        return max(_usual_duration(self.system, self.smoother.lag), adapted)

    @property
    def dt(self) -> float:
        """The step at which runs are read, in seconds."""
        return self.smoother.dt

    def steps(self, duration: float) -> int:
        """Return a trial's input steps. A chaotic run says nothing once it has left the ideal."""
        predictable = max(1.5 * (self.system.task.horizon or np.inf), 6 * self.smoother.lag)
        return round(max(min(duration, predictable), _LEAST_STEPS * self.dt) / self.input_step)

    def draw(self, count: int, steps: int, rng: np.random.Generator) -> list[Trial]:
        """Return trials that fill the system's range, whether or not its own inputs do."""
        system, times = self.system, (np.arange(steps) + 0.5) * self.input_step
        if not system.has_state_derivative:  # Only its inputs can steer it.
            return [self._like_task(number, steps, rng) for number in range(count)]
        runs = draw_runs(system, count, self.smoother.lag, rng, _REACH, times[-1])
        knots = runs.dt * np.arange(len(runs.inputs))
        return [
            self._like_task(number // _TASK_EVERY, steps, rng)
            if number % _TASK_EVERY == 0 and system.task.horizon is None
            else self.trial(
                _at(times, knots, runs.inputs[:, number]),
                _at(times, knots + runs.dt / 2, runs.forcing[:, number]),
            )
            for number in range(count)
        ]

    def _like_task(self, number: int, steps: int, rng: np.random.Generator) -> Trial:
        """Successive numbers spread over the task, with a kick to where the state then is."""
        system, dt = self.system, self.input_step
        inputs = system.task.surrogate(dt, rng)
        forcing = varied(rng) * system.initial_forcing(len(inputs), dt)
        stretch = int(number * _GOLDEN_SHARE % 1 * ceil_divide(len(inputs), steps))
        start = min(stretch * steps, max(len(inputs) - steps, 0))
        if not start:
            return self.trial(inputs[:steps], forcing[:steps])
        length = max(min(1.5 * self.smoother.lag, 1.5 / system.rms_frequency), 4 * dt)
        kick, end = Signal("kick", 1, 1 / length).sample(steps, dt, rng), start + round(length / dt)
        # The kick adds only what the inputs do not bring by themselves meanwhile.
        state = within_saturation(system, system.integrate(inputs[:end], forcing[:end], dt)[-1])
        brought = system.integrate(inputs[start:end], 0 * forcing[start:end], dt)[-1]
        return self.trial(inputs[start:][:steps], np.outer(kick, state - brought))

    def trial(self, inputs: Array, forcing: Array) -> Trial:
        """Return the trial for these signals, within what the chip's inputs can carry."""
        system, dt = self.system, self.input_step
        signals = derivatives(np.hstack([inputs, forcing]), 2, dt, False)
        added = np.hstack(signals) @ np.hstack(list(self.expansion.inputs[:2, 1])).T
        withheld = (added - self.carried(added))[:, : system.n_states]
        added[:, : system.n_states] -= withheld
        forcing = forcing - withheld * system.radii
        states = within_saturation(system, system.integrate(inputs, forcing, dt))
        outside = np.flatnonzero(np.abs(states / system.radii).max(1) > _EDGE)
        kept = slice(max(outside.min(initial=len(states)), self.steps(0)))
        values = system.represented_values(states[kept], inputs[kept])
        at_mid_step = (values + np.vstack([0 * values[:1], values[:-1]])) / 2
        return Trial(
            inputs[kept], forcing[kept], states[kept], *map(self.coarse, (at_mid_step, added[kept]))
        )

    def coarse(self, signals: Array) -> Array:
        """Return signals at the `input_step` as means over the steps at which runs are read."""
        return block_means(signals, round(self.dt / self.input_step))

    def own_dynamics(self, values: Array) -> Array:
        """Return the rates of change that the system gives `values`, (points, D), by itself."""
        return self.expansion.derivatives(values)[:, 1]

    def read(self, trial: Trial, values: Array) -> TrialRun:
        """Return what the decoded `values` of a trial show."""
        values = np.where(np.isin(np.arange(values.shape[1]), self.shown), values, trial.ideal)
        errors = values - trial.ideal
        slopes = np.gradient(errors, self.dt, axis=0)
        # A system with its own step is stated in forward differences.
        calm = self.smoother.calmed(errors - (self.system.dt or 0) / 2 * slopes)
        explained = self.own_dynamics(trial.ideal + calm) - self.own_dynamics(trial.ideal)
        early = slice(max(round(_START_LAGS * self.smoother.lag / self.dt), 2))
        built_up = errors - self.dt * (np.cumsum(explained, 0) - explained / 2)
        start = built_up[early].mean(0)
        # From there on, the sum of `added` is what has built up, without one step's spike noise.
        added = np.gradient(np.vstack([start, start, built_up]), self.dt, axis=0)[1:]
        added[1] += added[0]
        return TrialRun(trial, values, added[1:], start)

    def error(self, runs: Sequence[TrialRun]) -> float:
        """Return the NRMSE of the values that the runs decode."""
        # The lowpass keeps spike noise from hiding errors of the dynamics.
        smoothing = max(self.system.task.smoothing, 0.5 / self.system.rms_frequency)

        def energy(values: Array) -> float:
            return float(np.square(lowpass(values[:, self.shown], smoothing, self.dt)).sum())

        missed = sum(energy(run.values - run.trial.ideal) for run in runs)
        return float(np.sqrt(missed / (sum(energy(run.trial.ideal) for run in runs) + 1e-300)))

    def with_residual(self, run: TrialRun, residual: ModelResidual) -> TrialRun:
        """Return a run with the errors that `residual` adds to it."""
        added = run.added.copy()
        for part, coefficients in zip(self.parts, residual.coefficients):
            terms = self.smoother.terms(run.values, run.trial.input_forcing, part)
            added[:, part.own] += terms @ coefficients
        return run._replace(added=added, start=run.start + residual.start)

    def _jacobians(self, points: Array, own: list[int]) -> Array:
        """Return (points, own, own), the system's."""
        offsets = _DIFFERENCE * np.eye(points.shape[1])[own]
        moved = points[:, None] + np.array([offsets, -offsets])[:, None]
        above, below = self.own_dynamics(moved.reshape(-1, points.shape[1])).reshape(moved.shape)
        return (above - below)[..., own].mT / (2 * _DIFFERENCE)

    @cached_property
    def jacobian(self) -> Array:
        """(D, D) the system's, at x = 0."""
        size = self.expansion.inputs.shape[2]
        return self._jacobians(np.zeros((1, size)), list(range(size)))[0]

    def jacobians_along(self, values: Array, part: Part) -> Array:
        """Return (steps, own, own), a part's Jacobians along `values`.

        In a network of several parts, or a large one, that at x = 0 stands for all: (1, own, own).
        """
        if len(self.parts) == 1 and part.is_joint:
            return self._jacobians(values, part.own)
        return self.jacobian[np.ix_(part.own, part.own)][None]

    def jacobian_in(self, runs: Sequence[TrialRun]) -> Array:
        """Return (D, D): the `jacobian`, and the linear part of what `runs` add to it."""
        jacobian = self.jacobian.copy()
        for part in self.parts:
            rows = np.vstack(
                [
                    self.smoother.matrix(r.values, part)
                    @ np.hstack([r.values[:, part.own], r.added[:, part.own]])
                    for r in runs
                ]
            )
            if len(rows) > 2 * len(part.own):
                values, added = np.hsplit(rows - rows.mean(0), 2)
                own = np.array(part.own)
                jacobian[np.ix_(own, own)] += np.linalg.lstsq(values, added, 1e-2)[0].T
        return jacobian
