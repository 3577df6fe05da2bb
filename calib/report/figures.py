"""Figures. They are drawn without pyplot, so they need no screen and leave no global state."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from calib.base.errors import require_choice
from calib.base.files import PathLike
from calib.store.atomic import write_atomically
from calib.systems.scores import Result

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
COLOURS = {"nominal": ORANGE, "paper": "#CC79A7", "identified": BLUE, "refined": GREEN}

_LEGEND_ABOVE: dict = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "borderpad": 0,
}


def plain(text: object) -> str:
    """Return users' text so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


class Margins(NamedTuple):
    """The room around each panel, in inches, for its ticks, labels and title."""

    left: float = 0.7
    right: float = 0.12
    bottom: float = 0.5
    top: float = 0.3


class _ShownFigure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self)


def panels(
    rows: int,
    columns: int,
    width: float,
    height: float,
    margins: Margins | None = None,
    **sharing: bool | str,
) -> tuple:
    """Return a figure and its (rows, columns) axes in the house style.

    Without `margins` they are fitted to the labels, which takes twice as long as drawing does.
    """
    figure = _ShownFigure(figsize=(width, height), layout=None if margins else "constrained")
    if margins:
        _set_margins(figure, margins, rows, columns)
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)  # type: ignore[call-overload]
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2)
        panel.locator_params(nbins=5, steps=[1, 2, 5, 10])
    return figure, axes


def _set_margins(figure: Figure, margins: Margins, rows: int, columns: int) -> None:
    width, height = figure.get_size_inches()
    across, down = margins.left + margins.right, margins.bottom + margins.top
    figure.subplots_adjust(
        left=margins.left / width,
        right=1 - margins.right / width,
        bottom=margins.bottom / height,
        top=1 - margins.top / height,
        wspace=across / (width / columns - across),
        hspace=down / (height / rows - down),
    )


def set_title(panel: Axes, text: str, fontsize: int = 10, **style: Any) -> None:
    """Put a title straight above a panel. Letting matplotlib find its place is slow."""
    panel.set_title(text, y=1.0, pad=6, fontsize=fontsize, **style)


def use_plain_log_ticks(axis: Axis) -> None:
    """Label whole decades as plain numbers, which spares loading the typesetter for formulas."""
    low, high = sorted(axis.get_view_interval())
    multiples = (1.0,) if high > 100 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def output_figure(results: Sequence[Result]) -> Figure:
    """Draw up to three of each method's outputs against the ideal, and the errors of all.

    The spikes of the last method lie between them.
    """
    raster = results[-1].raster
    rows = len(results) + 1 + (raster is not None)
    figure, axes = panels(rows, 1, 9, 1.7 * rows + 0.3, Margins(0.8, 0.2, 0.08, 0.32), sharex=True)
    if raster is not None:
        spikes: Axes = axes[-2, 0]
        spikes.plot(raster.times, raster.rows, "k|", ms=1.2, mew=0.4, rasterized=True)
        spikes.set_ylabel("neuron")
        spikes.grid(False)
        title = f"spikes with the {results[-1].method} weights: a sample, by population and encoder"
        set_title(spikes, title, loc="left", fontsize=11)
    figure.subplots_adjust(bottom=0.5 / figure.get_figheight())
    errors: Axes = axes[-1, 0]
    for whole, panel in zip(results, axes[:, 0]):
        result = whole.thinned()
        times = result.times
        colour = COLOURS[result.method]
        lines = panel.plot(times, result.output, color=colour, lw=1.6)
        ideal = panel.plot(times, result.ideal, "k--", lw=0.9)
        panel.legend(
            [lines[0], ideal[0]], ["chip", "ideal"], ncols=2, frameon=False, **_LEGEND_ABOVE
        )
        title = f"{plain(result.system)}, {result.method}: NRMSE {result.nrmse:.3f}"
        if "pace_error" in result.statistics:
            title += f" over short stretches, pace off by {result.statistics['pace_error']:.1%}"
        set_title(panel, title, loc="left", fontsize=11)
        panel.set_ylabel("output")
        error = np.sqrt(((result.output - result.ideal) ** 2).mean(1))
        errors.plot(times, error, color=colour, lw=0.9, label=result.method)
    errors.set(xlabel="time (s)", ylabel="size of error", ylim=(0, None))
    errors.legend(ncols=3, frameon=False, **_LEGEND_ABOVE)
    return figure


def render(figure: Figure, kind: str = "png") -> bytes:
    """Return the bytes of a picture file."""
    image = io.BytesIO()
    with warnings.catch_warnings():  # A name in a script that the font lacks shows as boxes.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()


def picture_kind(path: PathLike) -> str:
    """Return the format that a file's ending asks for."""
    kind = Path(path).suffix.lower().lstrip(".")
    require_choice(f"the ending of {path}", kind, ("png", "svg", "pdf"))
    return kind


def save_figure(path: PathLike, figure: Figure) -> None:
    """Write a PNG, SVG or PDF file."""
    write_atomically(path, render(figure, picture_kind(path)))
