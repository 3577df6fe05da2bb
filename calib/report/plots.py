"""The figure that `plot()` gives for each kind of result."""

from typing import Any

from matplotlib.figure import Figure

from calib.base.errors import InputError
from calib.model.calibration import Calibration
from calib.report.board_figures import distributions
from calib.report.crossbar_figures import connections_figure
from calib.report.figures import BLUE, output_figure, panels, plain, set_title
from calib.solve.solution import Solution
from calib.systems.scores import Result
from calib.validate.drift import DriftResult


def plot(item: Any) -> Figure:
    """Return the figure of a calibration, of weights, of a score or of a drift check."""
    if isinstance(item, Result):
        return output_figure([item])
    if isinstance(item, Solution):
        if item.results:
            return output_figure(item.results)
        return connections_figure(item) or _decoders(item)
    if isinstance(item, DriftResult):
        return _shifts(item)
    assert isinstance(item, Calibration)
    receptors = {name: x for name, x in item.by_receptor().items() if x.synapses.ok.any()}
    if not receptors:
        raise InputError(f'board "{item.info.board_id}" has no usable synapse to plot.')
    return distributions(*receptors.values())


def _decoders(solution: Solution) -> Figure:
    """Weights that were never scored have no output to show."""
    figure, axes = panels(1, 1, 8, 2.8)
    panel, used = axes[0, 0], solution.layout.used
    panel.plot(used.nonzero()[0], 1e3 * solution.output_decoders[0, used], ".", color=BLUE)
    panel.set(xlabel="neuron", ylabel="first output, per kHz")
    set_title(panel, f"Decoders for {plain(solution.system.name)}: {solution.describe_error()}")
    return figure


def _shifts(drift: DriftResult) -> Figure:
    figure, axes = panels(1, 1, 6, 2.4)
    panel, shifts = axes[0, 0], drift.shifts
    common, scatter = (
        [100 * getattr(x, name) for x in shifts.values()] for name in ("common", "scatter")
    )
    panel.barh(list(shifts), common, xerr=scatter, color=BLUE, height=0.5)
    panel.set_xlabel("shift of all neurons, with their scatter (%)")
    return figure
