"""How much faster or slower a chip runs than one with biological time constants."""

import math

from devices.data_sheets import DeviceInfo

# A chip at biological speed has about this time constant and, when driven hard, this rate in Hz.
_USUAL_TAU = 0.03
_USUAL_RATE = 300.0
# Chips that are within this factor of it are all treated alike.
_USUAL_SPREAD = 5.0


def synapses_time_scale(info: DeviceInfo) -> float:
    """Return the time scale that the data sheet's synapses suggest."""
    scale = info.nominal_tau / _USUAL_TAU
    return 1.0 if 1 / _USUAL_SPREAD <= scale <= _USUAL_SPREAD else float(f"{scale:.0e}")


def find_time_scale(info: DeviceInfo, neuron_rate: float) -> float:
    """Return the chip's time scale. It differs from 1 only as far as synapses and neurons both do.

    Fast synapses alone do not make a measurement quick: it must still gather enough spikes.
    """
    of_synapses = synapses_time_scale(info)
    if not neuron_rate:
        return min(of_synapses, 1)
    of_neurons = _USUAL_RATE / neuron_rate
    if 1 / _USUAL_SPREAD <= of_neurons <= _USUAL_SPREAD or (of_neurons < 1) != (of_synapses < 1):
        return 1.0
    if 1 / 3 < of_neurons / of_synapses < 3:
        return of_synapses  # It does not change from one measurement to the next.
    nearest = min(of_synapses, of_neurons, key=lambda scale: abs(math.log(scale)))
    return 10.0 ** round(math.log10(nearest))
