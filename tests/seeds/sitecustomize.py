"""Shifts the seed of every `numpy.random.default_rng` by the environment's ``SEED_SHIFT``.

That gives other chips, other noise and other probes. The file has this name so that Python loads
it in each process that a test starts, too: `tests/conftest.py` puts its folder on ``PYTHONPATH``.
"""

import os

import numpy as np

# This file may run twice in one process, and must not wrap its own wrapper.
_unshifted_rng = getattr(np.random.default_rng, "__wrapped__", np.random.default_rng)


def _shifted_rng(seed=None):
    shift = int(os.environ.get("SEED_SHIFT") or 0)
    if shift and isinstance(seed, (int, np.integer, list, tuple)):  # It also runs on Python 3.8.
        seed = np.random.SeedSequence(seed, spawn_key=(shift,))
    return _unshifted_rng(seed)


_shifted_rng.__wrapped__ = _unshifted_rng
np.random.default_rng = _shifted_rng
