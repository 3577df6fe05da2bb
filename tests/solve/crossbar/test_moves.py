"""The candidate moves of a wiring, against what carrying them out does."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.solve.crossbar.moves import MoveSampler
from calib.solve.crossbar.wiring import Lines, Wiring

N, SOURCES, FAN_IN = 6, 30, 12


def incoming_of(wiring):
    return [np.flatnonzero(wiring.targets == neuron) for neuron in range(N)]


def currents(wiring, filtered):
    signals = filtered[wiring.receptors, wiring.sources] * wiring.weights[:, None]
    return np.array([signals[own].sum(0) for own in incoming_of(wiring)])


def signals(moves, wiring, filtered):
    """Return what one step of each move adds to its neuron's current."""
    receptors, old = wiring.receptors[moves.connections], wiring.sources[moves.connections]
    lost = (moves.sources != old)[:, None] * filtered[receptors, old]
    return (filtered[receptors, moves.sources] - lost) * moves.effective[:, None]


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([1, 3]), st.sampled_from([None, 20]))
def test_moves_do_what_they_say_and_keep_within_the_limits(crossbar, seed, levels, fan_out):
    rng, limits = np.random.default_rng(seed), crossbar.info.crossbar
    receptors = tuple(replace(receptor, levels=levels) for receptor in limits.receptors)
    limits = replace(limits, receptors=receptors, fan_out=fan_out)
    wiring = Wiring(
        receptors=rng.integers(2, size=N * FAN_IN),
        targets=np.arange(N).repeat(FAN_IN),
        sources=np.concatenate([rng.choice(SOURCES, FAN_IN, replace=False) for _ in range(N)]),
        weights=rng.integers(1, levels + 1, N * FAN_IN),
        lines=Lines(*np.zeros((3, 0))),
        settling_time=0.1,
        pulse_length=0.1,
        pulse=np.zeros(0),
    )
    filtered, old_sources = rng.random((2, SOURCES, 9)), wiring.sources.copy()
    maker = MoveSampler(crossbar.model, limits, rng)
    moves = maker.draw(wiring, incoming_of(wiring), filtered[0])
    steps = rng.integers(moves.room[0], moves.room[1] + 1)
    promised = currents(wiring, filtered)
    changes = signals(moves, wiring, filtered) * steps[:, None]
    np.add.at(promised, wiring.targets[moves.connections], changes)

    maker.carry_out(wiring, moves, steps)
    assert currents(wiring, filtered) == pytest.approx(promised)
    assert ((wiring.weights >= 0) & (wiring.weights <= levels)).all()
    assert all(len(set(wiring.sources[own])) == FAN_IN for own in incoming_of(wiring))
    if fan_out:
        assert (wiring.sources == old_sources).all()
    elif levels == 1:
        assert (moves.sources != old_sources[moves.connections]).any()
