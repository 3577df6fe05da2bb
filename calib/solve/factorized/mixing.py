"""The per-neuron half of the weights: c_ij times the encoder."""

import numpy as np

from calib.base.arrays import Array
from calib.model.calibration import Calibration
from calib.solve.basis import ChannelBasis, loop_coefficients, loop_step
from calib.solve.correction import Correction
from calib.solve.layout import Layout
from calib.theory import series


def mixing_matrix(
    calibration: Calibration, layout: Layout, basis: ChannelBasis, correction: Correction | None
) -> Array:
    """Return (n, (order + 1) D): each neuron's c_ij times its encoder."""
    order = basis.order
    used = layout.used
    coefficients = loop_coefficients(calibration.synapses, loop_step(calibration), basis)
    if correction is not None:
        # What a population adds is in series with each of its synapses.
        added = correction.gain[:, None] * series.from_time_constants(correction.lead[:, None])
        inverse = series.reciprocal(added, order)[layout.population]
        coefficients = series.multiply(coefficients, inverse, order)
    blocks = np.where(used[:, None], coefficients * layout.scale[:, None], 0) / basis.block_scales
    return (blocks[:, :, None] * layout.encoders[:, None, :]).reshape(len(used), -1)
