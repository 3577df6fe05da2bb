"""Playing weights on a crossbar, and correcting them from what it does."""
