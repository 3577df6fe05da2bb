"""Figures of the terms that a crossbar's model has beyond linear synapses with one pole."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.base.arrays import ceil_divide, take, thinning
from calib.base.text import frequency_unit, time_unit
from calib.identify.crossbar.findings import findings, typical_terms
from calib.model.calibration import Calibration
from calib.model.nonlinearity import IN_INFLOW, IN_OUTPUT, IN_SUM
from calib.model.tuning import LOW_CURRENT
from calib.model.under_load import HEAVY_LOAD, small_signal, steady_currents
from calib.report.figures import BLUE, GREEN, ORANGE, panels, plain

_COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7")
_LINEAR: dict = {"color": "0.6", "linestyle": "--", "linewidth": 1}
_SHOWN_NEURONS = 5


def _each_receptor(calibration: Calibration) -> list[tuple[int, dict]]:
    """Return the index and the line style of each one that weights use."""
    return [
        (i, {"label": plain(name), "color": _COLOURS[i % len(_COLOURS)]})
        for i, (name, own) in enumerate(calibration.by_receptor().items())
        if own.synapses.ok.any()
    ]


def _weight_map(panel: Axes, calibration: Calibration) -> None:
    assert calibration.weight_map is not None
    levels = calibration.weight_map.levels[1:]
    for receptor, style in _each_receptor(calibration):
        panel.plot(levels, calibration.weight_map.values[receptor, 1:] / levels, ".-", **style)
    panel.axhline(1, **_LINEAR)
    panel.set(xscale="log", xlabel="weight", ylabel="effective weight / code")


def _slots(panel: Axes, calibration: Calibration) -> None:
    assert calibration.weight_map is not None
    panel.hist(calibration.weight_map.slot_factors[calibration.usable].ravel(), 40, color=BLUE)
    panel.set(xlabel="factor of a slot", ylabel="slots")


def _impulse_response(panel: Axes, calibration: Calibration) -> None:
    model, usable = calibration.model, calibration.usable
    times = np.linspace(0, 4 * model.typical_taus(usable).max(), 200)
    name, unit = time_unit(times[-1] / 4)
    for receptor, style in _each_receptor(calibration):
        slow = np.median(model.taus[usable, receptor])
        fast = np.clip(np.median(model.fast_taus[usable, receptor]), 1e-3 * slow, 0.999 * slow)
        response = np.exp(-times / slow) - np.exp(-times / fast)
        panel.plot(times / unit, response / response.max(), **style)
    panel.set(xlabel=f"time after a spike ({name})", ylabel="current / peak")


def _under_load(panel: Axes, calibration: Calibration, column: int, label: str) -> None:
    terms = typical_terms(calibration)
    terms[:, IN_SUM] = 0
    drives = np.linspace(0.05, 1.5 * HEAVY_LOAD, 60)
    factors = np.array([small_signal(np.full(len(terms), x), terms, 0.0)[column] for x in drives])
    for receptor, style in _each_receptor(calibration):
        panel.plot(drives / 2, factors[:, receptor] ** (1 - 2 * column), **style)
    panel.axhline(1, **_LINEAR)
    panel.set(xlabel="drive, in ranges of the neuron", ylabel=label, ylim=(0, None))


def _gain(panel: Axes, calibration: Calibration) -> None:
    _under_load(panel, calibration, 0, "gain / that of a linear synapse")


def _speed(panel: Axes, calibration: Calibration) -> None:
    _under_load(panel, calibration, 1, "tau / that of a linear synapse")


def _shunting(panel: Axes, calibration: Calibration) -> None:
    terms, net = typical_terms(calibration), np.linspace(LOW_CURRENT, 1, 40)
    terms[:, IN_INFLOW + IN_OUTPUT] = 0
    for receptor, style in _each_receptor(calibration):
        if terms[receptor].any():
            drives = np.tile(-np.eye(len(terms))[receptor], (len(net), 1))
            effective = steady_currents(drives, terms, net + 1)
            panel.plot(
                net, effective, color=style["color"], label=f"half a range of {style['label']}"
            )
    panel.plot(net, net, **_LINEAR)
    panel.set(xlabel="sum of the currents", ylabel="current that the neuron follows")


def _adaptation(panel: Axes, calibration: Calibration) -> None:
    usable = np.flatnonzero(calibration.usable)
    tuning = take(calibration.model.tuning, usable[thinning(len(usable), _SHOWN_NEURONS)])
    assert tuning.adaptation is not None
    step = float(np.median(tuning.adaptation.taus)) / 100
    currents = np.outer(np.where(np.arange(300) < 20, -0.1, 0.1), np.ones(len(tuning.span)))
    name, unit = time_unit(100 * step)
    rates = tuning.at(tuning.adaptation.effective(currents, step))
    rate_unit, size = frequency_unit(rates.max())
    panel.plot(
        (np.arange(300) - 20) * step / unit, rates / size, color=BLUE, alpha=0.5, linewidth=1
    )
    panel.set(xlabel=f"time after a step of current ({name})", ylabel=f"rate ({rate_unit})")


_PANELS: dict[str, tuple[Callable[[Axes, Calibration], None], ...]] = {
    "worth": (_weight_map,),
    "slots": (_slots,),
    "faulty slots": (_slots,),
    "second pole": (_impulse_response,),
    "knee": (_speed,),
    "saturation": (_gain,),
    "shunting": (_shunting,),
    "adaptation": (_adaptation,),
}


def further_terms_figure(calibration: Calibration) -> Figure | None:
    """Draw what each term does in a typical neuron. Dashed lines are a chip without it."""
    of_terms = (_PANELS.get(term, (_gain, _speed)) for term in findings(calibration))
    drawings = list(dict.fromkeys(draw for draws in of_terms for draw in draws))
    if not drawings or not calibration.usable.any():
        return None
    rows = ceil_divide(len(drawings), 3)
    figure, axes = panels(rows, 3, 11, 2.9 * rows)
    for panel, draw in zip(axes.flat, drawings):
        draw(panel, calibration)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(frameon=False, fontsize=8)
    for panel in axes.flat[len(drawings) :]:
        panel.set_visible(False)
    return figure
