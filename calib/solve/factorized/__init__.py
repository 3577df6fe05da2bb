"""Weights for a chip that takes decoders and a mixing matrix: the paper's decomposition."""
