"""Figures of fits to bench recordings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.base.arrays import take, thinning
from calib.base.text import seconds, time_unit
from calib.identify.measurements import Recording
from calib.identify.recording_fits import fitted_response
from calib.identify.synapses import Synapses
from calib.report.board_figures import examples
from calib.report.figures import BLUE, ORANGE, panels, plain

# Up to this many fits are all shown.
_MAX_PANELS = 4
# Beyond this many samples, single ones can no longer be told apart.
_MAX_SAMPLES = 1500


def waveform_fits(synapses: Synapses, recordings: Sequence[Recording]) -> Figure:
    """Draw responses with their fits over their residuals: all if few, else best to worst."""
    sources = {name: (r, column) for r in recordings for column, name in enumerate(r.ids)}
    synapses = take(synapses, np.isin(synapses.ids, list(sources)))
    if len(synapses) <= _MAX_PANELS:
        shown = [("", row) for row in range(len(synapses))]
    else:
        shown = [(f"{rank}: ", row) for rank, row in examples(synapses).items()] or [("", 0)]
    figure, axes = panels(2, len(shown), 11, 4.8, sharex="col")
    for (top, bottom), (prefix, row) in zip(axes.T, shown):
        synapse = take(synapses, [row])
        _draw_fit(top, bottom, synapse, *sources[synapse.ids[0]])
        lag = f", c1/c0 {seconds(synapse.lag[0])}" if synapse.order[0] else ""
        title = f"{prefix}{plain(synapse.ids[0][-30:])}\n{synapse.status[0]}{lag}"
        top.set_title(title, fontsize=10)
    axes[0, 0].set_ylabel("response")
    axes[0, 0].legend(frameon=False, fontsize=8)
    axes[1, 0].set_ylabel("residual")
    return figure


def _draw_fit(
    top: Axes, bottom: Axes, synapse: Synapses, recording: Recording, column: int
) -> None:
    fitted, glitch = fitted_response(recording, column, synapse)
    values = np.where(glitch, np.nan, recording.outputs[:, column])
    # A long record with a busy input shows only its start.
    is_long = len(recording.excitation.times) > 20 and len(values) > 3 * _MAX_SAMPLES
    rows = np.arange(_MAX_SAMPLES if is_long else len(values))
    unit, size = time_unit(np.ptp(recording.times[rows]) / 2)
    rows = rows[thinning(len(rows), 4 * _MAX_SAMPLES)]
    times = recording.times[rows] / size
    top.plot(times, values[rows], ".", color=BLUE, ms=3, label="measured")
    top.plot(times, fitted[rows], color=ORANGE, lw=1.2, label="fit")
    bottom.plot(times, (values - fitted)[rows], ".", color=BLUE, ms=3)
    bottom.axhline(0, color="k", lw=0.8)
    bottom.set_xlabel(f"time ({unit})")
