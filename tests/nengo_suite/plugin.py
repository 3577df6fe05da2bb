"""Runs Nengo's own installed tests on `calib.Simulator`: ``make test-nengo``.

Nengo's plugin does not load in current pytest, so this one gives the fixtures that the tests take.
"""

import tomllib
import zlib
from fnmatch import fnmatch
from pathlib import Path
from unittest.mock import MagicMock

import nengo
import numpy as np
import pytest

import calib

UNSUPPORTED = tomllib.loads(Path(__file__).with_name("unsupported.toml").read_text())


def pytest_generate_tests(metafunc):
    """The chip's neurons take the place of any type, so one stands for all."""
    for name in ("AnyNeuronType", "NonDirectNeuronType", "PositiveNeuronType"):
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, [nengo.LIF])


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if "Simulator" in item.fixturenames]
    for item in items:
        name = f"{item.path.stem}::{item.name}"
        for reason, patterns in UNSUPPORTED.items():
            if any(name.partition("[")[0] == x or fnmatch(name, x) for x in patterns):
                item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture(name="Simulator")
def simulator():
    return calib.Simulator


@pytest.fixture
def seed(request):
    return zlib.crc32(request.node.name.encode()) % 2**31


@pytest.fixture
def rng(seed):
    return np.random.RandomState(seed)


@pytest.fixture
def plt():
    """Nothing is drawn."""
    return MagicMock()


@pytest.fixture
def allclose():
    def compare(a, b, rtol=1e-5, atol=1e-8, xtol=0, equal_nan=False, **_):
        """`xtol` lets either signal be so many samples late."""
        a, b = np.broadcast_arrays(np.atleast_1d(a), np.atleast_1d(b))
        rows = np.arange(len(a))
        shifted = (b[(rows + k).clip(0, len(a) - 1)] for k in range(-xtol, xtol + 1))
        return bool(np.any([np.isclose(a, x, rtol, atol, equal_nan) for x in shifted], 0).all())

    return compare
