"""An emulator of DYNAP-SE. `docs/vendor-chips.md` says which values are from a source."""

from devices.dynapse.chip import DynapSEChip

__all__ = ["DynapSEChip"]
