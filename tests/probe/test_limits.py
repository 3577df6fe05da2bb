"""Boards with short runs, small buffers, narrow buses, few channels, and other time scales."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from benchmarks.troubled_chip import TroubledChip, TroubledCrossbar
from calib.probe.allowance import Allowance
from calib.probe.pieces import shortest_piece, split_run
from calib.systems.scores import nrmse
from tests.once import solved
from tests.support import SMALL, error


@given(st.integers(1, 10**5), st.integers(1, 10**4), st.floats(1, 500), st.integers(1, 9))
def test_pieces_fit_overlap_and_cover_each_step_once(steps, longest, memory, every):
    pieces = split_run(steps, longest, memory, every)
    if pieces is None:
        assert steps > longest and longest - every < max(shortest_piece(memory), 4 * every)
        return
    assert [p.kept for p in pieces] + [steps] == [0] + [p.end for p in pieces]
    assert all(
        p.end - p.start <= longest and p.start % every == p.kept % every == 0 for p in pieces
    )
    assert all(p.kept - p.start > 4 * memory - every - 1 for p in pieces[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "found"),
    [
        ({"buffer": 40000}, {"max_spikes": 40000}),
        ({"ring": 40000, "readout": "spikes"}, {"max_spikes": 40000}),
        ({"stamps": 2**15}, {"max_steps": 2**15}),
        ({"max_steps": 10000, "max_channels": 2, "input_limit": 0.5}, {}),
    ],
)
def test_a_limit_on_runs_is_worked_round(trouble, found):
    chip = TroubledChip(**trouble)
    calibration = calib.calibrate(chip)
    for name, value in found.items():
        assert getattr(calibration.info, name) == pytest.approx(value, rel=0.001)
    weights = calib.solve_weights("integrator", calibration, device=chip, budget=4)
    assert error(weights, chip) < 0.07


@pytest.mark.slow
def test_a_narrow_bus_is_worked_round_with_fewer_neurons():
    chip = TroubledChip(bus=10000, neurons=96)
    calibration = calib.calibrate(chip)
    assert calibration.info.max_spike_rate == pytest.approx(10000, rel=0.1)
    weights = calib.solve_weights("integrator", calibration)
    assert "bus carries only" in weights.notes[0]
    assert 20 < weights.layout.used.sum() < 70 and error(weights, chip) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "cause"), [({"bus": 8000}, "bus"), ({"buffer": 9000}, "buffer")]
)
def test_weights_that_lose_spikes_are_refused_and_never_replace_good_ones(cli, trouble, cause):
    weights = calib.solve_weights("integrator", calib.calibrate(TroubledChip(), "b.h5"), "w.h5")
    chip = TroubledChip(**trouble)
    for job in (
        lambda: calib.deploy(weights, chip),
        lambda: calib.validate_system(weights, chip),
        lambda: calib.solve_weights("integrator,frequency=1", "b.h5", device=chip, budget=30),
        lambda: calib.refresh("w.h5", chip, "b.h5", "w.h5"),
    ):
        with pytest.raises(calib.DeviceError, match=f"loses spikes .* its {cause}"):
            job()
    assert calib.load_weights("w.h5").date == weights.date


@pytest.mark.parametrize(
    ("driver", "options"),
    [
        (TroubledChip, {}),
        (TroubledChip, {"readout": "spikes"}),
        (TroubledCrossbar, {"neurons": 48, "inputs": 16}),
    ],
)
@pytest.mark.slow
def test_spikes_that_are_dropped_at_random_are_always_warned_of(cli, driver, options):
    chip = driver(drop=0.05, **options)
    with pytest.warns(calib.CalibWarning, match="loses about .* of its spikes"):
        calibration = calib.calibrate(chip, "b.h5")
    assert calibration.lost_share == pytest.approx(0.05, abs=0.02)
    # A lowpass forgets the loop's errors, so the expected error alone would call it good.
    lowpass = calib.LinearSystem([[-30.0]], [[30.0]])
    for job in (
        lambda: calib.solve_weights(lowpass, "b.h5", "w.h5", force=True),
        # A state that stays at zero cannot be scored, so nothing proves that run good.
        lambda: calib.deploy("w.h5", chip, np.zeros(5000), force=True),
        lambda: calib.validate_system(calib.load_weights("w.h5"), chip),
        lambda: calib.refresh("w.h5", None, "b.h5", "w.h5"),
        lambda: calib.refresh("w.h5", chip, "b.h5"),
    ):
        with pytest.warns(calib.CalibWarning, match="readout lost .* behind the identified"):
            job()
        assert calib.load_weights("w.h5").verdict != "good"


def test_a_system_that_forgets_runs_in_pieces_and_one_that_does_not_is_refused(calibration):
    chip = f"{SMALL},max_steps=9000"
    delay = calib.solve_weights("delay,order=3", calibration)
    in_pieces, whole = (calib.validate_system(delay, spec)[0] for spec in (chip, SMALL))
    assert nrmse(in_pieces.output, whole.output) < 0.1
    with pytest.raises(calib.InputError, match=r"max_steps=9000.*cannot be run in pieces"):
        calib.deploy(solved("oscillator"), chip)


@pytest.mark.slow
def test_higher_orders_are_folded_into_the_channels_that_there_are():
    chip = f"{SMALL},max_channels=4"
    calibration = calib.calibrate(chip)
    weights = calib.solve_weights("oscillator", calibration)
    assert len(weights.weights.decoders) == 4 and error(weights, chip) < 0.15
    with pytest.raises(calib.InputError, match=r"needs 6 channels.*max_channels=4"):
        calib.solve_weights("delay,order=3", calibration)


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["current", "spikes"])
def test_no_time_is_absolute(readout):
    steps = []
    for faster in (1, 1e4, 0.01):
        chip = TroubledChip(faster=faster, readout=readout)
        calibration = calib.calibrate(chip)
        assert calibration.info.time_scale == pytest.approx(1 / faster)
        assert not calib.check_drift(chip, calibration).drifted
        stated = calib.LinearSystem.from_transfer_function([1], [1, 0.05 / faster])
        for system in ("integrator", stated):
            assert error(calib.solve_weights(system, calibration), chip) < 0.12
        steps.append(chip.steps)
    assert steps == pytest.approx([steps[0]] * 3, rel=0.05)


def test_a_readout_that_wraps_round_is_probed_lower_and_not_for_longer():
    calibration = calib.calibrate(TroubledChip(wrap=0.1))
    assert calibration.chip_time < 45 and calibration.synapses.ok.mean() > 0.8


def test_a_calibration_that_grows_says_so_first_and_has_a_cap():
    chip = TroubledChip(neurons=48, max_traces=1)
    with pytest.warns(calib.CalibWarning, match="will take more than.*48 times over"):
        calib.calibrate(chip)
    chip = TroubledChip(neurons=48, max_traces=1)
    with pytest.raises(calib.CheckError, match="--max-chip-time"):
        calib.calibrate(chip, max_chip_time=60)
    assert chip.steps * chip.info.dt <= 60


def test_by_default_only_the_stimuli_are_capped():
    info = TroubledChip().info
    allowance = Allowance(25.0, 1.0, None)
    allowance.spend(info, 10, passes=1000)
    with pytest.raises(calib.CheckError, match=r"far slower or noisier.*cap is 300 s"):
        allowance.spend(info, 295, passes=1)
