"""The chip as the baseline methods take it to be."""

from dataclasses import replace

import numpy as np

from calib.model.calibration import Calibration
from calib.model.chip import ChipModel, usual_gains


def assumed_model(method: str, calibration: Calibration) -> ChipModel:
    """Return the model without what a method leaves out."""
    model = calibration.model
    if method == "paper":
        return replace(model, tuning=model.tuning.static)
    if method != "nominal":
        return model
    # Each neuron keeps its overall gain, which spikes cannot tell from that of its soma. Its
    # receptors share that in the chip's usual ratio.
    gains = np.sign(model.gains) * usual_gains(model.gains)
    taus = np.tile(calibration.info.nominal_taus, (len(gains), 1))
    return replace(
        model,
        gains=gains,
        taus=taus,
        fast_taus=model.fast_taus[..., :0],
        delays=0 * taus,
        weight_map=None,
        nonlinearity=None,
    )
