"""Small steps of the weights that add up to a wanted change."""

import numpy as np

from calib.solve.crossbar.adjustment import _matching_pursuit


def test_a_change_is_shared_among_neurons_however_many_connections_each_has():
    owners, wanted = np.array([0, 0, 0, 0, 0, 1]), np.array([60], np.float32)
    effects, room = np.ones((6, 1), np.float32), np.array([[-99] * 6, [99] * 6])
    steps = _matching_pursuit(wanted, effects, owners, np.full(6, 0.01), room, 200)
    first, second = np.bincount(owners, steps)
    assert first + second > 40 and abs(first - second) <= 2
