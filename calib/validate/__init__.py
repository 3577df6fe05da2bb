"""Proving that weights work."""
