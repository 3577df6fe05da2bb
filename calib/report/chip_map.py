"""Where on a chip its slow, fast and faulty synapses lie."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from calib.base.arrays import Array
from calib.model.calibration import Calibration
from calib.report.board_figures import value_limits, varying_parameters
from calib.report.figures import Margins, panels, plain, set_title

_MOST_MAPS = 4


def _grid(values: Array) -> Array:
    """Return `values` row by row in a square, filled up with NaN."""
    width = int(np.ceil(np.sqrt(len(values))))
    padded = np.pad(values.astype(float), (0, -len(values) % width), constant_values=np.nan)
    return padded.reshape(-1, width)


def chip_map(receptors: Sequence[Calibration]) -> Figure | None:
    """Draw the neurons row by row, coloured by each parameter that differs between them."""
    maps = [
        (name if own.synapses.receptor is None else f"{own.synapses.receptor[0]}:\n{name}", values)
        for own in receptors
        for name, values in list(varying_parameters(own).items())[: _MOST_MAPS // len(receptors)]
    ]
    if not maps:
        return None
    figure, axes = panels(1, len(maps), 2.75 * len(maps), 2.7, Margins(0.05, 0.4, 0.1, 0.5))
    for panel, (name, values) in zip(axes[0], maps):
        low, high = value_limits(values, 0.01)
        colours = colormaps["viridis"].with_extremes(bad="white")
        figure.colorbar(panel.imshow(_grid(values), colours, vmin=low, vmax=high), shrink=0.8)
        set_title(panel, plain(name))
        panel.set_axis_off()
    return figure
