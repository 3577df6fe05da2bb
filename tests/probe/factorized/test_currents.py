import numpy as np
import pytest

import calib
from devices import open_device
from tests.support import PlainChip


def errors(chip, calibration):
    good = calibration.synapses.ok & ~chip.truth.faulty
    found, true = calibration.synapses, chip.truth.synapses
    return (found.gain / true.gain - 1)[good], (found.lag / true.lag - 1)[good], good


def test_noise_does_not_bias_the_fit_and_the_errors_are_honest():
    chip = open_device("analog,neurons=600,noise=0.1,noise_seed=0")
    calibration = calib.calibrate(chip)
    gain, lag, good = errors(chip, calibration)
    found = calibration.synapses
    assert abs(gain.mean()) < 1e-3 and abs(lag.mean()) < 1e-3
    true_c1 = (chip.truth.synapses.lag / np.where(good, chip.truth.synapses.gain, 1))[good]
    inside = (
        np.abs(found.coefficients[good, 1] - true_c1) < 1.96 * found.coefficient_errors[good, 1]
    )
    assert 0.9 < inside.mean() < 0.985
    assert (found.status[chip.truth.faulty] == "dead").all()
    assert good.sum() > 0.99 * (~chip.truth.faulty).sum()


@pytest.mark.parametrize(
    "options",
    [
        "nominal_tau=0.0103",
        "nominal_tau=0.093",
        "tau=0.01,delay=0.01",
        "tau2=0.031,mismatch=0",
        "adc_range=0.4",
        "noise=0,adc_bits=24",
        "max_traces=10",
        "drive_limit=1",
    ],
)
def test_the_stimulus_adapts_to_the_chip(options):
    chip = open_device(f"analog,neurons=24,faults=0,noise_seed=0,{options}")
    gain, lag, good = errors(chip, calib.calibrate(chip))
    # Some thresholds lie past a limit, and the smaller stimulus doubles the errors.
    usable, most = (0.8, 0.012) if "limit" in options else (0.99, 0.006)
    assert good.mean() > usable
    assert np.median(np.abs(gain)) < most and np.median(np.abs(lag)) < most


@pytest.mark.parametrize("stimulus", ["prbs", "step", "impulse"])
def test_every_stimulus_finds_the_same_synapses(stimulus):
    chip = open_device("analog,neurons=32,faults=0,noise_seed=0")
    _, lag, good = errors(chip, calib.calibrate(chip, stimulus=stimulus))
    assert good.all() and np.median(np.abs(lag)) < 0.004


def test_a_late_sample_is_a_delay_and_not_a_second_pole():
    chip = PlainChip(neurons=32, late=1)
    found = calib.calibrate(chip).synapses
    assert (found.order == 1).all()
    assert np.median(found.delay) == pytest.approx(1e-3, rel=0.05)
    assert found.time_constants[:, 0] == pytest.approx(chip.tau, rel=0.01)


def test_each_fault_gets_its_own_status():
    class Faulty(PlainChip):
        def bend(self, current):
            current = current.copy()
            current[..., 1] = np.maximum(current[..., 1], 0)
            return current

        def trace(self, inputs, signal, neurons, every=1):
            rows = super().trace(inputs, signal, np.arange(32), every)
            rows[:, 2] = np.clip(rows[:, 2], -0.01, 0.01)
            rows[:, 3] += 30 * self.rng.standard_normal(len(rows))
            return rows[:, neurons]

    chip = Faulty(neurons=32, noise=0.002)
    chip.gain[0], chip.tau[4], chip.tau[5] = 0, 1e-5, 1.0
    status = calib.calibrate(chip).synapses.status
    assert list(status[:6]) == [
        "dead",
        "nonlinear",
        "saturated",
        "noisy",
        "undersampled",
        "unsettled",
    ]
    assert (status[6:] == "ok").all()


def test_tuning_curves_match_the_neurons():
    chip = PlainChip(neurons=32)
    tuning = calib.calibrate(chip).tuning
    drives = np.linspace(-1, 1, 21)[:, None] * np.ones(32)
    assert np.sqrt(np.mean((tuning.at(drives) - chip.rates(drives * chip.gain)) ** 2)) < 3


def test_an_inverted_synapse_is_usable():
    chip = PlainChip()
    chip.gain[::2] *= -1
    calibration = calib.calibrate(chip)
    assert calibration.synapses.gain == pytest.approx(chip.gain, rel=0.01)
    (result,) = calib.validate_system("integrator", chip, calibration, methods=["identified"])
    assert result.nrmse < 0.1
