"""Fitting synapses to recordings from a bench or a circuit simulator."""
