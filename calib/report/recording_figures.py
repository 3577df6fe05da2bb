"""Figures of fits to bench recordings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.base.arrays import take, thinning
from calib.base.text import seconds, time_unit
from calib.identify.recordings.frequency_fits import fitted_spectrum
from calib.identify.recordings.recording_fits import fitted_response
from calib.model.measurements import BenchResponse, FrequencyResponse, Recording
from calib.model.synapses import Synapses
from calib.report.figures import BLUE, ORANGE, panels, plain

# Up to this many fits are all shown.
_MAX_PANELS = 4
# Beyond this many samples, single ones can no longer be told apart.
_MAX_SAMPLES = 1500


def waveform_fits(synapses: Synapses, recordings: Sequence[BenchResponse]) -> Figure:
    """Draw responses with their fits over their residuals: all if few, else three."""
    sources = {name: (r, column) for r in recordings for column, name in enumerate(r.ids)}
    synapses = take(synapses, np.isin(synapses.ids, list(sources)))
    if len(synapses) <= _MAX_PANELS:
        shown = [("", row) for row in range(len(synapses))]
    else:
        shown = [(f"{rank}: ", row) for row, rank in _by_certainty(synapses).items()]
    figure, axes = panels(2, len(shown), 11, 4.8, sharex="col")
    for (top, bottom), (prefix, row) in zip(axes.T, shown):
        synapse = take(synapses, [row])
        source, column = sources[synapse.ids[0]]
        if isinstance(source, Recording):
            _draw_fit(top, bottom, synapse, source, column)
        else:
            _draw_bode_plot(top, bottom, synapse, source, column)
        lag = f", c1/c0 {seconds(synapse.lag[0])}" if synapse.order[0] else ""
        title = f"{prefix}{plain(synapse.ids[0][-30:])}\n{synapse.status[0]}{lag}"
        top.set_title(title, fontsize=10)
    in_time = [panel for panel in axes[1] if panel.get_ylabel().startswith("residual")]
    reach = max((np.abs(panel.get_ylim()).max() for panel in in_time), default=0)
    for panel in in_time:  # On one scale, so that a small residual looks small.
        panel.set_ylim(-reach, reach)
    axes[0, 0].legend(frameon=False, fontsize=8)
    for left, right in zip(axes[:, :-1].ravel()[::-1], axes[:, 1:].ravel()[::-1]):
        if right.get_ylabel() == left.get_ylabel():
            right.set_ylabel("")
    return figure


def _by_certainty(synapses: Synapses) -> dict[int, str]:
    """Return the rows whose c_1 / c_0 is most, typically and least certain, or is flagged."""
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(synapses.lag_error / synapses.lag, nan=-1)
    ranked = np.lexsort((errors, ~synapses.ok)).tolist()
    middle = ranked[max(int(synapses.ok.sum()) - 1, 0) // 2]
    return {ranked[0]: "most certain"} | {middle: "typical", ranked[-1]: "least certain"}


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
    span = np.nanmax(values) - np.nanmin(values) or 1
    bottom.plot(times, 100 * (values - fitted)[rows] / span, ".", color=BLUE, ms=3)
    bottom.axhline(0, color="k", lw=0.8)
    bottom.set_xlabel(f"time ({unit})")
    top.set_ylabel("response")
    bottom.set_ylabel("residual (% of range)")


def _draw_bode_plot(
    top: Axes, bottom: Axes, synapse: Synapses, measured: FrequencyResponse, column: int
) -> None:
    values = measured.outputs[:, column]
    shown = (measured.frequencies > 0) & (np.abs(values) > 0)
    hertz, values = measured.frequencies[shown], values[shown]
    top.semilogx(hertz, 20 * np.log10(np.abs(values)), ".", color=BLUE, ms=3, label="measured")
    phase = np.unwrap(np.angle(values))
    if synapse.order[0]:
        fitted = fitted_spectrum(synapse, hertz)
        top.semilogx(hertz, 20 * np.log10(np.abs(fitted)), color=ORANGE, lw=1.2, label="fit")
        fitted_phase = np.unwrap(np.angle(fitted))
        phase = fitted_phase + np.angle(values / fitted)
        bottom.semilogx(hertz, np.degrees(fitted_phase), color=ORANGE, lw=1.2, zorder=3)
    if measured.has_phase:
        bottom.semilogx(hertz, np.degrees(phase), ".", color=BLUE, ms=3)
    top.set_ylabel("magnitude (dB)")
    bottom.set(xlabel="frequency (Hz)", ylabel="phase (degrees)")
