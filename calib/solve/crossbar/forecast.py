"""Running a crossbar's weights on a twin, for the error that they are likely to have."""

import numpy as np

from calib.base.arrays import Array, block_means
from calib.identify.calibration import Calibration
from calib.identify.crossbar.neurons import Neurons
from calib.solve.channels import channel_inputs
from calib.solve.crossbar.twin import Doubts, Twin, twin_step
from calib.solve.crossbar.wiring import within
from calib.solve.solution import Solution
from calib.systems.signals import varied
from calib.theory.filters import lowpass
from devices.input_lines import top_line_rate

_RUNS = 6
# A run follows no more of the task than this many steps of the twin.
_MAX_STEPS = 6000
# The connections that the probe went through differ from those of the weights. That moves a gain by
# about this many of its standard errors, and a neuron's level by this much.
_GAIN_ERRORS = 0.7
_LEVEL_DOUBT = 0.005
# A neuron that starts and stops firing is this much less regular than one that goes on.
_LEAST_DIFFUSION = 0.002
# This share of the held-out error that all neurons had in common acts as an error of their gain.
_COMMON_SHARE = 0.12
_REHEARSAL_SEED = 0xF0CA


class Forecast:
    """A rehearsal of a solution's task, which twins of the board can play."""

    def __init__(self, solution: Solution, calibration: Calibration) -> None:
        assert solution.wiring is not None and calibration.tuning is not None
        self._solution, self._wiring = solution, solution.wiring
        self._calibration, self._tuning = calibration, calibration.tuning
        system, info = solution.system, calibration.info
        self.neurons = Neurons.of(calibration)
        self._step = twin_step(np.median(self.neurons.taus, 0), system.rms_frequency, info.dt)
        dt = system.dt or self._step
        block = round(self._step / dt)
        rng = np.random.default_rng(_REHEARSAL_SEED)
        length = min(
            round((system.task.horizon or np.inf) / dt) if system.task.horizon else 2**62,
            _MAX_STEPS * block,
        )
        inputs = system.task.rehearsal(dt, rng)[: max(length, 2 * block)]
        forcing = varied(rng) * system.initial_forcing(len(inputs), dt)
        ideal = system.ideal(system.integrate(inputs, forcing, dt), inputs, dt)
        ideal = (ideal + np.vstack([ideal[:1], ideal[:-1]])) / 2  # At the middle of each step.
        channels = within(
            channel_inputs(solution, inputs, forcing, dt),
            self._wiring.lines.reach(top_line_rate(info)),
        )
        self._channels, self._inputs, ideal = (
            block_means(x, block) for x in (channels, inputs, ideal)
        )
        self.ideal = self._smoothed(ideal)
        self._power = system.ideal_power(self.ideal, self._inputs, self._step)

    def _smoothed(self, signal: Array) -> Array:
        return lowpass(signal, self._solution.system.task.smoothing, self._step)

    def outputs(self, neurons: Neurons, doubts: Doubts | None = None) -> list[Array]:
        """Return the smoothed output of these neurons: once, or for each run of `doubts`."""
        solution = self._solution
        assert self._tuning.dynamics is not None
        twin = Twin(neurons, self._tuning.dynamics, self._step, solution.info.dt)
        count = 1 if doubts is None else len(doubts.gains)
        runs = twin.run(self._wiring, [self._channels] * count, solution.output_decoders, doubts)
        return [self._smoothed(run + self._inputs @ solution.feedthrough.T) for run in runs]

    def nrmse(self, outputs: list[Array], reference: Array, noise: float = 0.0) -> float | None:
        """Return the error of some outputs, with a variance of `noise` added; None if unknown."""
        squared = np.mean([np.square(output - reference).sum(1).mean() for output in outputs])
        error = np.sqrt((squared + noise) / self._power) if self._power > 0 else np.nan
        return float(error) if np.isfinite(error) else None

    def expected_nrmse(self, doubt: float = 1.0) -> float | None:
        """Return the error to expect of the chip. `doubt` scales how little is known of it."""
        synapses, tuning = self._calibration.synapses, self._tuning
        assert tuning.dynamics is not None
        rng = np.random.default_rng(0)
        n, n_receptors = self.neurons.gains.shape

        def factors(errors: Array, common: float = 0.0) -> Array:
            own = np.nan_to_num(errors).clip(0, 0.2).reshape(n_receptors, n).T
            shared = common * np.resize([1, -1], _RUNS)[:, None, None]
            return 1 + doubt * (shared + own * rng.standard_normal((_RUNS, n, n_receptors)))

        doubts = Doubts(
            gains=factors(
                _GAIN_ERRORS * synapses.gain_error / synapses.gain,
                _COMMON_SHARE * (tuning.dynamics.common_error + self._calibration.compression),
            ),
            taus=factors(synapses.lag_error / synapses.lag),
            levels=doubt * _LEVEL_DOUBT * rng.standard_normal((_RUNS, n)),
            diffusion=tuning.irregularity + _LEAST_DIFFUSION,
        )
        # Half of the neurons fire at a time, and each leaves a sawtooth behind the lowpass.
        smoothing = max(self._solution.system.task.smoothing, self._step)
        sawtooth = np.square(self._solution.output_decoders).sum() / (24 * smoothing**2)
        return self.nrmse(self.outputs(self.neurons, doubts), self.ideal, sawtooth)
