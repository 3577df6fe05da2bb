"""Probing a crossbar through its input lines."""
