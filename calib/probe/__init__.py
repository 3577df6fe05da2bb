"""Stimuli, and the experiments that play them on a device."""
