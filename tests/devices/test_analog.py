import nengo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from calib.probe.driver import open_loop
from calib.refine.playback import decode
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from devices import InputError, Weights, open_device

CLEAN = "noise=0,offset=0,adc_bits=24,adc_range=8,faults=0"


def step_response(chip, steps):
    n = chip.info.n_neurons
    chip.deploy(open_loop(np.ones(n)))
    return chip.trace(np.ones((steps, 1)), "current", range(n)).astype(float)


def test_without_mismatch_it_agrees_with_stock_nengo():
    n, dt, tau, tau2 = 300, 1e-4, 0.031, 0.8e-3
    chip = open_device(f"analog,neurons={n},mismatch=0,pulse=0,soma_noise=0,noise_seed=0,{CLEAN}")
    somas, encoders = chip.truth.somas, np.resize([1.0, -1.0], (n, 1))
    times = np.arange(1, 10001) * dt
    drive = 0.5 * np.sin(2 * np.pi * 3 * times)[:, None]
    synapse = nengo.LinearFilter([1], [tau * tau2, tau + tau2, 1])
    with nengo.Network(seed=0) as model:
        source = nengo.Node(nengo.processes.PresentInput(drive, dt))
        ensemble = nengo.Ensemble(n, 1, encoders=encoders, gain=somas.gain, bias=somas.bias)
        nengo.Connection(source, ensemble, synapse=synapse)
        loop = nengo.Connection(ensemble, ensemble, synapse=synapse, transform=0.7)
        probe = nengo.Probe(ensemble.neurons)
    with nengo.Simulator(model, dt=dt, progress_bar=False) as simulator:
        simulator.run(1)
    decoders = simulator.data[loop].weights
    chip.deploy(Weights(decoders, encoders))
    spikes = chip.run(drive)
    theirs = simulator.data[probe]
    assert np.abs(np.bincount(spikes.neurons, minlength=n) - theirs.sum(0) * dt).mean() < 0.7
    ours = decode(spikes, decoders, len(drive), dt)
    assert nrmse(lowpass(ours, 0.02, dt), lowpass(theirs @ decoders.T, 0.02, dt)) < 0.03


@pytest.mark.parametrize("tau2", [0.8e-3, 0.031, 1e-9, 0])
def test_two_poles_follow_scipy_even_if_equal_or_far_below_dt(tau2):
    chip = open_device(f"analog,neurons=1,mismatch=0,pulse=0,tau2={tau2},{CLEAN}")
    poles = np.trim_zeros(np.polymul([0.031, 1], [tau2, 1]), "f")
    _, exact = signal.step(([1], poles), T=np.arange(1001) * 1e-4)
    assert step_response(chip, 1000)[:, 0] == pytest.approx(exact[1:], abs=2e-5)


@given(st.floats(0, 2e-3), st.floats(0, 3e-3))
def test_fractional_pulses_and_delays_keep_area_and_mean_lag(pulse, delay):
    chip = open_device(f"analog,neurons=5,tau=0.005,pulse={pulse},delay={delay},{CLEAN}")
    true = chip.truth.synapses
    response = step_response(chip, 2000)
    assert response[-1] == pytest.approx(true.gain, rel=1e-4)
    lag = ((1 - response / response[-1]).sum(0) + 0.5) * 1e-4
    assert lag == pytest.approx(true.lag, abs=5e-6)


def test_default_spreads_are_those_of_the_data_sheet():
    truth = open_device("analog,neurons=40000").truth
    good = ~truth.faulty
    wanted = {
        "tau1": (31e-3, 6.4e-3),
        "tau2": (8e-4, 1.1e-4),
        "pulse": (4e-4, 6e-5),
        "gain": (1, 0.3),
    }
    for name, moments in wanted.items():
        values = getattr(truth.synapses, name)[good]
        assert (values.mean(), values.std()) == pytest.approx(moments, rel=0.02)
    assert truth.faulty.mean() == pytest.approx(0.02)


@pytest.mark.parametrize("soma", ["lif", "adaptive", "quadratic"])
def test_somas_reach_their_top_rate_at_full_scale(soma):
    chip = open_device(f"analog,neurons=50,mismatch=0,soma={soma},{CLEAN}")
    chip.deploy(open_loop(np.ones(50)))
    spikes = chip.run(np.ones((20000, 1)))
    rates = np.bincount(spikes.neurons[spikes.steps >= 10000], minlength=50)
    assert rates == pytest.approx(chip.truth.somas.max_rate, rel=0.08)


def test_seed_fixes_the_chip_and_noise_is_fresh_unless_seeded():
    def twice(options):
        return [step_response(open_device(f"analog,neurons=4,{options}"), 50) for _ in range(2)]

    assert np.array_equal(*twice(CLEAN))
    assert not np.array_equal(*twice("seed=1"))
    assert np.array_equal(*twice("noise_seed=3"))


def test_readout_is_quantised_and_clipped_and_synapses_saturate():
    coarse = step_response(open_device("analog,neurons=8,adc_bits=3,adc_range=0.5"), 3000)
    assert set(np.unique(coarse)) <= set(np.arange(-4, 4) / 8)
    soft = step_response(open_device(f"analog,neurons=1,mismatch=0,saturation=0.5,{CLEAN}"), 5000)
    assert soft[-1, 0] == pytest.approx(0.5 * np.tanh(2), rel=1e-3)


def test_braindrop_preset_shows_only_spikes():
    chip = open_device("analog,preset=braindrop")
    assert chip.truth.synapses.tau1.mean() == pytest.approx(0.179, rel=0.05)
    with pytest.raises(InputError, match="only spikes"):
        step_response(chip, 5)


def test_steep_drift_has_the_sizes_of_its_source_and_moves_the_somas():
    cool, warm = (open_device(f"analog,drift=steep,faults=0,temperature={t}") for t in (25, 35))
    before, after = cool.truth.synapses, warm.truth.synapses
    assert before.tau1 == pytest.approx(open_device("analog,faults=0").truth.synapses.tau1)
    assert np.median(after.gain / before.gain) == pytest.approx(1.53, abs=0.02)
    assert np.median(after.tau1 / before.tau1) == pytest.approx(1.04, abs=0.015)
    assert 0 < np.mean(np.abs(np.log(after.tau1 / before.tau1)) > 0.15) < 0.03
    assert warm.truth.somas.model.tau < 0.95 * cool.truth.somas.model.tau
