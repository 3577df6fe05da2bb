"""The likely effect of drift on given weights, without running them on the chip."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.base.arrays import Array, block_means, take
from calib.model.chip import ChipModel
from calib.model.connections import Connections
from calib.model.simulator import simulate
from calib.solve.modelled_chip import ModelledChip
from calib.solve.solution import Solution
from calib.theory.filters import lowpass

# Errors are relative to the run's own output, but to no less than this share of the task's RMS.
LEAST_SIZE = 0.5


def modelled_chip(solution: Solution) -> ModelledChip:
    """Return the chip that these weights are right for, which they must hold."""
    assert solution.modelled is not None
    return solution.modelled


def connections_of(solution: Solution) -> Connections:
    """Return the weights as the first stage of their own model."""
    chip = modelled_chip(solution)
    connections = solution.program.connections(solution.info, chip.calibration.weight_map)
    return replace(connections, drive_noise=chip.drive_noise)


def added_error(
    solution: Solution, drifted: ChipModel, runs: Sequence[Array], offsets: Array | None = None
) -> float:
    """Return the NRMSE that the chip adds by becoming `drifted`, on some runs' channels.

    The same weights run on their own model and on the drifted one, and the outputs are compared.
    `offsets` are what the drifted loop adds to each value; by default what it added before.
    """
    chip, info, layout = modelled_chip(solution), solution.info, solution.layout
    connections = connections_of(solution).among(layout.used)
    coarse = [block_means(channels, round(chip.step / info.dt)) for channels in runs]
    sent = [solution.program.host_inputs(channels, info, chip.step) for channels in coarse]
    decoders, smoothing = solution.output_decoders[:, layout.used], solution.system.task.smoothing

    def outputs(model: ChipModel, offsets: Array) -> Array:
        model = take(
            replace(model, rest=model.rest + layout.scaled_encoders @ offsets), layout.used
        )
        found = simulate([model] * len(sent), connections, sent, decoders, chip.step)
        begun = (run[len(run) - len(channels) :] for run, channels in zip(found, coarse))
        return np.vstack([lowpass(run, smoothing, chip.step) for run in begun])

    before = outputs(chip.model, chip.offsets)
    after = outputs(drifted, chip.offsets if offsets is None else offsets)
    after = solution.system.task.in_phase(after, before, chip.step)
    power = max(np.square(before).sum(1).mean(), LEAST_SIZE**2 * chip.power)
    return float(
        np.nan_to_num(np.sqrt(np.square(after - before).sum(1).mean() / power), nan=np.inf)
    )
