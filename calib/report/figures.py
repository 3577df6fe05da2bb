"""Figures. They are drawn without pyplot, so they need no screen and leave no global state."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from calib.base.errors import require_choice
from calib.base.files import PathLike
from calib.base.text import time_unit
from calib.store.atomic import write_atomically
from calib.systems.scores import Result

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
_OF_OUTPUTS = (BLUE, ORANGE, GREEN)
_BASELINES = {"nominal": "from the data sheet", "paper": "from static tuning curves"}
_LABEL_LENGTH = 18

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
    """Draw the last method's outputs against the ideal, over its spikes, and then the others'."""
    raster = results[-1].raster
    rows = len(results) + (raster is not None)
    figure, axes = panels(rows, 1, 11, 1.9 * rows + 0.4, Margins(0.8, 0.2, 0.08, 0.32), sharex=True)
    figure.subplots_adjust(bottom=0.5 / figure.get_figheight())
    duration = results[-1].times[-1]
    unit, size = time_unit(10 * duration)
    of_outputs: list[Axes] = list(axes[:, 0])
    if raster is not None:
        spikes = of_outputs.pop(1)
        spikes.plot(raster.times, raster.rows, "k|", ms=1.2, mew=0.4, rasterized=True)
        spikes.set_ylabel("neuron")
        spikes.grid(False)
        title = "its spikes: a sample of the neurons, by population and encoder"
        set_title(spikes, title, loc="left", fontsize=11)
    for result, panel in zip(reversed(results), of_outputs):
        _draw_output(panel, result.thinned(), has_legend=result is results[-1])
    axes[-1, 0].set(xlabel=f"time ({unit})", xlim=(0, duration))
    axes[-1, 0].xaxis.set_major_formatter(lambda time, _: f"{time / size:.4g}")
    return figure


def _draw_output(panel: Axes, result: Result, has_legend: bool) -> None:
    for output, label, colour in zip(result.output.T, result.labels, _OF_OUTPUTS):
        panel.plot(result.times, output, color=colour, lw=1.5, label=plain(label[-_LABEL_LENGTH:]))
    panel.plot(result.times, result.ideal, "k--", lw=0.9)[0].set_label("ideal")
    if has_legend:
        panel.legend(ncols=len(result.labels) + 1, frameon=False, **_LEGEND_ABOVE)
    title = f"{result.method} weights {_BASELINES.get(result.method, '')}".strip()
    title += f": NRMSE {result.nrmse:.3f}"
    if "pace_error" in result.statistics:
        title += f" in stretches, pace off by {result.statistics['pace_error']:.1%}"
    set_title(panel, title, loc="left", fontsize=11)
    panel.set_ylabel("decoded output")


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
