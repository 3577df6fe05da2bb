"""An emulated crossbar: whole-number weights, a synapse for each receptor, and spikes as input."""

from devices.crossbar.chip import CrossbarChip

__all__ = ["CrossbarChip"]
