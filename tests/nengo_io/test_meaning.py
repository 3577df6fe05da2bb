"""The reference, and the equations that are solved, against Nengo's own simulator."""

import nengo
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from benchmarks import cognitive_models, tutorials
from calib.systems.scores import nrmse

SYNAPSES = [
    nengo.Lowpass(0.02),
    nengo.Lowpass(0.1),
    nengo.Alpha(0.03),
    nengo.LinearFilter([0.02, 1], [0.05, 1]),
    nengo.LinearFilter([0.05, 0], [0.05, 1]),
    calib.HeterogeneousSynapse([[0.03], [0.06]], gain=[1, 0.5], delay=[0, 0.004]),
]


def in_direct_mode(network, dt):
    for ensemble in network.all_ensembles:
        ensemble.neuron_type = nengo.Direct()
    return tutorials.stock_output(network, 0.5, dt)


def by_equations(system, dt):
    system = system.for_chip(dt, 0.03)
    return system.around_chip(lambda v: system.simulate(v, dt), system.task_inputs(dt), dt)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.sampled_from(SYNAPSES), min_size=3, max_size=3), st.integers(0, 99))
def test_within_the_radius_a_default_model_means_what_it_does_in_direct_mode(synapses, seed):
    rng = np.random.default_rng(seed)
    with nengo.Network() as model:
        first, second = nengo.Ensemble(20, 2), nengo.Ensemble(20, 2, radius=3)
        relay = nengo.Node(size_in=2)
        wave = nengo.Node(lambda t: [0.4 * np.sin(9 * t), 0.3 * np.sin(14 * t)])
        nengo.Connection(wave, first, synapse=synapses[0])
        nengo.Connection(first, relay, transform=rng.uniform(-1, 1, (2, 2)), synapse=None)
        nengo.Connection(relay[::-1], second, synapse=synapses[1])
        nengo.Connection(second, second, transform=0.3, synapse=0.1)
        nengo.Probe(second, synapse=synapses[2])
    system = calib.load_system(model, duration=0.5)
    reference = system.reference(1e-3, 0)[1]
    assert nrmse(reference, in_direct_mode(model, 1e-3)) < 0.002
    # A filter with as many zeros as poles is realised without Nengo's step of delay.
    assert nrmse(by_equations(system, 1e-3), reference) < 0.03


@pytest.mark.parametrize(
    "fill", [*tutorials.MODELS, *cognitive_models.MODELS[:3]], ids=lambda f: f.__name__
)
def test_the_equations_follow_the_reference(fill):
    system = calib.load_system(tutorials.build(fill), duration=0.6)
    merges_synapses = fill is cognitive_models.action_selection
    for dt, limit in ((1e-3, 1e-6), (2e-4, 0.02)):
        assert nrmse(by_equations(system, dt), system.reference(dt, 0)[1]) < (
            0.1 if merges_synapses else limit
        )


@pytest.mark.slow
@pytest.mark.parametrize("fill", cognitive_models.MODELS[:3], ids=lambda fill: fill.__name__)
def test_thresholds_and_gates_mean_what_they_do_with_spiking_neurons(fill):
    model = tutorials.build(fill)
    assert (
        nrmse(calib.load_system(model).reference(1e-3, 0)[1], tutorials.stock_output(model)) < 0.1
    )


def test_a_function_is_called_only_at_its_evaluation_points_or_is_given_by_them():
    asked = []
    points = np.linspace(0.2, 0.9, 50)[:, None]
    with nengo.Network() as model:
        pool, out = nengo.Ensemble(200, 1), nengo.Node(size_in=2)
        nengo.Connection(nengo.Node(0.5), pool)
        nengo.Connection(
            pool, out[0], function=lambda x: asked.append(x[0]) or x**2, eval_points=points
        )
        nengo.Connection(pool, out[1], function=1 - points, eval_points=points)
        nengo.Probe(out)
    asked.clear()
    assert calib.load_system(model).reference(1e-3, 0)[1][-1] == pytest.approx(
        [0.25, 0.5], abs=0.02
    )
    assert min(asked) >= 0.2 and max(asked) <= 0.9


def test_a_thousand_dimensions_load_and_more_are_refused():
    def wide(size):
        with nengo.Network() as model:
            array = nengo.networks.EnsembleArray(30, size // 8, ens_dimensions=8)
            nengo.Connection(nengo.Node(np.full(size, 0.1)), array.input)
            nengo.Probe(array.output, synapse=0.01)
        return model

    assert calib.load_system(wide(1024), duration=0.2).reference(1e-3, 0)[1][-1] == pytest.approx(
        0.1
    )
    with pytest.raises(calib.InputError, match="1,032 dimensions; the limit is 1,024"):
        calib.load_system(wide(1032))
