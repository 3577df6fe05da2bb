"""A system on a crossbar: each neuron's weights, and then the errors that they have in common."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.base.arrays import Array, batches
from calib.base.errors import InputError
from calib.base.progress import track
from calib.identify.calibration import Calibration
from calib.identify.crossbar.neurons import Neurons
from calib.solve.basis import ChannelBasis
from calib.solve.crossbar.line_plan import plan_lines
from calib.solve.crossbar.nudges import Nudger, Wish
from calib.solve.crossbar.placement import place
from calib.solve.crossbar.regression import Regression
from calib.solve.crossbar.residuals import Smoother, split_into_parts
from calib.solve.crossbar.samples import Samples
from calib.solve.crossbar.trials import Run, Trial, Trials, Unseen
from calib.solve.crossbar.twin import Twin, twin_step
from calib.solve.crossbar.whole_weights import whole_weights
from calib.solve.crossbar.wiring import Wiring
from calib.solve.factorized.base_design import require_solvable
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
_TWIN_TRIALS = 12
_TWIN_ROUNDS = 4
_PULSE_ROUNDS = 2
# A trial that is not like the task counts this much.
_RANDOM_WEIGHT = 0.4
# A round that fails is tried again with steps that cost so much more. One that leaves this share of
# the error is the last.
_MORE_CAUTION = 6.0
_SETTLED_SHARE = 0.9
_TRIAL_LAGS = 16
_MAX_TRIAL_LAGS = 120


def data_sheet_neurons(neurons: Neurons, nominal_taus: Array) -> Neurons:
    """Return neurons with the data sheet's time constants, and the chip's usual ratio of gains.

    Each keeps its overall gain, which spikes cannot tell from that of its soma.
    """
    is_alive = neurons.gains != 0
    logs = np.ma.log(np.abs(neurons.gains))
    usual = logs.mean(0)
    gains = np.exp(usual + (logs - usual).mean(1, keepdims=True)).filled(0)
    taus = np.tile(nominal_taus, (len(gains), 1))
    return replace(
        neurons, gains=is_alive * np.sign(neurons.gains) * gains, taus=taus, delays=0 * taus
    )


class CrossbarDesign:
    """A system placed on a calibrated crossbar.

    Parameters
    ----------
    method : "identified"; "nominal", for the data sheet's time constants and chip-wide gains; or
        "paper", for static tuning curves
    share : of its range of levels, over which each neuron works

    Attributes
    ----------
    wiring : the weights, with their common errors on the twin taken out
    measured, neurons : as they were calibrated, and as the method takes them to be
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
        nominal = method == "nominal"
        tuning = require_solvable(calibration)
        assert tuning.dynamics is not None
        dynamics = replace(tuning.dynamics, weights=tuning.dynamics.weights * (method != "paper"))
        tuning = replace(tuning, dynamics=dynamics)
        usable = calibration.usable
        if not usable.any():
            raise InputError(f'board "{info.board_id}" has no neuron whose receptors all work.')
        self.measured = Neurons.of(calibration)
        neurons = self.neurons = (
            data_sheet_neurons(self.measured, self.limits.nominal_taus)
            if nominal
            else self.measured
        )
        self.typical_taus = np.median(neurons.taus[usable], 0)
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
            system, expansion, neurons, tuning, usable, self.limits, self.lag, split, share, reach
        )
        self.plan = plan_lines(system, expansion, self.placement, neurons, info, self.lag)
        self._samples = Samples(
            system, expansion, self.placement, self.plan, self.lag, info.dt, reach
        )

        step = twin_step(self.typical_taus, system.rms_frequency, info.dt)
        self.twin = Twin(neurons, dynamics, step, info.dt)
        groups = self.placement.layout.groups
        dimensions = self.placement.encoders.shape[1]
        self._reads = [
            np.sort(np.concatenate([groups[i] for i in read])) for read in self._samples.reads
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
            self.stray_growth = self.twin.stray_growth(wiring, self.placement, states)
            if self.stray_growth < -_LEAST_DECAY / self.typical_taus.max():
                break
        self._nudger = Nudger(
            parts, self.placement, neurons, self.limits, trials.own_dynamics, smoother
        )
        self.twin_trials = self.trials.draw(
            _TWIN_TRIALS, self.trial_duration, np.random.default_rng(0)
        )
        self.wiring = self.corrected(wiring, None, _TWIN_ROUNDS)

    @cached_property
    def twin_error(self) -> float:
        """The NRMSE of the weights on the twin that they were made for."""
        return self.trials.error(self.on_twin(self.wiring, self.twin_trials))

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
        for population, read in enumerate(self._samples.reads):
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
                regression = Regression(self._samples, placement, self.neurons, sources, values)
                low, high = (
                    np.repeat([getattr(r, name) for r in receptors], len(sources)).astype(float)
                    for name in ("lowest", "levels")
                )
                for neuron in track(block.tolist(), "Solving neurons"):
                    design, target = regression.problem(neuron)
                    noise = (
                        np.sqrt(ridge)
                        * regression.noise
                        * np.abs(self.neurons.gains[neuron, :, None])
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

    def on_twin(
        self, wiring: Wiring, trials: list[Trial], unseen: Unseen | None = None
    ) -> list[Run]:
        """Return runs of the twin; with `unseen`, their errors are those of the chip."""
        decoded = self.twin.run(wiring, [t.channels for t in trials], self.placement.value_decoders)
        runs = [self.trials.read(*pair) for pair in zip(trials, decoded)]
        return runs if unseen is None else [self.trials.on_the_chip(run, unseen) for run in runs]

    def _with_pulse(self, wiring: Wiring, unseen: Unseen | None) -> Wiring:
        """Return the wiring with the pulse that makes its runs start from zero."""
        steps = round(2 * self.lag / self.trials.dt) + 2
        dimensions, n_channels = self.plan.to_values.shape
        still = Trial(np.zeros((steps, n_channels)), np.zeros((steps, dimensions)))
        for _ in range(_PULSE_ROUNDS):
            start = self.on_twin(wiring, [still], unseen)[0].start
            pulse = wiring.pulse - self.trials.pulse_for(start, wiring.pulse_length)
            wiring = replace(wiring, pulse=pulse.clip(-wiring.pulse_length, wiring.pulse_length))
        return wiring

    def corrected(self, wiring: Wiring, unseen: Unseen | None, rounds: int) -> Wiring:
        """Nudge `wiring` until its errors on the twin cancel those that are `unseen` there."""

        def wishes_for(wiring: Wiring) -> list[Wish]:
            return [
                Wish(
                    values,
                    trial.ideal,
                    trial.channels,
                    -added,
                    1.0 if trial.is_rehearsal else _RANDOM_WEIGHT,
                )
                for trial, values, added, _ in self.on_twin(wiring, self.twin_trials, unseen)
            ]

        wiring = self._with_pulse(wiring, unseen)
        wishes = wishes_for(wiring)
        least, caution = self._nudger.size(wishes), 1.0
        for _ in range(rounds):
            tried = self._with_pulse(self._nudger.nudged(wiring, wishes, caution), unseen)
            left = wishes_for(tried)
            size = self._nudger.size(left)
            if size >= least:
                caution *= _MORE_CAUTION
                continue
            is_settled = size > _SETTLED_SHARE * least
            wiring, wishes, least = tried, left, size
            if is_settled:
                break
        return wiring
