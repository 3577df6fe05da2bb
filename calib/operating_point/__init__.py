"""Choosing the settings of a chip's knobs at which its fitted model computes best."""
