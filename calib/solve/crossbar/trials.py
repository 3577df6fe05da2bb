"""Trying a crossbar's weights in short runs, on the model or the chip, and reading their errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from calib.base.arrays import Array, block_means
from calib.solve.crossbar.line_plan import LinePlan
from calib.solve.crossbar.residuals import Observed, Part, Smoother, fit_terms
from calib.solve.crossbar.wiring import within
from calib.solve.episodes import Episodes
from calib.solve.trajectories import within_saturation
from calib.systems.base import System
from calib.systems.expansion import Expansion
from calib.theory.filters import derivatives, lowpass

# The state at the start of a run is read over this many lags.
_START_LAGS = 1.0
# Random episodes are made this much smaller, since the edge of the range cannot be mended.
_RANDOM_SIZE = 0.85


class Trial(NamedTuple):
    """What the lines carry, (steps, channels), and the ideal values that follow, (steps, D)."""

    channels: Array
    ideal: Array
    is_rehearsal: bool = False


class TrialRun(NamedTuple):
    """A trial, the values that were decoded in it, and how they missed.

    Attributes
    ----------
    added : (steps, D), what the network added to their rates of change, times a lag
    start : (D,) their value as the run began
    """

    trial: Trial
    values: Array
    added: Array
    start: Array


class ModelResidual(NamedTuple):
    """What the chip adds and the model does not: terms for each part, and a state at the start."""

    terms: list[Array]
    start: Array


class Trials:
    """Draws trials at the smoother's time step, and reads the runs that they give."""

    def __init__(
        self,
        system: System,
        expansion: Expansion,
        plan: LinePlan,
        parts: list[Part],
        smoother: Smoother,
    ) -> None:
        self._system = system
        self._expansion = expansion
        self._plan = plan
        self._parts = parts
        self._lag = smoother.lag
        self.dt = smoother.dt
        self.smoother = smoother
        self.shown = sorted(value for part in parts for value in part.own)

    def draw(self, count: int, duration: float, rng: np.random.Generator) -> list[Trial]:
        """Return trials that fill the system's range, within what the lines can carry."""
        system = self._system
        dt = system.dt or self.dt
        slowest_kick = 1.5 / np.abs(self._plan.to_values).max(initial=1 / self._lag)
        episodes = Episodes(system, dt, duration, max(slowest_kick, self._lag), rng).take(count)
        trials = []
        for episode in episodes:
            # The mirror image of a random episode makes sure that both sides of the range are seen.
            is_plain = episode.is_rehearsal or system.task.horizon is not None
            for factor in (1,) if is_plain else (_RANDOM_SIZE, -_RANDOM_SIZE):
                inputs = np.where(np.isfinite(system.input_radii), 1, factor) * episode.inputs
                trial = self.trial(inputs, factor * episode.forcing, dt, 1.0)
                trials.append(trial._replace(is_rehearsal=is_plain))
        return trials[:count]

    def trial(self, inputs: Array, forcing: Array, dt: float, limit: float) -> Trial:
        """Return the trial for signals at the step `dt`, with its channels kept within `limit`."""
        system = self._system
        signals = derivatives(np.hstack([inputs, forcing]), 2, dt, False)
        wanted = sum(x @ matrix.T for x, matrix in zip(signals, self._expansion.inputs[:, 1]))
        channels = within(sum(x @ m.T for x, m in zip(signals, self._plan.input_matrices)), limit)
        withheld = (wanted - channels @ self._plan.to_values.T)[:, : system.n_states] * system.radii
        states = within_saturation(system, system.integrate(inputs, forcing - withheld, dt))
        ideal = system.represented_values(states, inputs)
        ideal = (ideal + np.vstack([0 * ideal[:1], ideal[:-1]])) / 2  # At the middle of each step.
        block = round(self.dt / dt)
        return Trial(block_means(channels, block), block_means(ideal, block))

    def error(self, runs: list[TrialRun]) -> float:
        """Return the NRMSE of the values that the runs decode."""
        system = self._system
        smoothing = max(system.task.smoothing, 0.5 / system.rms_frequency)

        def energy(values: Array) -> float:
            return float(np.square(lowpass(values[:, self.shown], smoothing, self.dt)).sum())

        missed = sum(energy(run.values - run.trial.ideal) for run in runs)
        return float(np.sqrt(missed / (sum(energy(run.trial.ideal) for run in runs) + 1e-300)))

    def own_dynamics(self, values: Array) -> Array:
        """Return the rates of change that the system gives `values`, (points, D), by itself."""
        return self._expansion.derivatives(values)[:, 1]

    def _host(self, trial: Trial) -> Array:
        return trial.channels @ self._plan.to_values.T

    def read(self, trial: Trial, values: Array) -> TrialRun:
        """Return what the decoded `values` of a trial show. What a gate hides is taken as ideal."""
        values = np.where(np.isin(np.arange(values.shape[1]), self.shown), values, trial.ideal)
        host = self._host(trial)
        added = self.smoother.added(self._expansion, values, host, self._system.dt or 0)
        early = slice(max(round(_START_LAGS * self._lag / self.dt), 2))
        accounted = self.own_dynamics(self.smoother.calmed(values)[early]) + host[early]
        start = (values[early] - self.dt * (np.cumsum(accounted, 0) - accounted / 2)).mean(0)
        return TrialRun(trial, values, added, start)

    def on_the_chip(self, run: TrialRun, residual: ModelResidual) -> TrialRun:
        """Return a run of the model with the errors that the chip would have had in it."""
        added = run.added.copy()
        for part, terms in zip(self._parts, residual.terms):
            added[:, part.own] += (
                self.smoother.terms(run.values, self._host(run.trial), part) @ terms
            )
        return run._replace(added=added, start=run.start + residual.start)

    def model_residual(self, pairs: list[tuple[TrialRun, TrialRun]]) -> ModelResidual:
        """Return what explains the differences in pairs of runs, of the chip and of the model."""

        def observed(part: Part, chip: TrialRun, model: TrialRun) -> Observed:
            farther = np.where(
                np.abs(chip.values) > np.abs(model.values), chip.values, model.values
            )
            to_rows = self.smoother.matrix(farther, part)
            terms = self.smoother.terms(chip.values, self._host(chip.trial), part)
            return Observed(to_rows @ terms, to_rows @ (chip.added - model.added)[:, part.own])

        terms = [fit_terms([observed(part, *pair) for pair in pairs]) for part in self._parts]
        return ModelResidual(terms, np.mean([chip.start - model.start for chip, model in pairs], 0))

    def jacobian(self, runs: Sequence[TrialRun] = ()) -> Array:
        """Return (D, D): the system's at x = 0, and the linear part of what `runs` add to it."""
        offsets = 0.05 * np.eye(len(self._plan.to_values))
        jacobian = (self.own_dynamics(offsets) - self.own_dynamics(-offsets)).T / 0.1
        for part in self._parts if runs else ():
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
                jacobian[np.ix_(own, own)] += np.linalg.lstsq(values, added, 1e-2)[0].T / self._lag
        return jacobian

    def pulse_for(self, start: Array, length: float) -> Array:
        """Return each channel's area, for a pulse of this length that leaves the state `start`."""
        eighth = expm(self.jacobian() * length / 8)
        shape = np.sin(np.pi * np.arange(1, 8) / 8) ** 2 / 4
        reached = sum(share * np.linalg.matrix_power(eighth, k) for k, share in enumerate(shape, 1))
        reached = (reached @ self._plan.to_values)[self.shown]
        # A state that forgets the pulse within its length has also forgotten how it began.
        caution = 0.1 * np.diag(np.square(self._plan.to_values).sum(0))
        return np.linalg.solve(reached.T @ reached + caution, reached.T @ start[self.shown]) * 1.1
