"""The manual's plot of the error against frequency, neurons and bits, from the page of `sweeps`."""

import re
from collections import defaultdict

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.pages import between_markers, results_page
from calib.report.figures import BLUE, GREEN, ORANGE, panels
from calib.systems.scores import GOOD_NRMSE

LABELS = {
    "frequency": "oscillator's frequency (Hz)",
    "neurons": "neurons",
    "bits": "bits of a weight",
}
STYLES = ((BLUE, "o"), (ORANGE, "s"), ("#CC79A7", "^"), (GREEN, "D"), ("black", "v"))
ERROR_TICKS = (0.02, 0.05, 0.1, 0.2, 0.5, 1)


def curves() -> dict[str, dict[str, dict[int, float]]]:
    """Return the mean errors by what varies, the kind of chip, and the value."""
    table = between_markers(results_page("sweeps"), "measured")
    found: dict = defaultdict(lambda: defaultdict(dict))
    for kind, what, value, error in re.findall(r"^\| (.+), (\w+): (\d+) \| (\S+)", table, re.M):
        found[what][kind][int(value)] = float(error)
    return found


def sweep_figure() -> Figure:
    """Return one panel for each thing that varies, with a curve for each kind of chip."""
    figure, (axes,) = panels(1, len(LABELS), 9.5, 3.6, sharey=True)
    found = curves()
    for panel, (what, label) in zip(axes, LABELS.items()):
        for (kind, errors), (colour, marker) in zip(found[what].items(), STYLES):
            panel.plot(list(errors), list(errors.values()), color=colour, marker=marker, label=kind)
        panel.axhline(
            GOOD_NRMSE, color="grey", linestyle="--", linewidth=1, label="good, up to here"
        )
        panel.set(xlabel=label, xscale="linear" if what == "bits" else "log", yscale="log")
        values = sorted({value for errors in found[what].values() for value in errors})
        for axis, ticks in ((panel.xaxis, values), (panel.yaxis, ERROR_TICKS)):
            axis.set_ticks(ticks, [f"{x:g}" for x in ticks])
            axis.set_minor_locator(NullLocator())
    axes[0].set_ylabel("held-out error (NRMSE)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure
