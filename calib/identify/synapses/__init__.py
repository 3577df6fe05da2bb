"""Fitting synapses to what a driver measured: their currents, or their effect on the soma."""
