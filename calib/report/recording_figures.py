"""Figures of fits to bench recordings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from calib.base.arrays import take
from calib.base.text import seconds, time_unit
from calib.identify.measurements import Recording
from calib.identify.recording_fits import fitted_curve
from calib.identify.synapses import Synapses
from calib.report.board_figures import examples
from calib.report.figures import BLUE, ORANGE, panels, plain

_MAX_SAMPLES = 1500


def waveform_fits(synapses: Synapses, recordings: Sequence[Recording]) -> Figure:
    """Draw responses with their fits over their residuals: all if few, else best to worst."""
    place = {name: (r, i) for r in recordings for i, name in enumerate(r.ids)}
    synapses = take(synapses, np.isin(synapses.ids, list(place)))
    chosen = {"": 0} if len(synapses) == 1 else examples(synapses) or {"": 0}
    shown = (
        [("", row) for row in range(len(synapses))] if len(synapses) <= 4 else list(chosen.items())
    )
    figure, axes = panels(2, len(shown), 11, 4.8, sharex="col")
    for (top, bottom), (rank, row) in zip(axes.T, shown):
        synapse = take(synapses, [row])
        recording, column = place[synapse.ids[0]]
        values, (fitted, glitch) = (
            recording.outputs[:, column],
            fitted_curve(recording, column, synapse),
        )
        # A long record shows its start, where single samples can still be told apart.
        rows = slice(
            _MAX_SAMPLES
            if len(recording.excitation.times) > 20 and len(values) > 3 * _MAX_SAMPLES
            else None
        )
        unit, size = time_unit(np.ptp(recording.times[rows]) / 2)
        times, values, fitted = (
            recording.times[rows] / size,
            np.where(glitch, np.nan, values)[rows],
            fitted[rows],
        )
        thin = slice(None, None, 1 + len(times) // (4 * _MAX_SAMPLES))
        top.plot(times[thin], values[thin], ".", color=BLUE, ms=3, label="measured")
        top.plot(times[thin], fitted[thin], color=ORANGE, lw=1.2, label="fit")
        bottom.plot(times[thin], (values - fitted)[thin], ".", color=BLUE, ms=3)
        bottom.axhline(0, color="k", lw=0.8)
        lag = f", c1/c0 {seconds(synapse.lag[0])}" if synapse.order[0] else ""
        title = f"{rank}{': ' * bool(rank)}{plain(synapse.ids[0][-30:])}\n{synapse.status[0]}{lag}"
        top.set_title(title, fontsize=10)
        bottom.set_xlabel(f"time ({unit})")
    axes[0, 0].set_ylabel("response")
    axes[0, 0].legend(frameon=False, fontsize=8)
    axes[1, 0].set_ylabel("residual")
    return figure
