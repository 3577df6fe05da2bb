"""The poles that weights give a loop through a board's synapses."""

import numpy as np

from calib.base.arrays import Array, take, thinning
from calib.model.synapses import Synapses
from calib.solve.basis import ChannelBasis, loop_coefficients
from calib.systems.base import System
from calib.theory import series
from calib.theory.stability import loop_poles

# They are found for this many synapses, at evenly spread ranks of lag, and this many modes.
_SAMPLED_SYNAPSES = 8
_SAMPLED_MODES = 32


def predict_poles(
    system: System, synapses: Synapses, dt: float, basis: ChannelBasis, nominal: bool
) -> Array:
    """Return the poles, least stable first, of a loop through the `synapses` that are used."""
    quantiles = (np.arange(_SAMPLED_SYNAPSES) + 0.5) / _SAMPLED_SYNAPSES
    synapses = take(synapses, np.argsort(synapses.lag)[(quantiles * len(synapses)).astype(int)])
    if nominal:
        coefficients = np.tile([1, basis.time_unit], (_SAMPLED_SYNAPSES, 1))
    else:
        coefficients = loop_coefficients(synapses, dt, basis)
    taus = series.to_time_constants(synapses.polynomial)
    modes = np.unique((system.poles().astype(complex) * basis.time_unit).round(8)) / basis.time_unit
    modes = modes[modes.imag >= 0]
    poles = []
    for mode in modes[thinning(len(modes), _SAMPLED_MODES)]:
        variable = np.expm1(mode * basis.step) / basis.step if basis.step else mode
        gains = coefficients @ variable ** np.arange(basis.order + 1) * np.exp(mode * basis.delay)
        poles.append(loop_poles(taus, synapses.delay + dt / 2, gains))
    found = np.concatenate(poles)
    return found[np.argsort(-found.real)]
