"""What networks add to a crossbar's probe, against the emulators' true parameters."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.identify.crossbar.corrections import Scope, SmoothTerm, with_model
from calib.identify.crossbar.network_fit import _mixed_effects
from calib.kinds.crossbar_check import fitted_to, run_networks
from calib.probe.session import Session
from devices import open_device
from tests.support import CROSSBAR, SLOW_INTEGRATOR


def networks_on(spec, calibration):
    return run_networks(Session(open_device(spec)), calibration, 0.5)


@pytest.fixture(scope="module")
def networks(crossbar):
    return networks_on(CROSSBAR, crossbar)


@pytest.mark.parametrize(("own", "of_wiring"), [(0.05, 0.0), (0.0, 0.05)])
def test_only_what_recurs_in_every_network_is_taken_for_a_neurons_own(own, of_wiring):
    rng, (count, n), error = np.random.default_rng(0), (4, 400), 0.01
    truth = 0.2 + own * rng.standard_normal(n)
    seen = truth + np.hypot(of_wiring, error) * rng.standard_normal((count, n))
    equations = np.stack([np.ones_like(seen), seen], -1) / error
    products = equations[..., None] * equations[..., None, :]
    values, mean = _mixed_effects(
        products[..., :1, :], products.sum((0, 1)), np.ones(1), np.array([Scope.WIRING])
    )
    assert mean == pytest.approx([0.2], abs=0.015)
    assert (values[:, 0] - truth).std() < 0.015


@pytest.mark.slow
def test_a_delay_that_only_neurons_spikes_have_is_found(crossbar):
    found = fitted_to(crossbar, networks_on(f"{CROSSBAR},delay=0,neuron_delay=0.004", crossbar))
    assert found.loop_delay == pytest.approx(0.004, abs=0.0015)
    assert found.network_check.is_passed


@pytest.mark.slow
def test_a_gain_that_only_neurons_spikes_have_is_found(crossbar):
    found = fitted_to(crossbar, networks_on(f"{CROSSBAR},recurrent_gain=0.95", crossbar))
    assert found.loop_gain == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_networks_correct_the_rests_that_a_probe_got_wrong(crossbar, networks):
    errors = np.random.default_rng(0).normal(0, 0.08, len(crossbar.ids))
    misled = replace(crossbar, tuning=replace(crossbar.tuning, rest=crossbar.tuning.rest + errors))
    moved = fitted_to(misled, networks).tuning.rest - misled.tuning.rest
    # Single connections' errors move the rests too, so the evidence is a correlation: 3 deviations.
    assert np.corrcoef(moved[crossbar.usable], errors[crossbar.usable])[0, 1] < -0.4
    assert (fitted_to(misled, networks[:1]).tuning.rest == misled.tuning.rest).all()


@pytest.mark.slow
def test_the_smooth_term_takes_up_a_shared_bend_of_the_curves(crossbar, networks):
    smooth = SmoothTerm(crossbar.model.tuning)
    bend = 0.05 * np.isin(np.arange(len(smooth.deviations)), (3, 4))
    misled = with_model(crossbar, smooth.added_to(crossbar.model, bend))

    def bent_by(calibration):
        added = (calibration.tuning.rates - crossbar.tuning.rates)[crossbar.usable]
        return np.linalg.norm(added.mean(0))

    assert bent_by(fitted_to(misled, networks)) < 0.8 * bent_by(misled)


@pytest.mark.slow
@pytest.mark.parametrize("lacking", ["depression=0.02", "recurrent_gain=0.6"])
def test_a_property_that_the_model_lacks_is_found_by_the_network_check(lacking):
    with pytest.warns(calib.CalibWarning, match="does not do what its model does"):
        board = calib.calibrate(f"crossbar,neurons=48,{lacking},noise_seed=1", effort=0.3)
    weights = calib.solve_weights(SLOW_INTEGRATOR, board, force=True)
    assert weights.verdict != "good" and weights.expected_nrmse > 0.2


@pytest.mark.slow
def test_a_neuron_whose_rate_the_model_misses_grossly_is_left_out(crossbar, networks):
    tuning, held_out = crossbar.tuning, networks[0]
    busiest = np.argmax(held_out.runs[0].rates.mean(0) * crossbar.usable)
    is_wrong = np.arange(len(crossbar.ids)) == busiest
    misled = replace(crossbar, tuning=replace(tuning, rest=tuning.rest - 1.0 * is_wrong))
    found = fitted_to(misled, [held_out])
    assert set(found.synapses.status[np.resize(is_wrong, len(found.synapses))]) == {"nonlinear"}
    assert found.usable.sum() >= crossbar.usable.sum() - 3
