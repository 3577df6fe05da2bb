"""The error that a crossbar's weights are likely to score, from runs of its model."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.identify.calibration import Calibration
from calib.model.chip import ChipModel
from calib.model.simulator import SpikeNoise
from calib.solve.rehearsal import Rehearsal
from calib.solve.solution import Solution

_RUNS = 6
# The connections that the probe went through differ from those of the weights. That moves a gain by
# about this many of its standard errors, and a neuron's level by this much.
_GAIN_ERRORS = 0.7
_LEVEL_ERROR = 0.005
# A neuron that starts and stops firing is this much less regular than one that goes on.
_LEAST_FANO_FACTOR = 0.002
# This share of the held-out error that all neurons had in common acts as an error of their gain.
_COMMON_SHARE = 0.12


def expected_nrmse(solution: Solution, calibration: Calibration) -> float | None:
    """Return the error on the task, with spike noise and the fit's uncertainty; None if unknown."""
    model = calibration.model
    rng = np.random.default_rng(0)
    rehearsal = Rehearsal(solution, model)
    models = [_plausible_model(calibration, (-1) ** run, rng) for run in range(_RUNS)]
    noise = SpikeNoise(model.tuning.irregularity + _LEAST_FANO_FACTOR, rng)
    # Half of the neurons fire at a time, and each leaves a sawtooth behind the lowpass.
    smoothing = max(solution.system.task.smoothing, rehearsal.step)
    sawtooth = np.square(solution.output_decoders).sum() / (24 * smoothing**2)
    return rehearsal.nrmse(rehearsal.outputs(models, noise), rehearsal.ideal, sawtooth)


def _plausible_model(calibration: Calibration, sign: int, rng: np.random.Generator) -> ChipModel:
    """Draw a model within the fit's uncertainty. `sign` is that of the error that gains share."""
    model, synapses = calibration.model, calibration.synapses
    assert model.tuning.dynamics is not None

    def errors(shares: Array) -> Array:
        by_neuron = np.nan_to_num(shares).clip(0, 0.2).reshape(-1, len(model.rest)).T
        return by_neuron * rng.standard_normal(by_neuron.shape)

    common = sign * _COMMON_SHARE * (model.tuning.dynamics.common_error + calibration.compression)
    return replace(
        model,
        gains=model.gains
        * (1 + common + errors(_GAIN_ERRORS * synapses.gain_error / synapses.gain)),
        taus=model.taus * (1 + errors(synapses.lag_error / synapses.lag)),
        rest=model.rest + _LEVEL_ERROR * rng.standard_normal(len(model.rest)),
    )
