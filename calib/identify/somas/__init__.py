"""Fitting the somas' tuning curves, and their dynamic responses."""
