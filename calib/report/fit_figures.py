"""The best, a typical and the worst fit of a calibration, ranked by the very miss that is drawn."""

import numpy as np
from matplotlib.figure import Figure

from calib.base.arrays import Array, take, thinning
from calib.base.text import frequency_unit, in_hertz, time_unit
from calib.identify.synapses.rational import floored_variance
from calib.model.calibration import Calibration
from calib.model.measurements import Spectrum
from calib.model.network_check import RateFits
from calib.report.figures import (
    BLUE,
    ORANGE,
    Margins,
    panels,
    plain,
    set_title,
    use_plain_log_ticks,
)

_RANKS = ("best", "typical", "worst")
# Of a larger chip, a sample is ranked.
_MAX_RANKED = 8192


def _compared(calibration: Calibration, rows: Array, spectrum: Spectrum) -> tuple[Array, Array]:
    """Return (rows, lines): the measured responses, and the model's miss as a share of its gain."""
    spectrum, synapses = take(spectrum, rows), take(calibration.synapses, rows)
    seen, model = spectrum.response, synapses.response(spectrum.frequencies, calibration.info.dt)
    if calibration.traits.through_soma:  # The soma's slope is no part of the synapse.
        weights = 1 / floored_variance(spectrum)
        slopes = np.vecdot((seen * model.conj()).real, weights) / np.vecdot(
            abs(model) ** 2, weights
        )
        seen = seen / slopes[:, None]
    return seen, np.abs(seen - model) / np.abs(synapses.gain)[:, None]


def spectral_fits(calibration: Calibration) -> Figure:
    """Draw the measured and fitted responses of three usable synapses, over their residuals."""
    assert calibration.evidence is not None
    spectra = calibration.evidence.fitted, calibration.evidence.held_out
    usable = np.flatnonzero(calibration.synapses.ok)
    usable = usable[thinning(len(usable), _MAX_RANKED)]
    missed = np.hstack([_compared(calibration, usable, spectrum)[1] for spectrum in spectra])
    sizes = np.sqrt(np.square(missed).mean(1))
    ranked = np.argsort(sizes)[[0, len(sizes) // 2, -1]]
    figure, axes = panels(2, 3, 11, 4.6, Margins(0.85, bottom=0.02), sharex=True, sharey="row")
    figure.subplots_adjust(bottom=0.11, wspace=0.08)
    for (top, bottom), rank, place in zip(axes.T, _RANKS, ranked):
        rows = usable[[place]]
        for spectrum, label, colour in zip(spectra, ("fitted to", "held out"), (BLUE, ORANGE)):
            (seen,), (miss,) = _compared(calibration, rows, spectrum)
            top.loglog(spectrum.frequencies, np.abs(seen), ".", color=colour, label=label)
            bottom.semilogx(spectrum.frequencies, 100 * miss, ".", color=colour)
        synapse, hertz = (
            take(calibration.synapses, rows),
            np.geomspace(*spectra[0].frequencies[[0, -1]]),
        )
        model = synapse.response(hertz, calibration.info.dt)[0]
        top.loglog(hertz, np.abs(model), "k", lw=1, label="model")
        set_title(top, f"{rank}: neuron {plain(synapse.ids[0])}, off by {sizes[place]:.2%}")
        bottom.set_xlabel("frequency (Hz)")
    use_plain_log_ticks(axes[0, 0].xaxis)
    use_plain_log_ticks(axes[0, 0].yaxis)
    axes[0, 0].set_ylabel("magnitude")
    axes[0, 0].legend(frameon=False, fontsize=8)
    axes[1, 0].set(ylabel="residual (% of the gain)", ylim=(0, None))
    return figure


def rate_fits(fits: RateFits) -> Figure:
    """Draw three of a crossbar's neurons in a network, against its model."""
    figure, axes = panels(1, 3, 11, 2.9, Margins(), sharey=True)
    unit, size = time_unit(fits.step * len(fits.measured) / 2)
    rate_unit, rate_size = frequency_unit(fits.measured.max())
    times = fits.step * np.arange(len(fits.measured)) / size
    for panel, rank, name, measured, modelled in zip(
        axes[0], _RANKS, fits.ids, fits.measured.T / rate_size, fits.modelled.T / rate_size
    ):
        panel.plot(times, measured, color=BLUE, lw=1.5, label="chip")
        panel.plot(times, modelled, "k--", lw=1, label="model")
        missed = np.sqrt(np.mean((measured - modelled) ** 2))
        set_title(panel, f"{rank}: neuron {plain(name)}, off by {in_hertz(missed * rate_size, 2)}")
        panel.set_xlabel(f"time ({unit})")
    axes[0, 0].set_ylabel(f"rate ({rate_unit})")
    axes[0, 0].set_ylim(0, 1.25 * max(fits.measured.max(), fits.modelled.max()) / rate_size)
    axes[0, 0].legend(frameon=False, fontsize=8, ncols=2, loc="upper right")
    return figure
