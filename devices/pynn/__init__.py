"""A crossbar driver for anything that PyNN can program."""

from devices.pynn.chip import PyNNChip

__all__ = ["PyNNChip"]
