"""Trimming a chip's own knobs, from spikes."""
