"""The emulated router, against the vendor's rule as a plain count, and against the data sheet."""

import math

import numpy as np
import pytest

from devices import InputError, Spikes, open_device
from devices.brainscales.router import route
from devices.connection_table import ConnectionTable


def rows_for(weights, sources):
    """The most excitatory and the most inhibitory connections of any neuron, made even."""
    most = [max(np.count_nonzero(row[sources]) for row in matrix) for matrix in weights]
    return 2 * math.ceil(sum(most) / 2)


def passes_the_count(weights):
    """The router's first stage, for up to 64 input lines."""
    n = weights.shape[1]
    for half in (weights[:, first : first + 256] for first in range(0, n, 256)):
        waiting = list(range(n, weights.shape[2]))
        for bus in range(4):
            blocks = [[i for i in range(n) if i % 256 // 32 == b] for b in (bus, bus + 4)]
            left, lines = 64 - sum(rows_for(half, block) for block in blocks), []
            if left < 0:
                return False
            while waiting and rows_for(half, [*lines, waiting[0]]) <= left:
                lines.append(waiting.pop(0))
        if waiting:
            return False
    return True


def rows_of(weights):
    places = np.nonzero(weights)
    n = weights.shape[1]
    return places[1], route(ConnectionTable(*places, weights[places]), n, weights.shape[2] - n)


def test_it_refuses_just_what_the_count_does():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        n = rng.choice([160, 256, 300, 512])
        weights = np.zeros((2, n, n + 32), int)
        density = np.append(np.full(n, rng.uniform(0.1, 0.5) * min(256 / n, 1)), [0.8] * 32)
        weights[:, rng.choice(n, 8)] = rng.random((2, 8, n + 32)) < density
        outcomes.append(passes_the_count(weights))
        if outcomes[-1]:
            rows_of(weights)
        else:
            with pytest.raises(InputError, match="the router refuses"):
                rows_of(weights)
    assert 5 < sum(outcomes) < 55


def test_two_blocks_on_a_bus_need_rows_of_their_own_whatever_the_data_sheet_says():
    chip, weights = open_device("brainscales"), np.zeros((2, 256, 288), int)
    weights[0, 0, :32] = weights[0, 1, 128:160] = 5
    chip.connect(weights)
    weights[1, 2, 0] = 5
    with pytest.raises(InputError, match="bus 0 need 66 rows"):
        chip.connect(weights)


def test_rows_that_add_up_can_still_lack_labels():
    weights = np.zeros((2, 256, 257), int)
    weights[0, 0, :14] = weights[:, 0, 128:152] = 1
    rows_of(weights)
    weights[0, 0, 256] = 1
    assert passes_the_count(weights)
    with pytest.raises(InputError, match="no labels"):
        rows_of(weights)


@pytest.mark.parametrize("neurons", [8, 128, 129, 256, 300, 512])
@pytest.mark.parametrize("inputs", [1, 5, 32, 33, 64, 256])
def test_all_that_the_data_sheet_allows_gets_a_synapse_of_its_own(neurons, inputs):
    rng = np.random.default_rng([neurons, inputs])
    info = open_device(f"brainscales,neurons={neurons},inputs={inputs}").info
    groups, most = np.array(info.row_groups), info.rows_per_group
    for fullness in (1, 0.6):
        weights = np.zeros((2, neurons, neurons + inputs), int)
        for group in np.unique(groups):
            total = most if rng.random() < fullness else rng.integers(most)
            excitatory = rng.integers(total + 1)
            for matrix, count in zip(weights, (excitatory, total - excitatory)):
                for target in {0, neurons - 1, rng.integers(neurons)}:
                    matrix[target, rng.permutation(np.flatnonzero(groups == group))[:count]] = 1
        assert inputs > 64 or passes_the_count(weights)
        targets, rows = rows_of(weights)
        assert len(set(zip(targets, rows))) == len(rows) and rows.max(initial=0) < 256


@pytest.mark.parametrize(("neurons", "copies"), [(256, 1), (257, 2), (512, 2)])
def test_all_lines_together_stay_within_the_link(neurons, copies):
    chip = open_device(f"brainscales,neurons={neurons}")
    assert 0.5 < copies * 32 * chip.info.max_input_rate * 8e-9 < 1
    chip.connect(np.zeros((2, neurons, neurons + 32), int))
    count = 13 // copies + 1
    too_many = Spikes(np.repeat(np.arange(100), count), np.tile(np.arange(count), 100))
    with pytest.raises(InputError, match="link"):
        chip.play(too_many, 100)
