"""Systems that keep their own time on a chip that is faster or slower than they are."""

from dataclasses import replace

import nengo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calib
from benchmarks.troubled_chip import TroubledChip
from benchmarks.tutorials import build, squaring
from calib.base.progress import warn
from calib.jobs import solvers
from calib.kinds.factorized import FACTORIZED
from calib.model.model_time import calibration_at
from calib.refine.playback import decode
from calib.theory.filters import lowpass
from devices import Spikes, Weights, open_device
from tests.once import calibrated
from tests.support import CROSSBAR, TROUBLED, error

FASTER = 1e4
FAST = f"{TROUBLED},faster={FASTER}"
FAST_CROSSBAR = f"{CROSSBAR},time_scale=0.001"
SINE = calib.Task((calib.Signal("sine", 0.8, 1),), 1, 0.02)


def lowpass_of(tau, task=SINE, **options):
    return calib.LinearSystem([[-1 / tau]], [[1 / tau]], task=task, **options)


@pytest.fixture(scope="module")
def fast():
    return calibrated(FAST)


@pytest.fixture(scope="module")
def fast_crossbar():
    return calibrated(FAST_CROSSBAR)


def timed_quantities(calibration):
    info, synapses, tuning = calibration.info, calibration.synapses, calibration.tuning
    ok, dynamics = synapses.ok, tuning.dynamics
    quantities = (
        *(info.dt, info.nominal_tau, dynamics.time_unit, dynamics.duration),
        *(x[ok] for x in (synapses.gain, synapses.lag, synapses.gain_error, synapses.lag_error)),
        *synapses.coefficient_errors[ok, :2].T,
        *(tuning.rates.max(1), np.abs(dynamics.weights).max((1, 2)), dynamics.noise),
    )
    return [np.median(x) for x in quantities]


@pytest.mark.slow
def test_a_fast_chip_in_the_models_time_is_the_same_chip_at_biological_speed(
    fast, fast_crossbar, crossbar
):
    slow = calibrated(TROUBLED)
    for quick, speedup, usual in ((fast, FASTER, slow), (fast_crossbar, 1e3, crossbar)):
        restated = timed_quantities(calibration_at(quick, speedup))
        # A wrong power of the speedup would be off by a factor of 1,000 or more.
        assert np.log10(restated) == pytest.approx(np.log10(timed_quantities(usual)), abs=0.7)


@given(st.floats(-5, 4))
def test_a_data_sheet_comes_back_from_any_speed(crossbar, exponent):
    info = replace(crossbar.info, max_spike_rate=1e6)
    there = info.at_speedup(10**exponent)
    assert there.max_spike_rate * there.dt == pytest.approx(1e6 * info.dt)
    back = there.at_speedup(1)
    assert [back.dt, *back.nominal_taus] == pytest.approx([info.dt, *info.nominal_taus], rel=1e-11)


@pytest.mark.slow
def test_a_nengo_model_runs_unchanged_and_its_twin_keeps_its_time(fast, tmp_path):
    chip = TroubledChip(faster=FASTER)
    weights = calib.solve_weights(build(squaring, 0), fast, tmp_path / "w.h5", device=chip)
    assert weights.info.speedup == FASTER
    assert 0 < weights.rounds[-1].chip_time <= 10 / FASTER
    (result,) = calib.validate_system(weights, chip)
    assert result.nrmse < 0.15 and result.times[-1] == pytest.approx(2)
    assert len(calib.deploy(tmp_path / "w.h5", chip)) == len(result.times)

    weights = calib.solve_weights(lowpass_of(0.1), fast)
    with nengo.Network(seed=0) as network:
        twin = calib.twin(fast, weights)
        nengo.Connection(nengo.Node(0.5), twin.input, synapse=None)
        probe = nengo.Probe(twin.output)
    with nengo.Simulator(network, progress_bar=False) as simulator:
        simulator.run(0.15)
    assert simulator.data[probe][50:].mean() == pytest.approx(0.31, abs=0.06)


@pytest.fixture
def speeds_solved(monkeypatch):
    speeds = []

    def counted(system, calibration, *rest):
        speeds.append(calibration.info.speedup)
        return FACTORIZED.solver(system, calibration, *rest)

    monkeypatch.setattr(solvers, "chip_kind", lambda info: replace(FACTORIZED, solver=counted))
    return speeds


def test_a_loop_whose_errors_add_up_is_not_tried_slower(fast, speeds_solved):
    task = calib.Task((calib.Signal("kick", 0.8, 7.5),), 40, 0.03)
    system = calib.LinearSystem([[0, -19], [19, 0]], [[1], [0]], task=task)
    weights = calib.solve_weights(system, fast)
    assert weights.expected_nrmse > 0.1 and speeds_solved == [FASTER]


def test_a_speed_is_chosen_even_for_an_output_that_stays_at_zero(fast):
    system = calib.LinearSystem([[-10]], [[10]], [[0]], task=SINE)
    weights = calib.solve_weights(system, fast)
    assert weights.expected_nrmse is None and weights.info.speedup == FASTER


def test_an_output_full_of_ripple_is_run_slower(fast):
    system = lowpass_of(0.05, calib.Task((calib.Signal("sine", 0.8, 1),), 1, 0.001))
    usual = calib.solve_weights(system, fast, speedup=FASTER)
    chosen = calib.solve_weights(system, fast)
    assert chosen.info.speedup < FASTER and chosen.expected_nrmse < 0.85 * usual.expected_nrmse


def test_what_runs_in_real_time_stays_there(fast, calibration):
    for system in ("oscillator", "integrator,frequency=50000"):
        assert calib.solve_weights(system, fast).info.speedup == 1
    assert calib.solve_weights(lowpass_of(0.1), calibration).info.speedup == 1


def test_a_fast_system_runs_slowly_on_slow_synapses_only_if_asked(calibration):
    system = lowpass_of(1e-7, calib.Task((calib.Signal("sine", 0.8, 1e6),), 1e-6, 2e-8))
    with pytest.raises(calib.InputError, match=r"far too fast.*--speedup"):
        calib.solve_weights(system, calibration)
    (result,) = calib.validate_system(
        system, "analog,neurons=256", calibration, methods=["refined"], speedup=1e-6
    )
    assert result.nrmse < 0.1 and result.times[-1] == pytest.approx(1e-6)


@pytest.mark.parametrize(
    ("system", "speedup", "message"),
    [
        ("oscillator,frequency=8", 1, "far too slow.*10,000 times as fast"),
        ("oscillator,frequency=80000,duration=1", None, "far too slow"),
        ("integrator", 0, "speedup must be between"),
        ("integrator", float("nan"), "speedup must be between"),
        ("integrator", 1e-6, "nearer to 10000"),
    ],
)
def test_a_speed_that_cannot_work_is_refused(fast, system, speedup, message):
    with pytest.raises(calib.InputError, match=message):
        calib.solve_weights(system, fast, speedup=speedup)


@pytest.mark.slow
def test_commands_say_the_speed_and_keep_it_through_drift(cli, fast, tmp_path):
    calib.save_board("board.h5", fast)
    said = cli("solve", "integrator,frequency=3", "--board", "board.h5", "--out", "w.h5")
    assert "10,000 times faster than real time" in said
    warm = ("--device", f"{FAST},temperature=40", "--board", "board.h5")
    before = cli("validate", "w.h5", *warm[:2], "--json")["results"][0]["nrmse"]
    drift = cli("drift", *warm, "--weights", "w.h5", "--json", code=1)
    assert drift["added_nrmse"] == pytest.approx(before, rel=0.6)
    assert cli("refresh", "w.h5", *warm, "--out", "new.h5", "--json")["speedup"] == FASTER
    after = cli("validate", "new.h5", *warm[:2], "--json")
    assert after["speedup"] == FASTER and after["results"][0]["nrmse"] < before
    assert "solve them again" in cli("validate", "new.h5", *warm[:2], "--speedup", 5, code=2)

    (tmp_path / "u.csv").write_text("time,u\n0,1\n0.5,1\n")
    cli("deploy", "new.h5", *warm[:2], "--input", "u.csv", "--output", "y.csv", "--filter", 0.01)
    assert np.loadtxt("y.csv", delimiter=",", skiprows=1)[-1] == pytest.approx([0.5, 0.5], abs=0.2)
    cli("report", "new.h5", "--out", "page.html")
    assert "10,000 times faster" in (tmp_path / "page.html").read_text()


def test_an_export_is_in_the_chips_own_time(fast, tmp_path):
    chip = TroubledChip(faster=FASTER)
    calib.solve_weights(lowpass_of(0.2, initial=[0.7]), fast, tmp_path / "w.h5")
    calib.export(tmp_path / "w.h5", tmp_path / "w.npz")
    host, dt, steps = np.load(tmp_path / "w.npz"), chip.info.dt, 3000
    assert host["speedup"] == FASTER
    impulse, inputs, channels = np.eye(steps, 1) / dt, np.full((steps, 1), -0.5), 0
    for start, matrix in zip(host["initial_impulse"], host["input_matrices"]):
        channels = channels + impulse * start + inputs @ matrix.T
        impulse, inputs = (np.diff(x, axis=0, prepend=0) / dt for x in (impulse, inputs))
    chip.deploy(Weights(host["decoders"], host["mixing"]))
    output = decode(chip.run(channels), host["output_decoders"], steps, dt)
    assert output[1800:2200].mean() == pytest.approx(1.2 * np.exp(-1) - 0.5, abs=0.07)


@pytest.mark.slow
def test_a_crossbars_export_is_in_the_chips_own_time(fast_crossbar, tmp_path):
    chip = open_device(FAST_CROSSBAR)
    weights = calib.solve_weights(lowpass_of(0.1), fast_crossbar, tmp_path / "w.h5")
    assert weights.info.speedup > 100 and error(weights, chip) < 0.2
    calib.export(tmp_path / "w.h5", tmp_path / "w.npz", full=True)
    host, dt = np.load(tmp_path / "w.npz"), chip.info.dt
    settling, steps = round(host["settling_time"] / dt), round(0.5 / host["speedup"] / dt)
    channels = np.pad(np.full((steps, 1), 0.6), ((settling, 0), (0, 0))) @ host["input_matrices"][0]
    rates = host["line_rates"] * (1 + host["line_signs"] * channels[:, host["line_channels"]])
    counts = np.floor(np.cumsum(rates.clip(0) * dt, 0))
    chip.connect(host["weights"])
    spikes = chip.play(Spikes(*np.nonzero(np.diff(counts, axis=0))), len(rates))
    output = lowpass(decode(spikes, host["output_decoders"], len(rates), dt), 4e-5, dt)
    assert output[-1] == pytest.approx(0.6, abs=0.15)


def test_a_solver_that_fails_still_gives_its_warnings(calibration, monkeypatch):
    def failing(*_):
        warn("the cause")
        raise calib.InputError("the failure")

    monkeypatch.setattr(solvers, "chip_kind", lambda info: replace(FACTORIZED, solver=failing))
    with pytest.warns(calib.CalibWarning, match="the cause"), pytest.raises(calib.InputError):
        calib.solve_weights("integrator", calibration)
