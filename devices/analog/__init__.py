"""An emulated mixed-signal chip with mismatched synapses and somas."""

from devices.analog.chip import AnalogChip, braindrop

__all__ = ["AnalogChip", "braindrop"]
