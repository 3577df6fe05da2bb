import numpy as np
import pytest

import calib
from calib.probe.session import Session
from calib.refine import rounds as refinement
from devices import open_device
from tests.support import SMALL


def error(weights, device=SMALL):
    return calib.validate_system(weights, device)[0].nrmse


def test_refinement_mends_the_oscillator_from_spikes_within_its_budget(calibration, tmp_path):
    session = Session(open_device(f"{SMALL},readout=spikes"))
    calib.solve_weights("oscillator", calibration, tmp_path / "w.h5", device=session, budget=12)
    refined = calib.load_weights(tmp_path / "w.h5")
    identified = calib.solve_weights("oscillator", calibration)
    assert refined.method == "refined" and 8 < session.chip_time <= 12 + 1e-9
    assert error(refined) < 0.12 < 0.4 < error(identified)
    assert refined.weights.decoders.shape == identified.weights.decoders.shape
    assert refined.correction.lead == pytest.approx(0.5e-3, abs=0.25e-3)
    assert [r.kept for r in refined.rounds] == [
        r.error_after < r.error_before for r in refined.rounds
    ]
    assert len(refined.rounds) > 2


def test_states_that_the_input_cannot_steer_are_refined_too():
    chip, omega = "analog,neurons=600,noise_seed=0", 8 * np.pi
    a = [[-10, 0, 0], [0, 0, -omega], [0, omega, 0]]
    system = calib.LinearSystem(a, [10, 0, 0], initial=[0, 0.6, 0])
    identified, refined = calib.validate_system(system, chip, methods=["identified", "refined"])
    assert refined.nrmse < identified.nrmse / 2.5


def test_a_harmful_correction_is_not_kept(calibration, monkeypatch):
    def harm(system, correction, seen, lag):
        return refinement.replace(correction, state_terms=correction.state_terms + 3)

    monkeypatch.setattr(refinement, "fit_residual_dynamics", harm)
    solution = calib.solve_weights("integrator", calibration, device=SMALL, budget=6)
    assert not any(r.kept for r in solution.rounds[1:])
    assert not solution.correction.state_terms.any()


def test_too_small_a_budget_is_reported_and_not_exceeded(calibration):
    session = Session(open_device(SMALL))
    with pytest.warns(calib.CalibWarning, match="too little"):
        calib.solve_weights("integrator", calibration, device=session, budget=0.1)
    assert session.chip_time == 0


def test_refinement_needs_a_device(calibration):
    with pytest.raises(calib.InputError, match="--device"):
        calib.solve_weights("integrator", calibration, method="refined")
