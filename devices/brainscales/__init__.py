"""An emulator of BrainScaleS-2. `docs/vendor-chips.md` says which values are from a source."""

from devices.brainscales.chip import BrainScaleSChip

__all__ = ["BrainScaleSChip"]
