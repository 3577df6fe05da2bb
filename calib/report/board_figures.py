"""Figures of a board. Each costs about the same for any number of neurons."""

from datetime import datetime

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from calib.base.arrays import Array, take, thinning
from calib.base.text import frequency_unit, in_hertz, time_unit
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.model.soma_stage import rates_along
from calib.model.synapses import Synapses
from calib.report.figures import (
    BLUE,
    ORANGE,
    Margins,
    panels,
    plain,
    set_title,
)

# A parameter is not drawn if most synapses have it to within this share.
_ALIKE = 1e-3
_SHOWN_CURVES = 16


def varying_parameters(calibration: Calibration) -> dict[str, Array]:
    """Return those that differ between the usable synapses, by label. Other synapses get NaN."""
    synapses = calibration.synapses
    unit, size = time_unit(np.median(synapses.lag[synapses.ok]))
    slowest = synapses.time_constants[:, 0]
    found = {f"slowest time constant ({unit})": slowest / size}
    if synapses.receptor is not None:  # Its gain includes the soma's.
        found["gain / its median"] = synapses.gain / np.median(synapses.gain[synapses.ok])
    elif not calibration.traits.through_soma:
        found["gain"] = synapses.gain
    found = {name: x for name, x in found.items() if _varies(x[synapses.ok], x[synapses.ok])}
    faster = synapses.lag - slowest
    if _varies(faster[synapses.ok], slowest[synapses.ok]):
        found[f"faster poles and delay ({unit})"] = faster / size
    return {name: np.where(synapses.ok, x, np.nan) for name, x in found.items()}


def _varies(values: Array, beside: Array) -> bool:
    return bool(np.ptp(np.quantile(values, (0.1, 0.9))) > _ALIKE * np.abs(beside).max())


def value_limits(values: Array, tail: float) -> tuple[float, float]:
    """Return a range that leaves out this share of the values at either end."""
    low, high = np.nanquantile(values, (tail, 1 - tail))
    pad = max(1e-3 * abs(high), 1e-12) if high - low < 1e-3 * abs(high) + 1e-12 else 0
    return low - pad, high + pad


def distributions(*receptors: Calibration) -> Figure:
    """Draw a histogram of each parameter over the usable neurons, in a row for each receptor."""
    each = [varying_parameters(own) | _errors(own.synapses) for own in receptors]
    columns = max(map(len, each))
    figure, axes = panels(
        len(receptors), columns, 11, 2.4 * len(receptors), Margins(right=0.2, top=0.1)
    )
    for calibration, parameters, row in zip(receptors, each, axes):
        _draw_distributions(calibration, parameters, row)
        for unused in row[len(parameters) :]:
            unused.set_visible(False)
    return figure


def _errors(synapses: Synapses) -> dict[str, Array]:
    return {"error of c1/c0 (%)": 100 * (synapses.lag_error / np.abs(synapses.lag))[synapses.ok]}


def _draw_distributions(calibration: Calibration, parameters: dict[str, Array], row: Array) -> None:
    for panel, (name, values) in zip(row, parameters.items()):
        values = values[np.isfinite(values)]
        limits = value_limits(values, 0.001 if len(values) > 500 else 0)
        counts = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 60)), limits)
        panel.stairs(*counts, fill=True, color=BLUE)
        panel.set_xlabel(name)
        panel.locator_params("x", nbins=4)
    receptor = calibration.synapses.receptor
    row[0].set_ylabel("neurons" if receptor is None else f"{plain(receptor[0])} synapses")
    if calibration.traits.from_driver and next(iter(parameters)).startswith("slowest"):
        size = time_unit(np.median(calibration.synapses.lag[calibration.synapses.ok]))[1]
        row[0].axvline(calibration.info.nominal_tau / size, color=ORANGE, label="data sheet")
        row[0].legend(frameon=False, fontsize=8, loc="upper right", handlelength=1)
        row[0].margins(y=0.15)


def tuning_curves(calibration: Calibration) -> Figure:
    """Draw a sample of the tuning curves, coloured from the least active neuron to the most."""
    assert calibration.tuning is not None
    usable = np.flatnonzero(calibration.synapses.ok)
    by_rate = usable[np.argsort(calibration.tuning.rates[usable].mean(1))]
    shown = by_rate[thinning(len(usable), _SHOWN_CURVES)]
    tuning, synapses = take(calibration.tuning, shown), take(calibration.synapses, shown)
    figure, axes = panels(1, 1, 7, 3, Margins(top=0.1))
    panel, x = axes[0, 0], np.linspace(-1, 1, 97)
    unit, size = frequency_unit(np.median(tuning.rates.max(1)))
    panel.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, len(tuning.scale))))
    currents = x[:, None] * tuning.scale
    if synapses.receptor is None or tuning.rest is None:
        drives, label = currents, "drive, as a share of full scale"
    else:  # A crossbar's currents are scaled so that all curves are alike. Its drives are not.
        drives = (currents - tuning.rest) / synapses.gain
        drive_unit, drive_size = frequency_unit(np.median(drives[-1]))
        drives /= drive_size
        label = f"drive on {plain(synapses.receptor[0])} (weight times {drive_unit})"
    panel.plot(drives, tuning.at(currents) / size, lw=1.1)
    panel.set(xlabel=label, ylabel=f"rate ({unit})")
    return figure


def dynamic_responses(calibration: Calibration) -> Figure:
    """Draw a neuron's rate along a sine, what its response adds, and the held-out errors."""
    tuning = calibration.tuning
    assert tuning is not None and tuning.dynamics is not None
    dynamics = tuning.dynamics
    usable = np.flatnonzero(calibration.synapses.ok)
    by_threshold = usable[np.argsort(tuning.rates[usable].mean(1), kind="stable")[::-1]]
    shown = by_threshold[[len(usable) // 2]]
    hertz = dynamics.band / 2
    steps_per_cycle = 120
    levels = 0.8 * np.sin(2 * np.pi * np.arange(4 * steps_per_cycle + 2) / steps_per_cycle)
    last_cycle = np.arange(3 * steps_per_cycle, 4 * steps_per_cycle + 1)
    some = take(tuning, shown)
    drives = np.outer(levels, some.span * dynamics.coverage[shown])
    # Where a neuron falls silent, the model takes back part of a spike by a rate below zero.
    moving = rates_along(some, drives, 1 / hertz / steps_per_cycle, last_cycle).clip(0)
    rate_unit, size = frequency_unit(moving.max())
    moving, static = moving / size, some.at(drives[last_cycle]) / size
    unit, size = time_unit(1 / hertz)
    times = np.linspace(0, 1 / hertz / size, len(last_cycle))

    figure, axes = panels(1, 3, 11, 3, Margins(0.8))
    titles = f"neuron {plain(calibration.synapses.ids[shown[0]])}", "what its dynamic response adds"
    for panel, title, rates in zip(axes[0], titles, (moving, moving - static)):
        panel.plot(times, rates, color=BLUE, lw=1.4)
        set_title(panel, title)
        panel.set_xlabel(f"time in a {in_hertz(hertz, 2)} cycle ({unit})")
        panel.set_ylabel(f"rate ({rate_unit})")
    errors = 100 * np.array([dynamics.static_error, dynamics.error])
    bars = axes[0, -1].bar(["static\ncurves", "with\nresponses"], errors, color=["grey", BLUE])
    axes[0, -1].bar_label(bars, fmt="%.2g")
    axes[0, -1].margins(y=0.15)
    set_title(axes[0, -1], "error on held-out input (%)")
    return figure


def history_figure(history: list[Calibration]) -> Figure:
    """Draw how lags and gains have moved since the first calibration."""
    figure, axes = panels(1, 2, 11, 3, sharex=True)
    percentages: list[Array] = [
        np.expm1(chip_kind(past.info).changes_between(history[0], past).shifts) * 100
        for past in history
    ]
    numbers = np.arange(1, len(history) + 1)
    for column, (panel, name) in enumerate(zip(axes[0], ("c1/c0", "gain"))):
        known = [shifts[np.isfinite(shifts[:, column]), column] for shifts in percentages]
        low, middle, high = np.array(
            [np.quantile(x if len(x) else [np.nan], (0.05, 0.5, 0.95)) for x in known]
        ).T
        panel.fill_between(numbers, low, high, color=BLUE, alpha=0.2, label="90% of neurons")
        panel.plot(numbers, middle, "o-", color=BLUE, label="median")
        set_title(panel, f"change in {name} (%)")
    axes[0, 0].legend(frameon=False, fontsize=8)
    ticks = numbers[thinning(len(numbers), 5)]
    labels = [f"{n}\n{datetime.fromisoformat(history[n - 1].date):%y-%m-%d}" for n in ticks]
    for panel in axes[0]:
        panel.set_xticks(ticks, labels, fontsize=8)
        panel.set_xlabel("calibration")
    return figure
