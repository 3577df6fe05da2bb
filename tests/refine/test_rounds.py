from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.probe.session import Session
from calib.refine import residual_fit, rounds
from calib.solve.crossbar.solver import CrossbarSolver
from devices import open_device
from tests.once import solved
from tests.support import (
    CROSSBAR,
    DAMPED_OSCILLATOR,
    SLOW_INTEGRATOR,
    SMALL,
    PlainChip,
    error,
    without_dynamics,
)


@pytest.mark.slow
def test_refinement_mends_the_oscillator_from_spikes_within_its_budget(static, tmp_path):
    session = Session(open_device(f"{SMALL},readout=spikes"))
    calib.solve_weights("oscillator", static, tmp_path / "w.h5", device=session, budget=12)
    refined = calib.load_weights(tmp_path / "w.h5")
    paper = calib.solve_weights("oscillator", static, method="paper")
    assert refined.method == "refined" and session.chip_time <= 12 + 1e-9
    assert error(refined, SMALL) < 0.12 < 0.4 < error(paper, SMALL)
    assert refined.weights.decoders.shape == paper.weights.decoders.shape
    assert refined.correction.lead == pytest.approx(0.5e-3, abs=0.25e-3)
    assert len(refined.rounds) >= 2 and refined.rounds[0].kept


def test_refinement_makes_up_what_the_calibration_could_not_know(calibration):
    session = Session(open_device(f"{SMALL},tau=0.0313,nominal_tau=0.031"))
    refined = calib.solve_weights("oscillator", calibration, device=session, budget=14)
    assert refined.uses_dynamics and session.chip_time <= 14 + 1e-9
    identified = calib.solve_weights("oscillator", calibration)
    assert error(refined, session) < 0.1 < 0.2 < error(identified, session)


def test_refinement_never_plays_the_input_that_is_scored():
    played = []

    class Spy(PlainChip):
        def run(self, inputs):
            played.append(inputs)
            return super().run(inputs)

    chip = Spy(signals="none")
    board = calib.calibrate(chip, effort=0.3)
    played.clear()
    weights = calib.solve_weights("integrator", board, device=chip)
    calib.validate_system(weights, chip)
    *training, scored = played
    assert len(training) > 4
    for inputs in training:
        steps = min(len(inputs), len(scored))
        assert np.linalg.norm(inputs[:steps] - scored[:steps]) > 0.1 * np.linalg.norm(
            scored[:steps]
        )


@pytest.mark.slow
def test_states_that_the_input_cannot_steer_are_refined_too():
    chip, omega = "analog,neurons=600,noise_seed=0", 8 * np.pi
    a = [[-10, 0, 0], [0, 0, -omega], [0, omega, 0]]
    system = calib.LinearSystem(a, [10, 0, 0], initial=[0, 0.6, 0])
    board = without_dynamics(calib.calibrate(chip))
    paper, refined = calib.validate_system(system, chip, board, methods=["paper", "refined"])
    assert refined.nrmse < paper.nrmse / 2.5


def test_a_harmful_correction_is_not_kept(calibration, monkeypatch):
    def harm(designs, targets):
        return np.full((designs[0].shape[1], 1), 3.0)

    monkeypatch.setattr(residual_fit, "cross_validated_ridge", harm)
    solution = calib.solve_weights("integrator", calibration, device=SMALL, budget=6)
    assert solution.rounds and not any(r.kept for r in solution.rounds)
    assert solution.method == "identified" and solution.correction is None


def test_too_small_a_budget_is_reported_and_not_exceeded(calibration):
    session = Session(open_device(SMALL))
    with pytest.warns(calib.CalibWarning, match="too little"):
        calib.solve_weights("integrator", calibration, device=session, budget=0.1)
    assert session.chip_time == 0


def test_refinement_needs_a_device(calibration):
    with pytest.raises(calib.InputError, match="--device"):
        calib.solve_weights("integrator", calibration, method="refined")


@pytest.mark.slow
def test_a_large_budget_buys_more_trials_and_not_longer_ones(calibration, monkeypatch):
    task = calib.Task((calib.Signal("sine", 2.0, 2),), 8.0)
    system = calib.LinearSystem([[-1.0]], [[1.0]], task=task)
    device, seconds = open_device(SMALL), []
    run = device.run

    def timed(inputs):
        seconds.append(len(inputs) * device.info.dt)
        return run(inputs)

    monkeypatch.setattr(device, "run", timed)
    calib.solve_weights(system, calibration, device=device, budget=86)
    short = [length for length in seconds if length < 7.9]  # The others are whole tasks.
    assert max(short) < 4 and sum(seconds) <= 86
    assert sum(short) > 45


def test_a_crossbars_weights_that_turn_out_worse_than_the_start_are_not_returned(
    crossbar, monkeypatch
):
    """The rounds are made to keep harmful weights."""

    def kicked(solver, solution, residual):
        wiring = solution.wiring
        return replace(solution, wiring=replace(wiring, pulse=np.full_like(wiring.pulse, 1.0)))

    monkeypatch.setattr(CrossbarSolver, "adjusted", kicked)
    monkeypatch.setattr(rounds, "_CLEARLY_WORSE", 1e9)
    solution = calib.solve_weights(SLOW_INTEGRATOR, crossbar, device=CROSSBAR)
    assert solution.rounds[0].kept and solution.method == "identified"
    assert "identified weights are kept" in solution.notes[-1]
    assert (solution.wiring.pulse != 1.0).all()


def test_a_correction_that_harms_only_a_long_task_is_not_kept(calibration, monkeypatch):
    """A leak of 0.3 a second hardly shows in a trial, and takes most of a memory of 10 s."""

    def leaky(refinement):
        solver = refinement._solver
        none = solver.no_correction()
        terms = np.where(none.degrees == 1, 0.3, 0.0)
        kept = rounds.Round(1, "dynamics", 0.03, 0.02, True, 1.0)
        return replace(solver.solution(replace(none, state_terms=terms)), rounds=(kept,))

    monkeypatch.setattr(rounds.Refinement, "run", lambda _: None)
    monkeypatch.setattr(rounds.Refinement, "best", leaky)
    task = calib.Task((calib.Signal("kick", 0.7, 5),), 10.0)
    memory = calib.LinearSystem([[0.0]], [[1.0]], task=task)
    solution = calib.solve_weights(memory, calibration, device=SMALL, budget=40)
    assert solution.method == "identified" and "refined ones scored" in solution.notes[-1]


def test_a_chip_that_cannot_run_the_whole_task_is_refined_but_judged_on_all_of_it(calibration):
    system, chip = "oscillator,duration=10", f"{SMALL},max_steps=20000"
    solution = calib.solve_weights(system, calibration, device=chip)
    assert solution.rounds and solution.expected_nrmse > 0.99 * solved(system).expected_nrmse


def test_a_lucky_first_round_does_not_undo_a_correction(calibration, monkeypatch):
    """The starting weights' trials are made to look all but perfect, as spike noise can."""
    play_start = rounds.Refinement._play_start

    def lucky(refinement, drawn):
        play_start(refinement, drawn)
        refinement._error *= 0.01

    monkeypatch.setattr(rounds.Refinement, "_play_start", lucky)
    chip = f"{SMALL},tau=0.0313,nominal_tau=0.031"
    assert error(calib.solve_weights("oscillator", calibration, device=chip), chip) < 0.15


@pytest.mark.slow
def test_refinement_from_every_neurons_spikes_mends_a_network_that_is_far_off():
    board = calib.calibrate("crossbar,neurons=128,noise_seed=1", effort=0.5)
    spec = "crossbar,neurons=128,recurrent_gain=0.9,noise_seed=1"
    weights = calib.solve_weights(DAMPED_OSCILLATOR, board, device=spec, budget=30)
    assert weights.rounds[0].error_before > 0.3 and len(weights.rounds) > 3
    assert calib.validate_system(weights, spec)[0].nrmse < 0.25
