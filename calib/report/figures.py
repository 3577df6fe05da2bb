"""Figures. They are drawn without pyplot, so they need no screen and leave no global state."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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


def panels(rows: int, columns: int, width: float, height: float, **sharing: bool | str) -> tuple:
    """Return a figure and its (rows, columns) axes in the house style."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)  # type: ignore[call-overload]
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2)
    return figure, axes


def output_figure(results: Sequence[Result]) -> Figure:
    """Draw up to three of each method's outputs against the ideal, above the errors of all."""
    figure, axes = panels(len(results) + 1, 1, 9, 1.7 * len(results) + 2, sharex=True)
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
        panel.set_title(title, loc="left", fontsize=11)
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
