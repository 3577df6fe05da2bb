import numpy as np
import pytest

import calib
from calib.theory.stability import loop_poles
from tests.support import PlainChip


def test_a_second_pole_adds_the_pole_of_the_closed_form():
    tau1, tau2, mode = 0.03, 0.002, -20 + 30j
    gain = (1 + tau1 * mode) * (1 + tau2 * mode)
    poles = loop_poles(np.array([[tau1, tau2]]), np.zeros(1), np.array([gain]))
    assert sorted(poles, key=abs) == pytest.approx([mode, -1 / tau1 - 1 / tau2 - mode])


def test_the_oscillator_has_its_own_poles_and_the_synapses(calibration):
    poles = calib.solve_weights("oscillator", calibration).prediction.poles
    assert poles[0] == pytest.approx(10j * np.pi, abs=0.05)
    assert poles.real.min() < -500


def test_weights_that_make_a_stable_system_unstable_are_refused(cli):
    device = "analog,neurons=64,tau2=0.01,noise_seed=0"
    cli("calibrate", "--device", device, "--board", "b.h5")
    with open("fast.toml", "w") as file:
        file.write("A = [[-400.0]]\nB = [[400.0]]")
    command = ("solve", "fast.toml", "--board", "b.h5", "--out", "w.h5")
    assert "too fast for these synapses" in cli(*command, code=1)
    assert "does not exist" in cli("show", "w.h5", code=2)
    assert "unstable" in cli(*command, "--force")
    (result,) = cli("validate", "w.h5", "--device", device, "--json", code=1)["results"]
    assert result["nrmse"] > 1


@pytest.mark.slow
def test_too_much_drive_and_too_few_bits_are_warned_of():
    calibration = calib.calibrate("analog,neurons=128,drive_limit=1.2,weight_bits=5,noise_seed=0")
    with pytest.warns(calib.CalibWarning):
        solution = calib.solve_weights(
            "oscillator,frequency=10,duration=0.6", calibration, method="paper"
        )
    notes = " ".join(solution.notes)
    assert "limit is 1.2" in notes and "rounding to 5 bits" in notes
    with pytest.warns(calib.CalibWarning, match="limit is 1.2"):
        assert (
            calib.solve_weights("oscillator,frequency=10,duration=0.6", calibration).expected_nrmse
            > 0.5
        )


def test_a_few_weak_synapses_do_not_take_the_others_bits():
    chip = PlainChip(noise=1e-4)
    chip.gain[:3], chip.threshold[:3] = 0.02, -0.5
    mixing = np.abs(calib.solve_weights("integrator", calib.calibrate(chip)).weights.mixing[:, 0])
    assert 2 < mixing.max() / np.median(mixing) <= 3.1
