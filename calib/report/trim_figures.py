"""The figure of a trim."""

import numpy as np
from matplotlib.figure import Figure

from calib.base.arrays import ceil_divide
from calib.base.text import time_unit
from calib.model.knob_settings import TrimRecord
from calib.report.figures import BLUE, ORANGE, panels, plain

_COLUMNS = 5


def before_and_after(record: TrimRecord) -> Figure:
    """Draw a histogram of each quantity before the trim and after it."""
    count = len(record.kinds)
    rows = ceil_divide(count, _COLUMNS)
    figure, axes = panels(rows, min(count, _COLUMNS), 11, 2.7 * rows)
    for i, (panel, kind) in enumerate(zip(axes.flat, record.kinds)):
        unit, size = time_unit(record.targets[0, i]) if kind == "tau" else ("", 1.0)
        before, after = (x[np.isfinite(x[:, i]), i] / size for x in (record.before, record.after))
        low, high = (
            np.quantile(
                np.concatenate([before, after, [0.9, 1.1] * (kind == "gain")]), (0.005, 0.98)
            )
            if len(after)
            else (0, 1)
        )
        edges = np.linspace(low, max(high, low + 1e-6), 41)
        for values, label, colour in ((before, "before", ORANGE), (after, "after", BLUE)):
            panel.stairs(
                np.histogram(values, edges)[0],
                edges,
                fill=True,
                alpha=0.6,
                color=colour,
                label=label,
            )
        scale = {"tau": unit, "gain": "share of target", "threshold": "working range"}[kind]
        panel.set_xlabel(f"{plain(record.titles[i])}\n({scale})")
    for panel in axes.flat[count:]:
        panel.set_axis_off()
    axes[0, 0].set_ylabel("neurons")
    axes[0, 0].legend(frameon=False, fontsize=8)
    return figure
