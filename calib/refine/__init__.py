"""Playing weights on a device, and correcting them from what it does."""
