"""A system on a crossbar: each neuron's weights, and then the errors that they have in common."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, batches
from calib.base.errors import InputError
from calib.base.progress import track
from calib.identify.calibration import Calibration, require_solvable
from calib.model.chip import ChipModel
from calib.solve.basis import ChannelBasis
from calib.solve.crossbar.adjustment import TargetChange, WeightAdjuster
from calib.solve.crossbar.line_plan import plan_lines
from calib.solve.crossbar.placement import place
from calib.solve.crossbar.regression import Regression
from calib.solve.crossbar.residuals import Smoother, split_into_parts
from calib.solve.crossbar.stability import stray_growth
from calib.solve.crossbar.training_runs import TrainingRuns
from calib.solve.crossbar.trials import ModelResidual, Trial, TrialRun, Trials
from calib.solve.crossbar.whole_weights import whole_weights
from calib.solve.crossbar.wiring import Wiring
from calib.solve.program import simulate_program, simulation_step
from calib.solve.sampling import sample_points
from calib.solve.solution import Solution
from calib.solve.time_scale import on_time_scale_of
from calib.systems.base import System
from devices.contract import Weights, limits_of

# Neurons are solved in blocks, each of which draws on its own sample of the sources.
_BLOCK = 512
_SOURCES_PER_FAN_IN = 2
_SOURCES = (256, 512)
# The ridge grows by these factors until modes that represent nothing decay, at this share of the
# slowest receptor's own rate.
_RIDGES = (1.0, 3.0, 10.0)
_LEAST_DECAY = 0.3
# The chip settles for this many of its slowest receptor's time constants. An unstable system gets
# less, down to the second number, so that it has grown by no more than a factor of e squared.
_SETTLING_TAUS = (5.0, 2.0)
_PULSE_LAGS = 1.5
# Feedback can make a state follow faster than the receptors do, down to this share of their lag.
FASTEST_LAGS = 0.4
_USUAL_RADIUS = 0.82
_MAX_REACH = 1.3
_MODEL_TRIALS = 12
_MODEL_ROUNDS = 4
_PULSE_ROUNDS = 2
# A trial that is not like the task counts this much.
_RANDOM_WEIGHT = 0.4
# A round that fails is tried again with steps that cost so much more. One that leaves this share of
# the error is the last.
_MORE_CAUTION = 6.0
_SETTLED_SHARE = 0.9
_TRIAL_LAGS = 16
_MAX_TRIAL_LAGS = 120


def _model_for(method: str, calibration: Calibration) -> ChipModel:
    """Return the chip as a method takes it to be."""
    model = calibration.model
    if method == "nominal":
        return _by_data_sheet(model, calibration.info.nominal_taus)
    if method == "paper":
        return replace(model, tuning=replace(model.tuning, dynamics=None))
    return model


def _by_data_sheet(model: ChipModel, nominal_taus: Array) -> ChipModel:
    """Return the model with the data sheet's time constants, and the chip's usual ratio of gains.

    Each neuron keeps its overall gain, which spikes cannot tell from that of its soma.
    """
    is_alive = model.gains != 0
    logs = np.ma.log(np.abs(model.gains))
    usual = logs.mean(0)
    gains = np.exp(usual + (logs - usual).mean(1, keepdims=True)).filled(0)
    taus = np.tile(nominal_taus, (len(gains), 1))
    return replace(model, gains=is_alive * np.sign(model.gains) * gains, taus=taus, delays=0 * taus)


class CrossbarDesign:
    """A system placed on a calibrated crossbar.

    Parameters
    ----------
    method : "identified"; "nominal", for the data sheet's time constants and chip-wide gains; or
        "paper", for static tuning curves
    share : of its range of levels, over which each neuron works

    Attributes
    ----------
    wiring : the weights, with their common errors on the model taken out
    model : the chip as the method takes it to be
    costs : (neurons, 4) the figures of `whole_weights`
    stray_growth : in 1/s, of the least stable mode that represents nothing
    """

    def __init__(
        self,
        system: System,
        calibration: Calibration,
        method: str = "identified",
        split: bool | None = None,
        share: float = 1.0,
    ) -> None:
        info = calibration.info
        self.calibration = calibration
        self.limits = limits_of(info)
        self.method = method
        require_solvable(calibration)
        usable = calibration.usable
        if not usable.any():
            raise InputError(f'board "{info.board_id}" has no neuron whose receptors all work.')
        model = self.model = _model_for(method, calibration)
        self.typical_taus = np.median(model.taus[usable], 0)
        self.lag = float(np.exp(np.log(self.typical_taus).mean()))
        system = on_time_scale_of(calibration, system).for_chip(info.dt, self.lag)
        system = self.system = system.no_faster_than(FASTEST_LAGS * self.lag)
        # A task that goes to the edge of the range gets room beyond it.
        reach = float(
            np.clip(system.peak_radius(system.coarse_run.states) / _USUAL_RADIUS, 1, _MAX_REACH)
        )
        system.require_step(info.dt)
        expansion = self.expansion = system.expand(1, system.dt or 0.0)
        self.placement = place(
            system, expansion, model, usable, self.limits, self.lag, split, share, reach
        )
        self.plan = plan_lines(system, expansion, self.placement, model, info, self.lag)
        self._training = TrainingRuns(
            system, expansion, self.placement, self.plan, self.lag, info.dt, reach
        )

        step = simulation_step(self.typical_taus, system.rms_frequency, info.dt)
        groups = self.placement.layout.groups
        dimensions = self.placement.encoders.shape[1]
        self._reads = [
            np.sort(np.concatenate([groups[i] for i in read])) for read in self._training.reads
        ]
        parts = split_into_parts(self.placement, self._reads)
        span = max(self.lag, self.trial_duration / _TRIAL_LAGS)
        smoother = Smoother(step, self.lag, span, expansion.subspaces, reach)
        trials = self.trials = Trials(system, expansion, self.plan, parts, smoother)
        states = np.vstack(
            [
                np.zeros(dimensions),
                0.8 * sample_points(tuple(range(dimensions)), expansion.subspaces, 3),
            ]
        )
        for ridge in _RIDGES:
            wiring = self._solve(ridge)
            self.stray_growth = stray_growth(
                model, wiring.connections(info), self.placement, states
            )
            if self.stray_growth < -_LEAST_DECAY / self.typical_taus.max():
                break
        self._adjuster = WeightAdjuster(
            parts, self.placement, model, self.limits, trials.own_dynamics, smoother
        )
        self.model_trials = self.trials.draw(
            _MODEL_TRIALS, self.trial_duration, np.random.default_rng(0)
        )
        self.wiring = self.corrected(wiring, None, _MODEL_ROUNDS)

    @cached_property
    def model_runs(self) -> list[TrialRun]:
        """What the weights do in the model's trials."""
        return self.on_model(self.wiring, self.model_trials)

    @cached_property
    def model_error(self) -> float:
        """The NRMSE of the weights on the model that they were made for."""
        return self.trials.error(self.model_runs)

    @property
    def minor_notes(self) -> tuple[str, ...]:
        """Notes for the record, which deserve no warning."""
        return self.expansion.minor_notes

    def solution(self, wiring: Wiring | None = None) -> Solution:
        """Return the weights; with `wiring`, those that refinement made of them."""
        calibration, placement, system = self.calibration, self.placement, self.system
        n = calibration.info.n_neurons
        return Solution(
            system=system,
            method=self.method if wiring is None else "refined",
            info=calibration.info,
            ids=calibration.ids,
            readout=calibration.readout,
            calibration_id=calibration.id,
            knob_settings=calibration.knob_settings,
            lost_share=calibration.lost_share,
            weights=Weights(np.zeros((0, n)), np.zeros((n, 0))),
            wiring=(wiring or self.wiring).without_zeros(),
            input_matrices=self.plan.input_matrices,
            output_decoders=placement.output_decoders,
            feedthrough=self.expansion.feedthrough,
            state_decoders=placement.value_decoders[: system.n_states] * system.radii[:, None],
            layout=placement.layout,
            basis=ChannelBasis(1, 0.0, self.lag),
            notes=self.expansion.notes,
            uses_dynamics=self.method != "paper",
        )

    @cached_property
    def trial_duration(self) -> float:
        """Long enough to show the system's motion, and the synapses' slow errors."""
        task = self.system.task
        four_radians = min(4 / self.system.rms_frequency, task.duration)
        wanted = np.clip(four_radians, _TRIAL_LAGS * self.lag, _MAX_TRIAL_LAGS * self.lag)
        info = self.calibration.info
        fitting = (info.max_steps or np.inf) * info.dt - 1.1 * _SETTLING_TAUS[
            0
        ] * self.typical_taus.max()
        return max(min(wanted, 1.5 * (task.horizon or np.inf), fitting), 6 * self.lag)

    def _solve(self, ridge: float) -> Wiring:
        placement, receptors = self.placement, self.limits.receptors
        n = len(placement.centres)
        lines = self.plan.lines
        most = int(np.clip(_SOURCES_PER_FAN_IN * (self.limits.fan_in or n), *_SOURCES))
        rng = np.random.default_rng(0)
        blocks: dict[tuple[int, ...], list[int]] = {}
        for population, read in enumerate(self._training.reads):
            blocks.setdefault(tuple(read.tolist()), []).append(population)
        found, costs = [], []
        for heard, populations in blocks.items():
            candidates = np.flatnonzero(np.isin(placement.layout.population, heard))
            targets = np.flatnonzero(np.isin(placement.layout.population, populations))
            values = self._reads[populations[0]]
            is_heard = np.append(self.plan.to_values[values].any(0), True)[lines.channels]
            count = min(max(most, 24 * len(values)), len(candidates))
            for block in batches(targets, _BLOCK):
                sources = np.append(
                    np.sort(rng.choice(candidates, count, replace=False)),
                    n + np.flatnonzero(is_heard),
                )
                regression = Regression(self._training, placement, self.model, sources, values)
                low, high = (
                    np.repeat([getattr(r, name) for r in receptors], len(sources)).astype(float)
                    for name in ("lowest", "levels")
                )
                for neuron in track(block.tolist(), "Solving neurons"):
                    design, target = regression.problem(neuron)
                    noise = (
                        np.sqrt(ridge)
                        * regression.noise
                        * np.abs(self.model.gains[neuron, :, None])
                    )
                    columns, weights, cost = whole_weights(
                        design.reshape(len(target), -1),
                        target,
                        noise.ravel(),
                        low,
                        high,
                        self.limits.fan_in,
                    )
                    receptor, source = np.divmod(columns, len(sources))
                    found.append(
                        np.array(
                            [receptor, np.full(len(columns), neuron), sources[source], weights],
                            np.int32,
                        )
                    )
                    costs.append(cost / [*[placement.layout.scale[neuron]] * 3, 1])
        self.costs = np.array(costs)
        growth = max(float(np.linalg.eigvals(self.trials.jacobian()).real.max()), 1e-300)
        slowest = self.typical_taus.max()
        settling = float(
            np.clip(2 / growth, _SETTLING_TAUS[1] * slowest, _SETTLING_TAUS[0] * slowest)
        )
        pulse_length = min(_PULSE_LAGS * self.lag, 1.5 / self.system.rms_frequency)
        no_pulse = np.zeros(self.plan.to_values.shape[1])
        receptor, target, source, weights = np.hstack(found)
        return Wiring(receptor, target, source, weights, lines, settling, pulse_length, no_pulse)

    def on_model(
        self, wiring: Wiring, trials: list[Trial], residual: ModelResidual | None = None
    ) -> list[TrialRun]:
        """Return runs of the model; with its `residual`, their errors are those of the chip."""
        decoded = simulate_program(
            wiring,
            self.calibration.info,
            [self.model] * len(trials),
            [trial.channels for trial in trials],
            self.placement.value_decoders,
            self.trials.dt,
        )
        runs = [self.trials.read(*pair) for pair in zip(trials, decoded)]
        return (
            runs if residual is None else [self.trials.on_the_chip(run, residual) for run in runs]
        )

    def _with_pulse(self, wiring: Wiring, residual: ModelResidual | None) -> Wiring:
        """Return the wiring with the pulse that makes its runs start from zero."""
        steps = round(2 * self.lag / self.trials.dt) + 2
        dimensions, n_channels = self.plan.to_values.shape
        still = Trial(np.zeros((steps, n_channels)), np.zeros((steps, dimensions)))
        for _ in range(_PULSE_ROUNDS):
            start = self.on_model(wiring, [still], residual)[0].start
            pulse = wiring.pulse - self.trials.pulse_for(start, wiring.pulse_length)
            wiring = replace(wiring, pulse=pulse.clip(-wiring.pulse_length, wiring.pulse_length))
        return wiring

    def corrected(self, wiring: Wiring, residual: ModelResidual | None, rounds: int) -> Wiring:
        """Adjust `wiring` until its errors on the model cancel the model's `residual`, if given."""

        def goals_for(wiring: Wiring) -> list[TargetChange]:
            return [
                TargetChange(
                    values,
                    trial.ideal,
                    trial.channels,
                    -added,
                    1.0 if trial.is_rehearsal else _RANDOM_WEIGHT,
                )
                for trial, values, added, _ in self.on_model(wiring, self.model_trials, residual)
            ]

        wiring = self._with_pulse(wiring, residual)
        goals = goals_for(wiring)
        least, caution = self._adjuster.remaining_error(goals), 1.0
        for _ in range(rounds):
            tried = self._with_pulse(self._adjuster.adjusted(wiring, goals, caution), residual)
            left = goals_for(tried)
            size = self._adjuster.remaining_error(left)
            if size >= least:
                caution *= _MORE_CAUTION
                continue
            is_settled = size > _SETTLED_SHARE * least
            wiring, goals, least = tried, left, size
            if is_settled:
                break
        return wiring
