import numpy as np
import pytest

import calib
from calib.identify.somas.operating_points import has_peak
from devices import open_device
from tests.support import PlainChip, mean_error


def lag_errors(found, true_lag, good):
    miss = (found.lag - true_lag)[good]
    return np.median(miss), np.median(np.abs(miss - np.median(miss)) / true_lag[good])


def test_spikes_alone_give_every_good_synapse_within_its_error_bar():
    covered = []
    # The stated error leaves out distortion, which depends on the stimulus. So each has its own.
    variants = ("soma=lif", "soma=quadratic", "nominal_tau=0.0103", "nominal_tau=0.093")
    for seed, options in enumerate(variants):
        chip = open_device(f"analog,neurons=200,readout=spikes,noise_seed=0,{options}")
        calibration = calib.calibrate(chip, seed=seed)
        found, truth = calibration.synapses, chip.truth
        assert calibration.readout == "spikes"
        assert (found.status[truth.faulty] == "dead").all()
        silent_at_full_scale = truth.somas.threshold > truth.synapses.gain
        assert found.ok[silent_at_full_scale & ~truth.faulty].all() and silent_at_full_scale.any()
        offset, error = lag_errors(found, truth.synapses.lag, found.ok)
        assert abs(offset) < 1.5e-3 and error < 0.02
        miss = np.abs(found.lag - truth.synapses.lag - offset)[found.ok]
        covered.extend(miss < 1.96 * found.lag_error[found.ok])
    assert np.mean(covered) > 0.9


@pytest.mark.slow
def test_irregular_neurons_are_probed_for_longer():
    class Poisson(PlainChip):
        def rates(self, current):
            return 1000 * (self.rng.random(len(current)) < super().rates(current) / 1000)

    chip = Poisson(neurons=192, signals="none")
    calibration = calib.calibrate(chip)
    found = calibration.synapses
    # Even the longest probe leaves Poisson neurons a typical error of 13 to 15%, and one above 20%
    # is rightly flagged as noisy. So the usable share is 0.81 to 0.93, depending on the stimulus.
    assert found.ok.mean() > 0.7 and calibration.chip_time > 30
    assert np.mean((np.abs(found.lag - chip.tau) < 1.96 * found.lag_error)[found.ok]) > 0.85
    assert np.median(calibration.tuning.irregularity) > 0.3
    assert has_peak(calibration.tuning).mean() < 0.03  # Their noise is no fall in rate.


def test_neurons_whose_rate_falls_with_the_drive_are_covered():
    chip = PlainChip(neurons=48, signals="none")
    chip.gain[::2] *= -1
    found = calib.calibrate(chip).synapses
    assert found.ok.all() and lag_errors(found, chip.tau, found.ok)[1] < 0.02


@pytest.mark.parametrize("soma", ["lif", "quadratic"])
def test_the_membrane_is_separated_from_the_synapse(soma):
    chip = open_device(f"analog,neurons=24,readout=voltage,max_traces=10,noise_seed=0,soma={soma}")
    calibration = calib.calibrate(chip)
    found = calibration.synapses
    assert calibration.readout == "voltage" and found.ok.all()
    offset, error = lag_errors(found, chip.truth.synapses.lag, found.ok)
    assert abs(offset) < 1e-3 and error < 0.025


def test_a_voltage_without_resets_is_said_to_be_inseparable():
    chip = PlainChip(neurons=16, signals="voltage")
    with pytest.raises(
        calib.CheckError, match=r"16 unseparated.*membrane.*--readout spikes"
    ) as caught:
        calib.calibrate(chip, readout="voltage")
    assert set(caught.value.output.synapses.status) == {"unseparated"}
    with pytest.warns(calib.CalibWarning, match="spikes were used instead"):
        assert calib.calibrate(chip).synapses.ok.all()


def test_a_readout_that_the_device_lacks_is_refused():
    with pytest.raises(calib.InputError, match="one of spikes"):
        calib.calibrate("analog,readout=spikes", readout="current")


@pytest.mark.slow
def test_neurons_whose_rate_rises_and_falls_are_used_in_their_good_range():
    class Blocking(PlainChip):
        def rates(self, current):
            level = np.maximum(current - self.threshold, 0) / (1 - self.threshold)
            return 640 * np.maximum(level * (1 - level), 0)

    chip = Blocking(neurons=600, tau=0.03, nominal=0.03, signals="none")
    calibration = calib.calibrate(chip)
    found = calibration.synapses
    assert found.ok.mean() > 0.95 and lag_errors(found, chip.tau, found.ok)[1] < 0.03
    assert mean_error(calib.solve_weights("integrator", calibration), chip) < 0.1
