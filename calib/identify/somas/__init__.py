"""Fitting the somas' tuning curves, and their responses in time."""
