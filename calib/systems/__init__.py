"""What to compute: systems, the inputs that they are scored on, and their readers."""
