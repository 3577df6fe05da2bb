"""The vendor's package, as far as the driver uses it."""
