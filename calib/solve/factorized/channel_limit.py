"""Fitting weights into the channels that a device has. `calib.theory.folding` has the idea."""

from dataclasses import replace

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from calib.base.text import counted
from calib.solve.factorized.solution import FactorizedSolution
from calib.theory.folding import folding_matrix
from devices.contract import Weights
from devices.data_sheets import DeviceInfo

# Without a channel for each first derivative, folding is allowed only if it changes less than this.
_HARMLESS = 1e-3


def folding_for(solution: FactorizedSolution, weights: Weights, info: DeviceInfo) -> Array | None:
    """Return the matrix that folds the weights' channels into the device's; None if they fit."""
    if info.max_channels is None:
        return None
    # On a narrow bus, one channel holds the unused neurons silent.
    reserved = int(info.max_spike_rate is not None and not solution.layout.used.all())
    available = info.max_channels - reserved
    mixing = weights.mixing
    if mixing.shape[1] <= available:
        return None
    dimensions = solution.layout.encoders.shape[1]
    if available >= dimensions:
        folding = folding_matrix(mixing, available)
        change = np.linalg.norm(mixing[:, :available] @ folding - mixing) / np.linalg.norm(mixing)
        if available >= 2 * dimensions or change < _HARMLESS:
            return folding
    raise InputError(
        f"{solution.system.name} needs {2 * dimensions + reserved} channels, two for each of its "
        f'{counted(dimensions, "dimension")}, but board "{info.board_id}" has '
        f"max_channels={info.max_channels}. Use a system with fewer dimensions."
    )


def fold_weights(weights: Weights, folding: Array) -> Weights:
    """Return `weights` on the fewer channels."""
    return Weights(folding @ weights.decoders, weights.mixing[:, : len(folding)])


def fold_solution(solution: FactorizedSolution, folding: Array) -> FactorizedSolution:
    """Return `solution` on the fewer channels."""
    weights = fold_weights(solution.weights, folding)
    return replace(solution, weights=weights, input_matrices=folding @ solution.input_matrices)
