"""Trying weights in short runs, on the chip or on its model, and reading their errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array, block_means
from calib.solve.episodes import Episode, Episodes
from calib.solve.residuals import Part, Smoother
from calib.solve.ridge import fit_ridge, instrumented
from calib.solve.trajectories import within_saturation
from calib.systems.base import System
from calib.systems.expansion import Expansion, Groups
from calib.theory.filters import derivatives, lowpass

# A trial lasts between these numbers of lags.
_TRIAL_LAGS = (16, 120)
# It also outlasts adaptation by this factor. In a shorter one, a leak can stand in for the lag that
# adaptation takes away, and the state then drifts over a longer task.
_TRIAL_ADAPTATIONS = 12
# The state at the start of a run is read over this many lags.
_START_LAGS = 1.0
# Random episodes are made this much smaller, since the edge of the range cannot be mended.
_RANDOM_SIZE = 0.85
# Weights far from the final ones tell a little less about them, so each round fades the earlier.
_FADING = 0.6
# The step of finite differences, in radii.
_DIFFERENCE = 0.05


class Trial(NamedTuple):
    """An episode, and (steps, D) at the step at which runs are read.

    Attributes
    ----------
    ideal : the represented values
    pushes : what the host adds to their rates of change
    """

    episode: Episode
    ideal: Array
    pushes: Array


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
    kick_length : the shortest time in which the host can move the state across its range
    carried : returns the part of some pushes that the chip's inputs can carry
    adaptation_tau : the neurons' typical time constant of adaptation, if they adapt
    """

    system: System
    expansion: Expansion
    smoother: Smoother
    shown: list[int]
    parts: list[Part]
    input_step: float
    kick_length: float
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

    def episodes(self, duration: float, rng: np.random.Generator) -> Episodes:
        """Return a source of episodes. A chaotic run says nothing once it has left the ideal."""
        predictable = max(1.5 * (self.system.task.horizon or np.inf), 6 * self.smoother.lag)
        duration = max(min(duration, predictable), 4 * self.dt)
        return Episodes(self.system, self.input_step, duration, self.kick_length, rng)

    def draw(self, episodes: Episodes, count: int) -> list[Trial]:
        """Return trials that fill the system's range, within what the chip's inputs can carry."""
        system = self.system
        trials: list[Trial] = []
        while len(trials) < count:
            (episode,) = episodes.take(1)
            # The mirror image of a random episode makes sure that both sides of the range are seen.
            is_plain = episode.is_rehearsal or system.task.horizon is not None
            for factor in (1,) if is_plain else (_RANDOM_SIZE, -_RANDOM_SIZE):
                inputs = np.where(np.isfinite(system.input_radii), 1, factor) * episode.inputs
                trials.append(self.trial(inputs, factor * episode.forcing, is_plain))
        return trials[:count]

    def trial(self, inputs: Array, forcing: Array, is_rehearsal: bool = False) -> Trial:
        """Return the trial for `inputs`, (steps, q), and a `forcing`, (steps, d)."""
        system, dt = self.system, self.input_step
        signals = derivatives(np.hstack([inputs, forcing]), 2, dt, False)
        pushes = np.hstack(signals) @ np.hstack(list(self.expansion.inputs[:2, 1])).T
        withheld = (pushes - self.carried(pushes))[:, : system.n_states]
        pushes[:, : system.n_states] -= withheld
        forcing = forcing - withheld * system.radii
        states = within_saturation(system, system.integrate(inputs, forcing, dt))
        episode = Episode(inputs, forcing, states, dt, is_rehearsal)
        return Trial(episode, self._values(states, inputs), self.coarse(pushes))

    def coarse(self, signals: Array) -> Array:
        """Return signals at the `input_step` as means over the steps at which runs are read."""
        return block_means(signals, round(self.dt / self.input_step))

    def _values(self, states: Array, inputs: Array) -> Array:
        values = self.system.represented_values(states, inputs)
        at_mid_step = (values + np.vstack([0 * values[:1], values[:-1]])) / 2
        return self.coarse(at_mid_step)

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

    def under_other_weights(self, chip: TrialRun, played: TrialRun, other: TrialRun) -> TrialRun:
        """Return what a run of the chip would have been with other weights, and the same noise.

        `played` and `other` are the model's runs of both. Playing it again would cost chip time,
        and its own noise would hide a small difference.
        """
        system, episode = self.system, chip.trial.episode
        change = np.repeat(other.added - played.added, round(self.dt / episode.dt), axis=0)
        change[0] += (other.start - played.start) / episode.dt
        forcing = episode.forcing.copy()
        forcing[: len(change)] += change[:, : system.n_states] * system.radii
        states = within_saturation(system, system.integrate(episode.inputs, forcing, episode.dt))
        moved = self._values(states, episode.inputs) - chip.trial.ideal
        return chip._replace(values=chip.values + moved)

    def with_residual(self, run: TrialRun, residual: ModelResidual) -> TrialRun:
        """Return a run with the errors that `residual` adds to it."""
        added = run.added.copy()
        for part, coefficients in zip(self.parts, residual.coefficients):
            terms = self.smoother.terms(run.values, run.trial.pushes, part)
            added[:, part.own] += terms @ coefficients
        return run._replace(added=added, start=run.start + residual.start)

    def model_residual(
        self, rounds: Sequence[Sequence[tuple[TrialRun, TrialRun]]]
    ) -> ModelResidual:
        """Return what explains the differences in pairs of runs, of the chip and of the model."""
        smoother = self.smoother
        pairs = [pair for of_round in rounds for pair in of_round]
        weights = np.repeat(_FADING ** np.arange(len(rounds))[::-1], list(map(len, rounds)))

        def fit(part: Part) -> Array:
            runs, instruments = [], []
            for chip, model in pairs:
                is_farther = np.abs(chip.values) > np.abs(model.values)
                farther = np.where(is_farther, chip.values, model.values)
                jacobians = self.jacobians_along(chip.trial.ideal, part)
                weighing = smoother.weighing(farther, part, jacobians)
                terms = smoother.terms(chip.values, chip.trial.pushes, part)
                added = (chip.added - model.added)[:, part.own]
                added[0] += (chip.start - model.start - start)[part.own] / self.dt
                runs.append(weighing.regression(terms, added))
                noiseless = smoother.terms(model.values, chip.trial.pushes, part)
                instruments.append(weighing.regressors(noiseless))
            runs = instrumented(runs, instruments)
            sizes = smoother.likely_sizes(part)
            is_nonlinear = np.pad(part.degrees.sum(1) > 1, (0, 2 * len(part.own)))
            copies = runs[0].terms.shape[1] // len(sizes)
            found = fit_ridge(runs, weights, sizes.repeat(copies), is_nonlinear.repeat(copies))
            return found.reshape(len(sizes), -1)

        start = np.mean([chip.start - model.start for chip, model in pairs], 0)
        return ModelResidual([fit(part) for part in self.parts], start)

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
