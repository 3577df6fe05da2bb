"""A system on a crossbar: its populations, its input lines, and each neuron's weights."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, batches, thinning
from calib.base.errors import InputError
from calib.base.progress import track
from calib.base.threads import map_in_threads
from calib.model.calibration import Calibration, require_solvable
from calib.model.knob_settings import advice_on_knobs
from calib.solve.baselines import assumed_model
from calib.solve.basis import ChannelBasis
from calib.solve.crossbar.line_plan import plan_lines
from calib.solve.crossbar.net_lags import net_lags, with_enough_lag
from calib.solve.crossbar.neuron_weights import NeuronSolver, NeuronWeights
from calib.solve.crossbar.placement import place
from calib.solve.crossbar.readout_limits import within_readout
from calib.solve.crossbar.regression import Regression
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.crossbar.training_runs import TrainingRuns
from calib.solve.crossbar.wiring import Wiring
from calib.solve.solution import origin_of
from calib.solve.time_scale import on_time_scale_of
from calib.systems.base import System
from devices.data_sheets import limits_of

# Neurons are solved in blocks, each of which draws on its own sample of the sources.
_BLOCK = 512
_SOURCES_PER_FAN_IN = 2
_SOURCES = (256, 512)
# The chip settles for this many of its slowest receptor's time constants. An unstable system gets
# less, down to the second number, so that it has grown by no more than a factor of e squared.
_SETTLING_TAUS = (5.0, 2.0)
# Nonlinear synapses are linearised where the weights put them, and solved again, this many times:
# as a rule, and for a rough network.
_LINEARISATIONS = (3, 1)
_PULSE_LAGS = 1.5
# Limits on the spikes of a run leave room for the task, and for a trial of this many lags.
_TRIAL_LAGS = 40
# Feedback can make a state follow faster than the receptors do, down to this share of their lag.
FASTEST_LAGS = 0.4
_LEAST_LAG_SHARE = 0.3
_USUAL_RADIUS = 0.82
_MAX_REACH = 1.3


class CrossbarDesign:
    """A system placed on a calibrated crossbar.

    Parameters
    ----------
    method : "identified"; "nominal", for the data sheet's time constants and chip-wide gains; or
        "paper", for static tuning curves
    sample : solve only so many neurons, for their `costs`; the wiring is then of no use
    is_rough : spend less time on nonlinear synapses, for a network that need not be exact

    Attributes
    ----------
    model : the chip as the method takes it to be
    lag_share : of the synapses' lag, that adaptation leaves
    reach : the radius out to which neurons represent the values
    reads : for each population, the values that its sources hold
    costs : (neurons, 4) those of `NeuronWeights`, with currents in units of each neuron's swing
    loaded_model : linear synapses that act as the model's do under the load of the weights
    """

    def __init__(
        self,
        system: System,
        calibration: Calibration,
        method: str,
        split: bool | None,
        sample: int | None = None,
        is_rough: bool = False,
    ) -> None:
        info = calibration.info
        self.calibration = calibration
        self.limits = limits_of(info)
        self.method = method
        require_solvable(calibration)
        usable = calibration.usable
        if not usable.any():
            raise InputError(
                f'board "{info.board_id}" has no neuron whose receptors all work.'
                + advice_on_knobs(calibration.knob_settings)
            )
        model = self.model = assumed_model(method, calibration)
        self.typical_taus = model.typical_taus(usable)
        lag = self.lag = float(np.exp(np.log(self.typical_taus).mean()))
        self.basis = ChannelBasis(1, 0.0, lag)
        system = on_time_scale_of(calibration, system).for_chip(info.dt, lag)
        system = self.system = system.no_faster_than(FASTEST_LAGS * lag)
        # A task that goes to the edge of the range gets room beyond it.
        peak = system.peak_radius(system.coarse_run.states)
        reach = self.reach = float(np.clip(peak / _USUAL_RADIUS, 1, _MAX_REACH))
        system.require_step(info.dt)
        run_time = (
            max(system.task.duration, _TRIAL_LAGS * lag)
            + _SETTLING_TAUS[0] * self.typical_taus.max()
        )
        usable = within_readout(with_enough_lag(usable, model, lag), model, info, run_time)
        self.lag_share = 1.0
        if model.tuning.adaptation is not None:
            self.lag_share = float(
                np.clip(net_lags(model)[usable].mean() / lag, _LEAST_LAG_SHARE, 1)
            )
        expansion = self.expansion = system.expand(1, system.dt or 0.0)
        placement = self.placement = place(
            system, expansion, model, usable, self.limits, lag, split, reach
        )
        self.plan = plan_lines(system, expansion, placement, model, info, lag, run_time)
        self._training = TrainingRuns(system, expansion, placement, self.plan, lag, model, reach)
        groups = placement.layout.groups
        self.reads = [
            np.sort(np.concatenate([groups[i] for i in read])) for read in self._training.reads
        ]
        neurons, solved = self._solve_neurons(sample, _LINEARISATIONS[is_rough])
        self._connections = np.hstack([own.connections for own in solved])
        self.costs = np.array([own.costs for own in solved])
        self.costs[:, :3] /= placement.layout.scale[neurons, None]
        gains, taus = model.gains.copy(), model.taus.copy()
        gains[neurons], taus[neurons] = [x.gains for x in solved], [x.taus for x in solved]
        self.loaded_model = replace(model, gains=gains, taus=taus, nonlinearity=None)

    def _solve_neurons(self, sample: int | None, passes: int) -> tuple[Array, list[NeuronWeights]]:
        placement, lines = self.placement, self.plan.lines
        n = len(placement.centres)
        most = int(np.clip(_SOURCES_PER_FAN_IN * (self.limits.most_connections or n), *_SOURCES))
        rng = np.random.default_rng(0)
        listeners: dict[tuple[int, ...], list[int]] = {}
        for population, read in enumerate(self._training.reads):
            listeners.setdefault(tuple(read.tolist()), []).append(population)
        blocks = []
        for heard, populations in listeners.items():
            candidates = np.flatnonzero(np.isin(placement.layout.population, heard))
            targets = np.flatnonzero(np.isin(placement.layout.population, populations))
            targets = targets[thinning(len(targets), sample + 1)] if sample else targets
            values = self.reads[populations[0]]
            is_heard = np.append(self.plan.to_values[values].any(0), True)[lines.channels]
            count = min(max(most, 24 * len(values)), len(candidates))
            for block in batches(targets, _BLOCK):
                neurons = np.sort(rng.choice(candidates, count, replace=False))
                blocks.append((block, np.append(neurons, n + np.flatnonzero(is_heard)), values))
        used, turns = placement.layout.used, np.zeros(n, int)
        turns[used] = np.random.default_rng(0).permutation(used.sum())
        solved = []
        for block, sources, values in track(blocks, "Solving neurons", 0.2):
            regression = Regression(self._training, placement, self.model, sources, len(values))
            solver = NeuronSolver(regression, sources, self.model, self.limits, turns, passes)
            solved += map_in_threads(solver.solve, block.tolist())
        return np.concatenate([block for block, _, _ in blocks]), solved

    def wiring(self, jacobian: Array) -> Wiring:
        """Return the regressions' weights, for a system with this Jacobian at x = 0."""
        growth = max(float(np.linalg.eigvals(jacobian).real.max()), 1e-300)
        longest, shortest = (taus * self.typical_taus.max() for taus in _SETTLING_TAUS)
        receptors, targets, sources, weights, slots = self._connections
        return Wiring(
            receptors,
            targets,
            sources,
            weights,
            self.plan.lines,
            settling_time=float(np.clip(2 / growth, shortest, longest)),
            pulse_length=min(_PULSE_LAGS * self.lag, 1.5 / self.system.rms_frequency),
            pulse=np.zeros(self.plan.to_values.shape[1]),
            slots=slots if self.limits.n_slots else None,
        )

    def solution(self, wiring: Wiring) -> CrossbarSolution:
        """Return `wiring`, with all that is needed to run it."""
        calibration, placement, system = self.calibration, self.placement, self.system
        return CrossbarSolution(
            system=system,
            method=self.method,
            **origin_of(calibration),
            model_was_checked=calibration.network_check is not None,
            wiring=wiring,
            input_matrices=self.plan.input_matrices,
            output_decoders=placement.output_decoders,
            feedthrough=self.expansion.feedthrough,
            state_decoders=placement.value_decoders[: system.n_states] * system.radii[:, None],
            layout=placement.layout,
            basis=self.basis,
            notes=self.expansion.notes,
        )
