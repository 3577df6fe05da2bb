"""The error that weights are likely to score, from runs of the chip's model.

Each run has spike noise, and is of another chip that the calibration could have come from.
"""

from collections.abc import Collection
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from calib.base.arrays import Array
from calib.identify.somas.operating_points import typical_top_rate
from calib.model.calibration import Calibration
from calib.model.chip import ChipModel
from calib.model.simulator import SpikeNoise
from calib.model.tuning import BURST_VARIANCE, mean_rates
from calib.solve.solution import Solution
from calib.validate.task_simulation import TaskSimulation

# There are this many runs, but down to the second number if they would take more steps of neurons.
_RUNS = (8, 2)
_MAX_NEURON_STEPS = 2**25
# Any one kind of motion takes up about this share of the time in which responses were measured.
_RELEVANT_SHARE = 0.2
# Where dynamic responses were not measured, neurons are taken to lead by this share of their
# shortest interval. A readout through the soma mistakes about as much again for the synapse's.
_UNMEASURED_LEAD = 0.15
# An error that all neurons share can hide in their noise, up to this share of the held-out error.
_HIDDEN_SHARE = 1 / 3
_MAX_RELATIVE_ERROR = 0.2


class Source(Enum):
    """What makes a chip miss, beyond what its model does in rates."""

    SPIKE_NOISE = auto()
    FIT = auto()
    CONNECTIONS = auto()
    UNMEASURED_LEAD = auto()
    LOST_SPIKES = auto()
    UNMODELLED = auto()


class ErrorEstimate:
    """Simulates a solution's task with any of the sources of error.

    Attributes
    ----------
    sources : those that this chip has
    """

    def __init__(self, solution: Solution, calibration: Calibration) -> None:
        self.simulation = TaskSimulation(solution, calibration.model)
        self._calibration = calibration
        self._used = solution.layout.used
        self._of_slowing = self.simulation.power * solution.system.slowing_error**2
        tuning = self.simulation.model.tuning
        frequency = solution.system.rms_frequency
        # A neuron starts and stops firing about once in each cycle of the state.
        self._bursts = frequency / (2 * np.pi)
        self._mean_rates = mean_rates(tuning) + 1e-9
        top_rate = max(
            typical_top_rate(tuning, self._used[self._used]), 0.03 / solution.basis.time_unit
        )
        self._lead = _UNMEASURED_LEAD / top_rate * (1 + calibration.traits.through_soma)
        # Above the band that was measured, less and less of the lead is allowed for.
        band = 0 if tuning.dynamics is None else 1 / tuning.dynamics.time_unit
        self._unmeasured_share = max(1 - band / frequency, 0)
        check = calibration.network_check
        sizes = {
            Source.CONNECTIONS: calibration.model.connection_scatter,
            Source.UNMEASURED_LEAD: self._unmeasured_share,
            Source.LOST_SPIKES: calibration.lost_share,
            Source.UNMODELLED: 0 if check is None else check.loop_error + check.lag_error,
        }
        self.sources = frozenset(source for source in Source if sizes.get(source, 1))

    def nrmse(self, sources: Collection[Source]) -> float:
        """Return the median error of the runs; NaN if it is unknown."""
        simulation = self.simulation
        ripple = simulation.ripple * (Source.SPIKE_NOISE in sources)
        return simulation.nrmse(self.outputs(sources), simulation.ideal, ripple + self._of_slowing)

    def expected(self) -> tuple[float, float | None]:
        """Return the error with all sources, and the seconds for which it stays good."""
        simulation, outputs = self.simulation, self.outputs(self.sources)
        added = simulation.ripple + self._of_slowing
        error = simulation.nrmse(outputs, simulation.ideal, added)
        return error, simulation.good_for(outputs, error)

    @property
    def of_speed(self) -> float:
        """The NRMSE from ripple and from slowed synapses, which both fall in a slower run."""
        simulation, ideal = self.simulation, self.simulation.ideal
        return simulation.nrmse([ideal], ideal, simulation.ripple + self._of_slowing)

    def outputs(self, sources: Collection[Source]) -> list[Array]:
        """Return the output of each run. A source has the same draws, whichever others are on."""
        simulation = self.simulation
        affordable = _MAX_NEURON_STEPS // (len(simulation.ideal) * self._used.sum())
        count = int(np.clip(affordable // 2 * 2, _RUNS[1], _RUNS[0])) if sources else 1
        models = [self._plausible_model(sources, run) for run in range(count)]
        noise = None
        if Source.SPIKE_NOISE in sources:
            noise = SpikeNoise(self._count_variances() / self._mean_rates, np.random.default_rng(0))
        connections = simulation.connections
        if Source.LOST_SPIKES in sources:  # Spikes that the readout drops still go round the loop.
            stronger = connections.decoders / (1 - self._calibration.lost_share)
            connections = replace(connections, decoders=stronger)
        loop_errors = []
        if Source.UNMODELLED in sources and (check := self._calibration.network_check):
            # Only the sizes of the check's errors carry over to another network.
            loop_errors = [(-1) ** run * min(check.loop_error, 0.5) for run in range(count)]
        return simulation.outputs(models, connections, noise, loop_errors)

    def _count_variances(self) -> Array:
        """Return (n,), the variance of each neuron's spike count in one second."""
        irregular = self.simulation.model.tuning.irregularity * self._mean_rates
        return irregular + np.minimum(BURST_VARIANCE * self._bursts, self._mean_rates)

    @cached_property
    def _connection_errors(self) -> Array:
        """(n,) the deviation that its scattered connections give each neuron's current."""
        simulation = self.simulation
        model, connections = simulation.model, simulation.connections
        # A neuron fires for about half of the time, and then at twice its mean rate.
        powers = connections.decoders.power(2) @ (2 * self._mean_rates**2)
        powers[len(powers) - simulation.sent.shape[1] :] += np.square(simulation.sent).mean(0)
        variances = (connections.mixing.power(2) @ powers).reshape(-1, len(model.rest)).T
        return model.connection_scatter * np.sqrt((model.gains**2 * variances).sum(1))

    def _plausible_model(self, sources: Collection[Source], run: int) -> ChipModel:
        model = self.simulation.model
        if Source.FIT in sources:
            model = self._within_fit(model, (-1) ** run, np.random.default_rng([2, run]))
        if Source.CONNECTIONS in sources:
            model = _with_errors(model, self._connection_errors, np.random.default_rng([1, run]))
        if Source.UNMEASURED_LEAD in sources:
            model = replace(model, delays=model.delays - self._unmeasured_share * self._lead)
        if Source.UNMODELLED in sources and (check := self._calibration.network_check):
            lag_error = (-1) ** (run // 2) * min(check.lag_error, 0.5)
            model = replace(model, delays=model.delays + lag_error * np.median(model.lags))
        return model

    def _within_fit(self, model: ChipModel, sign: int, rng: np.random.Generator) -> ChipModel:
        """Draw a model within the fit's uncertainty. `sign` is that of what all neurons share."""
        synapses, tuning, dynamics = self._calibration.synapses, model.tuning, model.tuning.dynamics

        lag = float(np.median(model.lags))
        if dynamics is None:
            variances, common = self._count_variances(), 0.0
            errors = np.nan_to_num(np.abs(synapses.lag_error / synapses.lag))
            errors = errors.reshape(-1, len(self._used)).T[self._used].clip(0, _MAX_RELATIVE_ERROR)
            model = replace(
                model, taus=model.taus * (1 + errors * rng.standard_normal(errors.shape))
            )
        else:  # The responses were fitted behind the fitted synapses, and so hold their errors.
            relevant_time = _RELEVANT_SHARE * dynamics.duration
            variances = dynamics.noise / relevant_time
            # What all neurons missed alike, averaged over stretches that are independent.
            missed = max(dynamics.common_error, _HIDDEN_SHARE * dynamics.error)
            # A check on a network has measured that, and is a source of its own.
            common = (
                missed * np.sqrt(2 * lag / relevant_time) * (not self._calibration.network_check)
            )
        model = replace(
            model,
            gains=model.gains * (1 + sign * common),
            delays=model.delays + common * lag * rng.standard_normal(),
        )
        shares = (np.sqrt(variances) / (tuning.rates.max(1) + 1e-9)).clip(0, _MAX_RELATIVE_ERROR)
        return _with_errors(model, shares * tuning.scale, rng)


def _with_errors(model: ChipModel, deviations: Array, rng: np.random.Generator) -> ChipModel:
    """Draw errors of the currents, (n,): a constant one, and one in step with the current."""
    constant, in_step = deviations * rng.standard_normal((2, len(deviations)))
    gains = model.gains * (1 + in_step / model.tuning.scale)[:, None]
    return replace(model, gains=gains, rest=model.rest + constant)
