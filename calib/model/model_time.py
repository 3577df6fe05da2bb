"""A chip as it looks from a model that runs faster or slower on it than in real time.

A model is never rewritten. The chip's data sheet and calibration are stated in the model's seconds
instead, and solving, refinement and scoring go on as for any chip. Steps and spikes stay the same.
"""

from dataclasses import replace

import numpy as np

from calib.model.calibration import Calibration
from calib.model.synapses import MAX_ORDER, Synapses
from calib.model.tuning import Tuning


def calibration_at(calibration: Calibration, speedup: float) -> Calibration:
    """Return what solving needs of a calibration, where a second of the chip is `speedup`."""
    info = calibration.info
    factor = speedup / info.speedup
    if factor == 1:
        return calibration
    # A crossbar's drives are rates. A factorized chip's are plain numbers.
    gain_factor = 1.0 if info.crossbar is None else factor
    return replace(
        calibration.without_measurements(),
        info=replace(info, time_scale=info.scaled(1)).at_speedup(speedup),
        synapses=_slower_synapses(calibration.synapses, factor, gain_factor),
        tuning=calibration.tuning and _slower_tuning(calibration.tuning, factor),
        loop_delay=calibration.loop_delay * factor,
    )


def _slower_synapses(synapses: Synapses, factor: float, gain_factor: float) -> Synapses:
    powers = factor ** np.arange(MAX_ORDER + 1)
    return replace(
        synapses,
        gain=synapses.gain * gain_factor,
        gain_error=synapses.gain_error * gain_factor,
        delay=synapses.delay * factor,
        polynomial=synapses.polynomial * powers,
        coefficient_errors=synapses.coefficient_errors * powers / gain_factor,
        lag_error=synapses.lag_error * factor,
    )


def _slower_tuning(tuning: Tuning, factor: float) -> Tuning:
    dynamics, adaptation = tuning.dynamics, tuning.adaptation
    return replace(
        tuning,
        rates=tuning.rates / factor,
        dynamics=dynamics
        and replace(
            dynamics,
            weights=dynamics.weights / factor,
            time_unit=dynamics.time_unit * factor,
            noise=dynamics.noise / factor,
            duration=dynamics.duration * factor,
        ),
        adaptation=adaptation and replace(adaptation, taus=adaptation.taus * factor),
        quick_rates=None,
        quick_fit=None,
    )
