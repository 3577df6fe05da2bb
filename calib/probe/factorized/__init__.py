"""Probing a chip with factorized weights, through its channels."""
