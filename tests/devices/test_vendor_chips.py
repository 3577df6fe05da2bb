"""The emulators of BrainScaleS-2 and DYNAP-SE, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from devices import InputError, Spikes, check_device, open_device
from devices.connection_table import ConnectionTable
from devices.data_sheets import data_sheet
from devices.input_lines import regular_spikes

BRAINSCALES = "brainscales,neurons=1,mismatch=0,synapse_mismatch=0,soma_noise=0,inputs=4"
DYNAPSE = "dynapse,neurons=1,mismatch=0,slot_mismatch=0,dead_slots=0,soma_noise=0,inputs=4"


def spike_steps(spec, connections, rates, steps=20000):
    """Return the only neuron's spikes. Line k has the k-th (receptor, weight), in slot k."""
    chip = open_device(spec) if isinstance(spec, str) else spec
    receptors, weights = np.array(connections).T
    lines = np.arange(len(rates))
    ConnectionTable(receptors, 0 * lines, 1 + lines, weights, lines).program(chip)
    inputs = regular_spikes(np.tile(rates, (steps, 1)), lines, data_sheet(chip.info))
    return chip.play(inputs, steps).steps


def late_interval(*arguments):
    """Return the mean steps between spikes, in the second half of a run."""
    steps = spike_steps(*arguments)
    return np.diff(steps[steps > 10000]).mean()


@pytest.mark.parametrize(
    ("options", "offset", "compression", "saturation"),
    [
        ("", -1.1, 0.07, 1e9),
        ("weight_offset=0,compression=0", 0, 0, 1e9),
        ("compression=0.5,saturation=2", -1.1, 0.5, 2),
    ],
)
def test_brainscales_is_a_leaky_neuron_behind_an_offset_and_a_saturation(
    options, offset, compression, saturation
):
    found = late_interval(
        f"{BRAINSCALES},floor=0,{options}".strip(","), [(0, 9), (1, 3)], [1e7, 1e7]
    )
    currents = 0.02 * 0.04 * 30e-6 * 1e7 * (np.array([9, 3]) + offset)
    currents = np.array([np.roots([compression, 1, -x]).max() for x in currents])
    drive = [1, -1] @ (saturation * np.tanh(currents / saturation))
    assert found == pytest.approx(20 + 100 * np.log((drive + 2 / 9) / (drive - 0.25)), rel=0.015)


@pytest.mark.parametrize(
    ("spec", "step"),
    [
        ("brainscales,biases=stock,strength=2,tau=3e-6,mismatch=0", 1e-7),
        ("dynapse,biases=stock,strength=20,adaptation=0,dead_slots=0", 1e-4),
        ("crossbar,strength=1000,faults=0", 1e-4),
    ],
)
def test_a_lines_spike_and_a_neurons_each_have_their_own_delay(spec, step):
    def first_spikes(options):
        """A line excites one neuron that is silent at rest, and that excites another."""
        chip = open_device(f"{spec},neurons=24,soma_noise=0,noise_seed=0,{options}")
        top = np.full(2, chip.info.receptors[0].levels)
        ConnectionTable(*np.zeros((5, 0), int)).program(chip)
        at_rest = chip.play(Spikes(*np.zeros((2, 0), int)), 4000).neurons
        pair = np.setdiff1d(range(24), at_rest)[:2]
        ConnectionTable(0 * top, pair, np.array([24, pair[0]]), top, 0 * top).program(chip)
        spikes = chip.play(Spikes(np.arange(3000, 3050), np.zeros(50, int)), 4000)
        return np.array([spikes.steps[spikes.neurons == i][0] for i in pair])

    at_once = first_spikes("delay=0")
    assert list(first_spikes(f"delay={10 * step}") - at_once) == [10, 20]
    assert list(first_spikes(f"delay={10 * step},neuron_delay={3 * step}") - at_once) == [10, 13]


def test_inhibition_flattens_at_the_floor_of_the_membrane():
    def recovery(options):
        chip = open_device(f"{BRAINSCALES},tau=1e-6,strength=1,compression=0,{options}")
        lines = np.arange(2)
        ConnectionTable(lines, 0 * lines, 1 + lines, np.array([10, 63])).program(chip)
        rates = np.column_stack([np.full(3000, 1e7), 1e7 * (np.arange(3000) < 1000)])
        steps = chip.play(regular_spikes(rates, lines, data_sheet(chip.info)), 3000).steps
        return steps[steps > 1000][0] - 1000

    assert recovery("floor=0") > 1.5 * recovery("floor=1.8")


def soma_interval(current, leak=5.0):
    """Return the steps that a differential-pair soma takes from its reset to its spike."""

    def slope(time, membrane):
        return membrane * (4 * current / (membrane + 20) - leak / 5) / 0.0142

    def fires(time, membrane):
        return membrane[0] - 1000

    solved = solve_ivp(slope, (0, 1), [1.2], events=fires, rtol=1e-8)
    return (solved.t_events[0][0] + 0.005) / 1e-4


@pytest.mark.parametrize("ratio", [0, 4, 100])
def test_dynapse_has_a_dead_zone_of_its_gain_current(ratio):
    found = late_interval(f"{DYNAPSE},gain_ratio={ratio}", [(1, 1)], [1000])
    assert found == pytest.approx(soma_interval(4 * 255 - ratio * 0.0709 / 0.05), rel=0.02)


def test_gaba_a_adds_to_the_leak_or_else_takes_from_the_input():
    def interval(options):
        spec = f"{DYNAPSE},gain_ratio=0,{options}"
        return late_interval(spec, [(1, 1), (2, 1)], [4000, 1000])

    assert interval("shunting=true") == pytest.approx(soma_interval(16 * 255, leak=25), rel=0.02)
    assert interval("shunting=false") == pytest.approx(soma_interval(12 * 255), rel=0.02)


def test_adaptation_adds_to_the_leak_and_its_knob_turns_it_down():
    chip = open_device(f"{DYNAPSE},gain_ratio=0,adaptation=1")
    interval = late_interval(chip, [(1, 1)], [4000])
    leak = 5 + 4 * 0.0709 / (interval * 1e-4)
    assert interval == pytest.approx(soma_interval(16 * 255, leak), rel=0.04)
    chip.set_knobs({"adaptation": np.zeros(1, int)})
    assert late_interval(chip, [(1, 1)], [4000]) == pytest.approx(soma_interval(16 * 255), rel=0.02)


def test_each_slot_has_its_own_factor():
    chip = open_device("dynapse,neurons=1,mismatch=0,soma_noise=0,dead_slots=0,gain_ratio=0")
    expected = soma_interval(8 * 255 * chip.truth.slots[0, 0])
    assert late_interval(chip, [(1, 1)], [2000]) == pytest.approx(expected, rel=0.02)


def test_a_dead_slot_passes_nothing():
    chip = open_device(DYNAPSE.replace("dead_slots=0", "dead_slots=1"))
    assert not len(spike_steps(chip, [(1, 1)], [4000], 2000))
    assert len(spike_steps(DYNAPSE, [(1, 1)], [4000], 2000))


def test_dynapse_scatters_as_real_chips_were_measured_to():
    truth = open_device("dynapse,neurons=1024").truth
    heights, live = truth.weights * truth.gain_currents, truth.slots > 0
    measured = [
        (truth.taus, 0.07, 0.1),
        (truth.refractory, 0.07, 0.09),
        (truth.soma_leak, 0.16, 0.2),
        (heights, 0.1, 0.15),
        ((heights[0, :, None] * truth.slots)[live], 0.14, 0.3),
    ]
    assert all(low < values.std() / values.mean() < high for values, low, high in measured)
    assert 0.06 < 1 - live.mean() < 0.14


def test_only_the_stock_biases_have_adaptation():
    for biases in ("good", "stock"):
        knobs = open_device(f"dynapse,neurons=1,biases={biases}").info.knobs
        assert any(knob.name == "adaptation" for knob in knobs) == (biases == "stock")


def test_dynapse_refuses_too_many_input_spikes():
    chip = open_device(f"{DYNAPSE},max_input_spikes=10")
    chip.connect_slots(*np.zeros((3, 1, 64), int))
    with pytest.raises(InputError, match="10 input spikes, not 11"):
        chip.play(Spikes(np.arange(11), np.zeros(11, int)), 20)


@pytest.mark.parametrize("chip", ["brainscales", "dynapse"])
@pytest.mark.parametrize("biases", ["good", "stock"])
def test_the_emulators_meet_the_contract(chip, biases):
    findings = check_device(f"{chip},neurons=32,biases={biases},noise_seed=0")
    assert [f for f in findings if not f.passed] == []


def test_a_quiet_chip_whose_first_two_runs_agree_is_not_blamed_for_its_defaults():
    findings = check_device("brainscales,neurons=32,biases=stock,noise_seed=58")
    assert [f for f in findings if not f.passed] == []


@pytest.mark.parametrize("noise_seed", [7, 8])
def test_a_quiet_chips_stray_spikes_do_not_pass_for_the_effect_of_a_knob(noise_seed):
    chip = open_device(f"brainscales,neurons=32,biases=stock,noise_seed={noise_seed}")
    set_knobs = chip.set_knobs
    chip.set_knobs = lambda codes: set_knobs({k: v for k, v in codes.items() if k != "strength"})
    (finding,) = [f for f in check_device(chip) if not f.passed]
    assert 'knob "strength" does not change the firing' in str(finding)
