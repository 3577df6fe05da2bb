import nengo
import numpy as np
import pytest

import calib
from benchmarks import tutorials
from calib.systems.scores import nrmse
from calib.theory.filters import lowpass
from tests.once import solved
from tests.support import SMALL


@pytest.mark.slow
def test_the_twin_agrees_with_the_device(calibration):
    dt, weights = 1e-4, solved("integrator")
    inputs = weights.system.task.sample(dt)[:5000]
    with nengo.Network(seed=0) as network:
        twin = calib.twin(calibration, weights)
        source = nengo.Node(nengo.processes.PresentInput(inputs, dt))
        nengo.Connection(source, twin.input, synapse=None)
        probe = nengo.Probe(twin.output)
    model = nengo.builder.Model(dt)
    with nengo.Simulator(network, dt, model=model, progress_bar=False) as simulator:
        simulator.run_steps(len(inputs))
    outputs = simulator.data[probe], calib.deploy(weights, SMALL, inputs)
    assert nrmse(*(lowpass(output, 0.01, dt) for output in outputs)) < 0.05


def test_the_synapse_is_each_neurons_own_lowpass_with_its_delay():
    noise, taus = np.random.default_rng(0).standard_normal((200, 3)), [0.005, 0.05, 0.2]
    synapse = calib.HeterogeneousSynapse(taus, gain=[1, 2, -1], delay=[0, 0.003, 0])
    assert isinstance(synapse, nengo.synapses.Synapse)
    found = synapse.filt(noise)
    each = np.hstack([nengo.Lowpass(tau).filt(x[:, None]) for tau, x in zip(taus, noise.T)])
    assert found[:, [0, 2]] == pytest.approx(each[:, [0, 2]] * [1, -1])
    assert found[3:, 1] == pytest.approx(2 * each[:-3, 1])


def test_the_synapse_works_on_a_connection_of_its_own_and_resets():
    with nengo.Network() as network:
        out = nengo.Node(size_in=2)
        nengo.Connection(
            nengo.Node([1, 1]), out, synapse=calib.HeterogeneousSynapse([[0.02, 0.02], [0.03, 0]])
        )
        probe = nengo.Probe(out)
    with nengo.Simulator(network, dt=1e-4, progress_bar=False) as simulator:
        simulator.run(0.05)
        simulator.reset()
        simulator.run(0.1)
    t = simulator.trange() - 1e-4
    exact = np.column_stack([1 - (1 + t / 0.02) * np.exp(-t / 0.02), 1 - np.exp(-t / 0.03)])
    assert simulator.data[probe] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    "system",
    [
        lambda: tutorials.build(tutorials.squaring),
        lambda: calib.LinearSystem([[-8.0]], initial=[0.7]),
    ],
    ids=["Nengo model", "initial state"],
)
def test_a_twin_stays_factorized_and_follows_its_system_at_any_step(calibration, system):
    weights, dt = calib.solve_weights(system(), calibration), 1e-3
    inputs, ideal = weights.system.reference(dt, 0)
    with nengo.Network(seed=0) as network:
        twin = calib.twin(calibration, weights)
        if inputs.size:
            nengo.Connection(
                nengo.Node(nengo.processes.PresentInput(inputs, dt)), twin.input, synapse=None
            )
        probe = nengo.Probe(twin.output)
    with nengo.Simulator(network, dt=dt, progress_bar=False) as simulator:
        simulator.run_steps(300)
    assert nrmse(lowpass(simulator.data[probe], 0.01 * (not inputs.size), dt), ideal[:300]) < 0.1
    assert max(c.size_mid * c.size_out for c in twin.all_connections) <= 256 * len(
        weights.weights.decoders
    )


@pytest.mark.slow
def test_a_twin_has_the_lead_of_the_real_neurons(calibration):
    """The paper's oscillator dies away on the chip, and the identified one does not."""
    dt = 5e-4
    amplitudes = {}
    for method in ("paper", "identified"):
        weights = calib.solve_weights("oscillator", calibration, method=method)
        inputs = weights.system.task.sample(dt)
        with nengo.Network(seed=0) as network:
            twin = calib.twin(calibration, weights)
            source = nengo.Node(nengo.processes.PresentInput(inputs, dt))
            nengo.Connection(source, twin.input, synapse=None)
            probe = nengo.Probe(twin.output, synapse=0.005)
        with nengo.Simulator(network, dt=dt, progress_bar=False) as simulator:
            simulator.run(1.5)
        amplitudes[method] = np.linalg.norm(simulator.data[probe][-400:], axis=1).mean()
    assert amplitudes["paper"] < 0.55 < 0.62 < amplitudes["identified"] < 0.9


@pytest.mark.parametrize("board", ["calibration", "static"])
def test_two_twins_of_one_board_run_in_one_network(board, request):
    calibration = request.getfixturevalue(board)
    weights = calib.solve_weights("integrator", calibration)
    with nengo.Network(seed=0) as network:
        for level in (3, -6):
            twin = calib.twin(calibration, weights)
            nengo.Connection(nengo.Node(level), twin.input, synapse=None)
            nengo.Probe(twin.output, synapse=0.01)
    assert tutorials.stock_output(network, 0.11)[-1] == pytest.approx([0.3, -0.6], abs=0.06)
