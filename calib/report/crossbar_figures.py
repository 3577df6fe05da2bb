"""Figures of a crossbar's weights."""

import numpy as np
from matplotlib.figure import Figure

from calib.report.figures import BLUE, ORANGE, panels, plain
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.solution import Solution
from devices.data_sheets import limits_of


def connections_figure(solution: Solution) -> Figure | None:
    """Draw how a crossbar's weights use each receptor's levels, and its neurons their fan-in."""
    if not isinstance(solution, CrossbarSolution):
        return None
    wiring, limits = solution.wiring, limits_of(solution.info)
    graded = [i for i in np.unique(wiring.receptors) if limits.receptors[i].levels > 1]
    figure, axes = panels(1, len(graded) + 1, min(3.7 * (len(graded) + 1), 11), 2.7)
    for panel, index in zip(axes[0], graded):
        receptor = limits.receptors[index]
        count = min(receptor.levels - receptor.lowest + 1, 64)
        edges = np.linspace(receptor.lowest - 0.5, receptor.levels + 0.5, count + 1)
        panel.stairs(
            np.histogram(wiring.weights[wiring.receptors == index], edges)[0],
            edges,
            fill=True,
            color=BLUE,
        )
        panel.set_xlabel(f"weight on {plain(receptor.name)}")
        panel.set_yscale("symlog")
    axes[0, 0].set_ylabel("connections")
    last = axes[0, -1]
    counts = np.bincount(wiring.targets, minlength=solution.info.n_neurons)[solution.layout.used]
    last.hist(
        counts,
        24,
        range=(0, max(counts.max(), min(limits.most_connections or 1, 2 * counts.max()))),
        color=BLUE,
    )
    last.set(xlabel="connections of a neuron", ylabel="neurons")
    if limits.most_connections is not None and limits.most_connections <= 2 * counts.max():
        last.axvline(limits.most_connections, color=ORANGE, label="fan-in")
        last.legend(frameon=False, fontsize=8, loc="upper left")
    return figure
