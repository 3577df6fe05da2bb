"""Figures of a board. Each costs about the same for any number of neurons."""

from datetime import datetime

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from calib.base.arrays import Array, take, thinning
from calib.base.text import frequency_unit, in_hertz, time_unit
from calib.identify.synapses.rational import floored_variance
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
    use_plain_log_ticks,
)

_FAULT_COLOURS = (
    "#000000",
    "#D55E00",
    "#CC79A7",
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#56B4E9",
    "#F0E442",
)


def _quantities(calibration: Calibration) -> list[tuple[str, Array]]:
    synapses = calibration.synapses
    unit, size = time_unit(np.median(synapses.lag[synapses.ok]))
    slowest = synapses.time_constants[:, 0]
    found = [
        (f"slowest time constant ({unit})", slowest / size),
        (f"faster poles and delay ({unit})", (synapses.lag - slowest) / size),
        ("error of c1/c0 (%)", 100 * synapses.lag_error / np.abs(synapses.lag)),
    ]
    if synapses.receptor is not None:  # It has one pole, and a gain that includes the soma's.
        unit, size = frequency_unit(1 / np.median(synapses.gain[synapses.ok]))
        found[1] = (f"1 / gain (weight times {unit})", 1 / size / synapses.gain)
    elif not calibration.traits.through_soma:
        found.insert(1, ("gain", synapses.gain))
    return [(name, np.where(synapses.ok, values, np.nan)) for name, values in found]


def _limits(values: Array, tail: float) -> tuple[float, float]:
    low, high = np.nanquantile(values, (tail, 1 - tail))
    pad = max(1e-3 * abs(high), 1e-12) if high - low < 1e-3 * abs(high) + 1e-12 else 0
    return low - pad, high + pad


def distributions(*receptors: Calibration) -> Figure:
    """Draw a histogram of each parameter over the usable neurons, in a row for each receptor."""
    columns = len(_quantities(receptors[0]))
    figure, axes = panels(
        len(receptors), columns, 11, 2.7 * len(receptors), Margins(right=0.2, top=0.1)
    )
    for calibration, row in zip(receptors, axes):
        _draw_distributions(calibration, row)
    return figure


def _draw_distributions(calibration: Calibration, row: Array) -> None:
    for panel, (name, values) in zip(row, _quantities(calibration)):
        values = values[np.isfinite(values)]
        limits = _limits(values, 0.001 if len(values) > 500 else 0)
        counts = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 60)), limits)
        panel.stairs(*counts, fill=True, color=BLUE)
        panel.set_xlabel(name)
        panel.locator_params("x", nbins=4)
    receptor = calibration.synapses.receptor
    row[0].set_ylabel("neurons" if receptor is None else f"{plain(receptor[0])} synapses")
    if calibration.traits.from_driver:
        size = time_unit(np.median(calibration.synapses.lag[calibration.synapses.ok]))[1]
        row[0].axvline(calibration.info.nominal_tau / size, color=ORANGE, label="data sheet")
        row[0].legend(frameon=False, fontsize=8, loc="upper right", handlelength=1)
        row[0].margins(y=0.15)


def _grid(values: Array) -> Array:
    """Return `values` row by row in a square, filled up with NaN."""
    width = int(np.ceil(np.sqrt(len(values))))
    padded = np.pad(values.astype(float), (0, -len(values) % width), constant_values=np.nan)
    return padded.reshape(-1, width)


def chip_map(calibration: Calibration) -> Figure:
    """Draw the neurons row by row, coloured by parameter and by status."""
    synapses = calibration.synapses
    quantities = _quantities(calibration)[:2] if synapses.ok.any() else []
    figure, axes = panels(1, len(quantities) + 1, 11, 3.3, Margins(0.05, 0.3, 0.1))
    figure.subplots_adjust(right=0.88)  # For the legend.
    for panel, (name, values) in zip(axes[0], quantities):
        low, high = _limits(values, 0.01)
        colours = colormaps["viridis"].with_extremes(bad="white")
        figure.colorbar(panel.imshow(_grid(values), colours, vmin=low, vmax=high), shrink=0.8)
        set_title(panel, name)
    faults = [name for name in synapses.counts() if name != "ok"]
    codes = np.zeros(len(synapses))
    for code, name in enumerate(faults, 1):
        codes[synapses.status == name] = code
    palette = ["#e8e8e8", *_FAULT_COLOURS[: len(faults)]]
    axes[0, -1].imshow(_grid(codes), ListedColormap(palette), vmin=-0.5, vmax=len(faults) + 0.5)
    keys = [
        Patch(color=colour, label=plain(name)) for colour, name in zip(palette, ["ok", *faults])
    ]
    axes[0, -1].legend(
        handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
    )
    set_title(axes[0, -1], "status")
    # The other maps give up a fifth of their width to a colour bar.
    axes[0, -1].set_position(axes[0, -1].get_position(original=True).shrunk(0.8, 1))
    for panel in axes.flat:
        panel.set_axis_off()
    return figure


def examples(synapses: Synapses) -> dict[str, int]:
    """Return the best and a typical usable fit, and the worst of all that were fitted."""
    fitted = np.flatnonzero((synapses.order > 0) & (synapses.status != "dead"))
    with np.errstate(all="ignore"):
        uncertainty = np.nan_to_num(
            np.hypot(synapses.misfit, synapses.lag_error / synapses.lag), nan=1e9
        )
    ranked = fitted[np.lexsort((uncertainty[fitted], ~synapses.ok[fitted]))].tolist()
    if not ranked:
        return {}
    middle = max(int(synapses.ok.sum()) - 1, 0) // 2
    chosen = {ranked[-1]: "worst", ranked[middle]: "typical", ranked[0]: "best"}
    return {name: row for row, name in reversed(chosen.items())}


def spectral_fits(calibration: Calibration) -> Figure:
    """Draw the measured and fitted responses of three neurons, over their residuals."""
    assert calibration.evidence is not None
    chosen = examples(calibration.synapses)
    dt = calibration.info.dt
    figure, axes = panels(
        2, len(chosen), 11, 4.6, Margins(0.85, bottom=0.02), sharex=True, sharey="row"
    )
    figure.subplots_adjust(bottom=0.11, wspace=0.08)
    for (top, bottom), (rank, row) in zip(axes.T, chosen.items()):
        synapse = take(calibration.synapses, [row])
        evidence = take(calibration.evidence, [row])
        for spectrum, label, colour in (
            (evidence.fitted, "fitted to", BLUE),
            (evidence.held_out, "held out", ORANGE),
        ):
            hertz = spectrum.frequencies
            seen = spectrum.response[0]
            model = synapse.response(hertz, dt)[0]
            noise = np.sqrt(floored_variance(spectrum)[0])
            if calibration.traits.through_soma:  # The soma's slope is no part of the synapse.
                slope = (seen * model.conj()).real @ noise**-2 / (np.abs(model) ** 2 @ noise**-2)
                seen = seen / slope
                noise = noise / abs(slope)
            top.loglog(hertz, np.abs(seen), ".", color=colour, label=label)
            bottom.semilogx(hertz, np.abs(seen - model) / noise, ".", color=colour)
        hertz = np.geomspace(evidence.fitted.frequencies[0], evidence.fitted.frequencies[-1], 100)
        top.loglog(hertz, np.abs(synapse.response(hertz, dt)[0]), "k", lw=1, label="model")
        set_title(top, f"{rank}: neuron {plain(synapse.ids[0])} ({synapse.status[0]})")
        bottom.axhline(2, color="grey", ls="--", lw=0.8)
        bottom.set_xlabel("frequency (Hz)")
    use_plain_log_ticks(axes[0, 0].xaxis)
    use_plain_log_ticks(axes[0, 0].yaxis)
    axes[0, 0].set_ylabel("size of response")
    axes[0, 0].legend(frameon=False, fontsize=8)
    axes[1, 0].set(ylabel="residual / noise", ylim=(0, None))
    return figure


def tuning_curves(calibration: Calibration) -> Figure:
    """Draw a sample of the tuning curves, as driven by the data sheet and as calibrated."""
    assert calibration.tuning is not None
    usable = np.flatnonzero(calibration.synapses.ok)
    tuning = take(calibration.tuning, usable[thinning(len(usable), 40)])
    figure, axes = panels(1, 2, 11, 3, Margins(top=0.1), sharey=True)
    x = np.linspace(-1, 1, 97)
    unit, size = frequency_unit(np.median(tuning.rates.max(1)))
    axes[0, 0].set_ylabel(f"rate ({unit})")
    if tuning.rest is not None:
        synapses = take(calibration.synapses, usable[thinning(len(usable), 40)])
        assert synapses.receptor is not None
        rates, drives = tuning.at(x[:, None]) / size, (x[:, None] - tuning.rest) / synapses.gain
        unit, size = frequency_unit(np.median(drives[-1]))
        axes[0, 0].plot(drives / size, rates, lw=0.9, alpha=0.8)
        axes[0, 0].set_xlabel(f"drive on {plain(synapses.receptor[0])} (weight times {unit})")
        axes[0, 1].plot(x, rates, lw=0.9, alpha=0.8)
        axes[0, 1].set_xlabel("current")
        return figure
    scales = {
        "drive": np.ones_like(tuning.scale),
        "share of each neuron's working range": tuning.scale,
    }
    for panel, (name, scale) in zip(axes[0], scales.items()):
        panel.plot(x, tuning.at(x[:, None] * scale) / size, lw=0.9, alpha=0.8)
        panel.set_xlabel(name)
    return figure


def responses_in_time(calibration: Calibration) -> Figure:
    """Draw three neurons' rates along a sine, and what the responses gain on held-out input."""
    tuning = calibration.tuning
    assert tuning is not None and tuning.dynamics is not None
    dynamics = tuning.dynamics
    usable = np.flatnonzero(calibration.synapses.ok)
    by_threshold = usable[np.argsort(tuning.rates[usable].mean(1), kind="stable")[::-1]]
    shown = by_threshold[(np.array([0.15, 0.5, 0.8]) * len(usable)).astype(int)]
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

    figure, axes = panels(1, len(shown) + 1, 11, 3, Margins())
    for panel, neuron, rates, steady in zip(axes[0], shown, moving.T, static.T):
        panel.plot(times, steady, color="grey", lw=1, label="static curve")
        panel.plot(times, rates, color=BLUE, lw=1.4, label="with its response")
        set_title(panel, f"neuron {plain(calibration.synapses.ids[neuron])}")
        panel.set_xlabel(f"time in a {in_hertz(hertz, 2)} cycle ({unit})")
    axes[0, 0].set_ylabel(f"rate ({rate_unit})")
    axes[0, len(shown) - 1].legend(frameon=False, fontsize=8, loc="upper right")
    axes[0, len(shown) - 1].set_ylim(top=1.3 * max(moving[:, -1].max(), 1e-9))
    errors = 100 * np.array([dynamics.static_error, dynamics.error])
    bars = axes[0, -1].bar(["static\ncurves", "with\nresponses"], errors, color=["grey", BLUE])
    axes[0, -1].bar_label(bars, fmt="%.2g")
    axes[0, -1].margins(y=0.15)
    set_title(axes[0, -1], "error on held-out input (%)")
    return figure


def history_figure(history: list[Calibration]) -> Figure:
    """Draw how lags and gains have moved since the first calibration, and the usable neurons."""
    figure, axes = panels(1, 3, 11, 3.2, sharex=True)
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
    axes[0, 2].plot(numbers, [past.usable.sum() for past in history], "o-", color=BLUE)
    set_title(axes[0, 2], "usable neurons")
    axes[0, 2].locator_params("y", integer=True)
    ticks = numbers[thinning(len(numbers), 5)]
    labels = [f"{n}\n{datetime.fromisoformat(history[n - 1].date):%y-%m-%d}" for n in ticks]
    for panel in axes[0]:
        panel.set_xticks(ticks, labels, fontsize=8)
        panel.set_xlabel("calibration")
    return figure
