"""Whole-number weights: against SciPy, within every limit, and on the chip."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import calib
from calib.model.weight_map import WeightMap
from calib.solve.crossbar.bounded_ridge import bounded_ridge
from calib.solve.crossbar.ladder import Ladder, nearest_weight
from calib.solve.crossbar.whole_weights import Problem, Quota, exact_weights, whole_weights
from calib.solve.crossbar.wiring import within
from devices import Receptor, open_device
from devices.crossbar import CrossbarChip
from devices.crossbar_arguments import check_connections
from devices.data_sheets import CrossbarLimits
from tests.once import calibrated
from tests.support import (
    CASES,
    CROSSBAR,
    DAMPED_OSCILLATOR,
    LARGER_CROSSBAR,
    LOWPASS,
    SLOW_INTEGRATOR,
)


def ladder_of(levels, is_signed=False, offset=0.0):
    limits = CrossbarLimits((Receptor("r", int(not is_signed), levels, 0.05),), 2)
    sizes = np.arange(levels + 1.0)
    return Ladder.of(
        limits, WeightMap(sizes, (sizes + offset * (sizes > 0))[None], np.ones((1, 0)))
    )


def problem(seed):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((12, 40)) * rng.lognormal(0, 1, 40) * 10 ** rng.uniform(-1, 2)
    return design, 30 * rng.standard_normal(12), rng


@given(st.integers(0, 999))
def test_the_bounded_ridge_is_scipys(seed):
    design, target, rng = problem(seed)
    high = rng.uniform(0.1, 3, 40)
    low = -high * (rng.random(40) < 0.3)
    found, _ = bounded_ridge(design.T.copy(), target, low, high, np.zeros(12))
    stacked = np.vstack([design, np.eye(40)]), np.append(target, np.zeros(40))
    best = lsq_linear(*stacked, (low, high), "bvls")
    assert np.sum((stacked[0] @ found - stacked[1]) ** 2) / 2 <= 1.001 * best.cost


@given(st.integers(0, 999), st.integers(1, 300), st.booleans(), st.none() | st.integers(1, 45))
def test_one_neurons_weights_never_break_a_limit(seed, levels, is_signed, fan_in):
    design, target, rng = problem(seed)
    noise = rng.uniform(0.01, 1, 40) * (rng.random(40) < 0.9)
    ladder, classes = ladder_of(levels, is_signed), rng.integers(3, size=40)
    task = Problem(design, target, noise, np.zeros(40, int))
    exact = exact_weights(task, ladder, [Quota(classes, 9), Quota(0 * classes, fan_in or 40)])
    columns, weights, _, _ = whole_weights(task, exact.weights, ladder, np.zeros(0))
    assert np.bincount(classes[columns], minlength=1).max() <= 9
    assert weights.dtype.kind == "i" and weights.all() and noise[columns].all()
    assert len(set(columns)) == len(columns) <= (fan_in or 40)
    assert (weights <= levels).all() and (weights >= -levels * is_signed).all()


@given(st.integers(0, 999))
def test_pruning_keeps_some_of_many_sources_that_share_one_job(seed):
    """Two groups of alike sources give one row each. The larger has the smaller weights."""
    rng = np.random.default_rng(seed)
    design = np.repeat(np.eye(2), [110, 40], 1) * rng.uniform(0.99, 1.01, 150)
    task = Problem(design, np.array([1.0, 2.2]), np.full(150, 1e-3), np.zeros(150, int))
    exact = exact_weights(task, ladder_of(100), [Quota(np.zeros(150, int), 40)])
    assert np.count_nonzero(exact.weights) == 40
    assert design @ exact.weights == pytest.approx(task.target, rel=0.01)


@given(st.floats(-70, 70), st.floats(-2.5, 2.5), st.booleans())
def test_a_weight_is_rounded_by_its_effective_value(value, offset, is_signed):
    weight, effective = nearest_weight(ladder_of(63, is_signed, offset), 0, value)
    assert effective == pytest.approx(weight + offset * np.sign(weight))
    options = np.array([0, *(x + offset for x in range(1, 64) if x + offset > 0.31)])
    options = np.append(options, -options * is_signed)
    assert abs(effective - value) <= np.abs(options - value).min() + 1e-9


@given(st.integers(0, 999))
def test_weights_in_uneven_slots_make_up_for_each_others_rounding(seed):
    factors = np.random.default_rng(seed).lognormal(0, 0.2, 16)
    task = Problem(np.ones((1, 16)), np.array([6.3]), np.full(16, 1e-3), np.zeros(16, int))
    ladder = ladder_of(1)
    whole = whole_weights(task, exact_weights(task, ladder, []).weights, ladder, factors)
    assert len(set(whole.slots)) == len(whole.slots) > 2 and (whole.weights == 1).all()
    assert factors[whole.slots].sum() == pytest.approx(6.3, abs=factors.max() / 2)


@given(st.integers(0, 99), st.floats(0.2, 3))
def test_an_input_past_the_lines_range_keeps_its_area(seed, limit):
    signal = np.pad(5 * np.random.default_rng(seed).standard_normal((20, 2)), ((0, 500), (0, 0)))
    carried = within(signal, limit)
    assert np.abs(carried).max() <= limit and carried.sum(0) == pytest.approx(signal.sum(0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_networks_weights_and_lines_never_break_a_limit(seed):
    rng = np.random.default_rng(seed)
    chip = CrossbarChip(
        neurons=24,
        seed=seed,
        receptors=["pair", "signed", "four"][seed % 3],
        levels=int(rng.choice([1, 3, 15, 127])),
        fan_in=int(rng.integers(8, 40)),
        inputs=int(rng.integers(8, 24)),
        max_input_rate=float(rng.choice([400, 1500, 30000])),
    )
    system = ["oscillator,frequency=1,duration=1", LOWPASS][seed % 2]
    weights = calib.solve_weights(
        system, calib.calibrate(chip, effort=0.2), device=chip, budget=7, force=True
    )
    check_connections(chip.info, weights.wiring.table.matrix(weights.info))
    # The chip checks its input spikes too.
    assert np.isfinite(calib.deploy(weights, chip, force=True)).all()


@pytest.fixture(scope="module")
def larger():
    return calibrated(LARGER_CROSSBAR)


@pytest.mark.slow
def test_each_neurons_own_receptors_beat_the_data_sheets(larger):
    nominal, identified, refined = (
        result.nrmse for result in calib.validate_system(DAMPED_OSCILLATOR, LARGER_CROSSBAR, larger)
    )
    assert max(identified, refined) < 0.2
    assert max(identified, refined) < nominal / 2


@pytest.mark.slow
def test_a_run_starts_from_zero_and_integrates_its_input(larger):
    weights = calib.solve_weights(SLOW_INTEGRATOR, larger, device=LARGER_CROSSBAR)
    check_connections(open_device(LARGER_CROSSBAR).info, weights.wiring.table.matrix(larger.info))
    inputs = np.zeros(3000)
    inputs[1000:2000] = 5.0
    output = calib.deploy(weights, LARGER_CROSSBAR, inputs)[:, 0]
    assert output[:1000].mean() == pytest.approx(0, abs=0.07)
    assert output[2200:].mean() == pytest.approx(0.5, abs=0.1)


def test_weights_follow_hardware_ids(crossbar_weights):
    class Backwards(CrossbarChip):
        def connect(self, weights):
            turned = weights[:, ::-1].copy()
            turned[:, :, :64] = turned[:, :, 63::-1].copy()
            super().connect(turned)

        def play(self, inputs, steps):
            spikes = super().play(inputs, steps)
            return replace(spikes, neurons=63 - spikes.neurons)

    chip = Backwards(**vars(open_device(CROSSBAR).options))
    chip.info = replace(chip.info, hardware_ids=tuple(range(63, -1, -1)))
    in_order, backwards = (calib.deploy(crossbar_weights, x, force=True) for x in (CROSSBAR, chip))
    assert in_order.any() and backwards == pytest.approx(in_order)


@pytest.mark.parametrize(
    ("system", "limits", "named"),
    [
        (DAMPED_OSCILLATOR, {"fan_in": 4}, "fan-in of 4"),
        (DAMPED_OSCILLATOR, {"fan_out": 1}, "fan-out of 1"),
        (SLOW_INTEGRATOR, {"n_inputs": 2}, "n_inputs=2"),
    ],
)
def test_weights_that_cannot_work_are_refused_with_the_limit_that_binds(
    crossbar, system, limits, named
):
    info = replace(crossbar.info, crossbar=replace(crossbar.info.crossbar, **limits))
    with pytest.raises(calib.CheckError, match=named):
        calib.solve_weights(system, replace(crossbar, info=info))


def test_weights_are_refused_by_a_chip_that_they_do_not_fit(crossbar_weights):
    with pytest.raises(calib.InputError, match=r"need fan_in=4\d"):
        calib.deploy(crossbar_weights, CROSSBAR.replace("fan_in=48", "fan_in=20"))
    with pytest.raises(calib.InputError, match="factorized"):
        calib.deploy(crossbar_weights, "analog,neurons=64,board_id=crossbar-0")


@pytest.mark.slow
def test_a_nengo_model_with_fast_synapses_runs_and_says_that_it_lags():
    spec = "crossbar,neurons=384,fan_in=64,noise_seed=1"
    weights = calib.solve_weights(CASES / "nengo/thalamus.py", calib.calibrate(spec, effort=0.4))
    assert any("will lag" in note for note in weights.notes)
    assert calib.validate_system(weights, spec)[0].nrmse < 0.15
