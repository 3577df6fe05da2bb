"""Running a driver in another process: in this Python, or in one that a command starts."""
