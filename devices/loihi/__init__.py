"""Intel's Loihi, through nengo-loihi. Only `upstream` touches that library."""

from devices.loihi.chip import LoihiChip

__all__ = ["LoihiChip"]
