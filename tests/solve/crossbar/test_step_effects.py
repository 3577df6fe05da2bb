"""The effects of steps of weights, against their definition in plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.model.weight_map import WeightMap
from calib.solve.crossbar.moves import Moves
from calib.solve.crossbar.step_effects import Activity, StepEffects
from calib.solve.crossbar.wiring import Lines, Wiring

N, SOURCES, FAN_IN, VALUES = 6, 9, 4, 2
EDGES, STEPS_PER_LAG = np.array([0, 5, 12]), 4.0


def by_definition(wiring, gains, activity, decoders, jacobian, moves):
    """Return (moves, values * steps)."""
    weights = np.zeros((N, SOURCES))
    sizes = wiring.weights * gains[wiring.targets, wiring.receptors]
    np.add.at(weights, (wiring.targets, wiring.sources), sizes)
    effects = []
    for connection, new, effective in zip(moves.connections, moves.sources, moves.effective):
        receptor, target = wiring.receptors[connection], wiring.targets[connection]
        old, filtered = wiring.sources[connection], activity.filtered[receptor]
        current = (
            effective * gains[target, receptor] * (filtered[new] - (new != old) * filtered[old])
        )
        rate = current * activity.slopes[target]
        slope = np.hstack([np.gradient(run) for run in np.split(rate, EDGES[1:-1])])
        looped = (decoders * weights[:, target]) @ activity.slopes
        looped -= (jacobian @ decoders[:, target])[:, None]
        effects.append(np.outer(decoders[:, target], STEPS_PER_LAG * slope) + looped * rate)
    return np.reshape(effects, (len(effects), -1))


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 999))
def test_effects_are_those_of_the_definition(seed):
    rng, count = np.random.default_rng(seed), N * FAN_IN
    wiring = Wiring(
        receptors=rng.integers(2, size=count),
        targets=np.arange(N).repeat(FAN_IN),
        sources=np.concatenate([rng.choice(SOURCES, FAN_IN, replace=False) for _ in range(N)]),
        weights=rng.integers(1, 8, count),
        lines=Lines(*np.zeros((3, 0))),
        settling_time=0.1,
        pulse_length=0.1,
        pulse=np.zeros(0),
    )
    model = SimpleNamespace(
        gains=rng.normal(size=(N, 2)), weight_map=WeightMap.proportional(N, 2, 7)
    )
    filtered, slopes = (rng.random((*x, EDGES[-1]), np.float32) for x in ((2, SOURCES), (N,)))
    activity = Activity(filtered, slopes, EDGES, STEPS_PER_LAG)
    decoders, jacobian = rng.normal(size=(VALUES, N)), rng.normal(size=(VALUES, VALUES))
    sources = np.where(rng.random(count) < 0.5, wiring.sources, rng.integers(SOURCES, size=count))
    moves = Moves(np.arange(count), sources, np.zeros((2, count)), rng.random(count))

    effects = StepEffects(
        wiring, model, activity, np.arange(N), decoders, jacobian[None], lambda x: np.hstack(x)
    ).of(moves, count, rng)
    expected = by_definition(wiring, model.gains, activity, decoders, jacobian, moves)
    assert effects.powers == pytest.approx(np.square(expected).sum(1), rel=1e-3)
    assert effects.mixes @ effects.shapes.T == pytest.approx(expected, abs=1e-3 * expected.std())
