"""Each chip here has one fault, which the cause of its error must name."""

from dataclasses import replace

import nengo
import pytest

import calib
from calib.base.progress import collecting_warnings
from tests.once import calibrated
from tests.support import DAMPED_OSCILLATOR, LARGER_CROSSBAR, SLOW_INTEGRATOR, SMALL


def cause(system, board, **options):
    return calib.solve_weights(system, board, force=True, **options).prediction.diagnosis


def with_info(calibration, **changes):
    return replace(calibration, info=replace(calibration.info, **changes))


def test_baselines_are_blamed_for_what_they_leave_out(calibration):
    assert "data sheet" in cause("oscillator,frequency=8", calibration, method="nominal")
    assert "static tuning curves" in cause("oscillator", calibration, method="paper")


def test_a_board_without_responses_in_time_is_named(static):
    assert "dynamic responses" in cause("oscillator", static)


@pytest.mark.slow
def test_of_two_limits_the_one_that_binds_is_named(calibration):
    limited = with_info(calibration, drive_limit=0.6, weight_bits=16)
    assert "drive is limited to 0.6" in cause("oscillator,frequency=8,duration=0.6", limited)
    coarse = with_info(calibration, drive_limit=50, weight_bits=2)
    assert "rounded to 2 bits" in cause("oscillator,frequency=8,duration=0.6", coarse)


def test_a_task_beyond_the_range_is_named(calibration):
    task = calib.Task((calib.Signal("sine", 2.5, 1),), 1.0)
    assert "beyond its range" in cause(calib.LinearSystem([[-20]], [[20]], task=task), calibration)


def test_lost_spikes_are_named(calibration):
    assert "lost 5.0% of its spikes" in cause("oscillator", replace(calibration, lost_share=0.05))


@pytest.mark.slow
def test_scattered_connections_raise_the_expected_error_and_are_named():
    board = calibrated(LARGER_CROSSBAR)
    even, scattered = (
        calib.solve_weights(SLOW_INTEGRATOR, replace(board, connection_scatter=scatter))
        for scatter in (0.01, 0.5)
    )
    assert scattered.expected_nrmse > 1.5 * even.expected_nrmse
    assert "single connections differ" in scattered.prediction.diagnosis


@pytest.mark.slow
def test_a_miss_in_the_check_on_a_network_is_named_with_its_size():
    board = calibrated(LARGER_CROSSBAR)
    missed = replace(board, network_check=replace(board.network_check, loop_error=0.1))
    assert "fed back by 10.0%" in cause(SLOW_INTEGRATOR, missed)


@pytest.mark.slow
def test_a_chip_of_one_bit_is_not_told_to_use_more_levels():
    board = calib.calibrate("crossbar,neurons=64,levels=1,fan_in=32,noise_seed=1", effort=0.5)
    found = cause(DAMPED_OSCILLATOR, board)
    assert found and "more levels" not in found


def test_a_plain_memory_is_not_called_too_fast(calibration):
    with nengo.Network() as model:
        first, memory = nengo.Ensemble(50, 1), nengo.Ensemble(50, 1)
        nengo.Connection(nengo.Node([0]), first)
        nengo.Connection(first, memory, transform=0.1, synapse=0.1)
        nengo.Connection(memory, memory, synapse=0.1)
        nengo.Probe(memory, synapse=0.01)
    assert "too fast" not in cause(model, calibration)


def test_a_chip_that_is_not_its_model_is_said_to_be_just_that(calibration):
    weights = calib.solve_weights("oscillator,frequency=3", calibration)
    with collecting_warnings() as messages:
        calib.validate_system(weights, f"{SMALL},tau=0.034,nominal_tau=0.031")
        calib.validate_system(replace(weights, modelled=None), f"{SMALL},tau=0.034")
    assert "the chip has changed" in messages[0] and "calib refresh" in messages[0]
    assert "does not do what its model does" in messages[-1]
