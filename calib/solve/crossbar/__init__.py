"""Whole-number weights for a crossbar, each neuron's solved for its own receptors."""
