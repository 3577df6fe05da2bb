"""Recordings that tempt a fit to be `ok` and wrong. All are made here, from closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from benchmarks.bench_fits import fit_one
from calib.identify.recordings.coloured_noise import NoiseModel, whitened_products
from tests.support import write_table

TIME = np.arange(1000) * 2e-4


@pytest.fixture
def fit(cli):
    def run(header, *columns, flags=()):
        write_table(Path("r.csv"), np.column_stack(columns), header)
        reply = cli("fit", "r.csv", *flags, "--json")
        return reply["synapses"], " ".join(reply["warnings"])

    return run


def noise(size, count=1000, seed=0):
    return size * np.random.default_rng(seed).standard_normal(count)


def rise(tau, start=0.01):
    return -np.expm1(-np.maximum(TIME - start, 0) / tau)


def tone(time, hertz, taus, from_rest):
    s = 2j * np.pi * hertz
    gain = 1 / np.prod(1 + s * np.array(taus))
    transient = from_rest * gain.imag * np.exp(-time / taus[0])
    return np.exp(s * time).imag, (gain * np.exp(s * time)).imag - transient


@pytest.mark.parametrize("input_noise", [0, 0.01])
@pytest.mark.parametrize("flags", [(), ("--input-shape", "smooth")])
def test_a_tone_with_its_start_gives_the_pole_whatever_noise_its_input_has(fit, input_noise, flags):
    time = np.arange(1500) * 2e-4
    drive, out = tone(time, 500, [2e-3], True)
    columns = time, drive + noise(input_noise, 1500), out + noise(0.002, 1500, 1)
    (found,), _ = fit("time,input,out", *columns, flags=flags)
    assert (found["time_constants"][0], found["gain"]) == pytest.approx((2e-3, 1), rel=0.04)


def test_one_steady_tone_above_the_corner_cannot_tell(fit):
    drive, out = tone(TIME / 6, 300, [2e-3, 1e-4], False)
    (found,), said = fit("time,input,out", TIME / 6, drive, out, flags=("--input-shape", "smooth"))
    assert found["status"] == "noisy" and "one tone above the corner" in said


def test_one_steady_tone_below_the_corner_says_what_it_could_hide(fit):
    (found,), said = fit("time,input,out", TIME, *tone(TIME, 30, [2e-3], False))
    assert found["time_constants"][0] == pytest.approx(2e-3, rel=0.01)
    assert found["status"] == "ok" and "could not show a slow tail" in said


@pytest.mark.parametrize("flags", [(), ("--window", "0,0.07")])
def test_a_second_branch_is_named_and_no_window_hides_it(fit, flags):
    out = 0.9 * rise(5e-3) + 0.1 * rise(0.05) + noise(0.002)
    (found,), said = fit("time,input,out", TIME, TIME >= 0.01, out, flags=flags)
    assert found["status"] == "unmodelled" and "slow tail" in said and "--window" not in said


@pytest.mark.parametrize("is_recorded", [True, False])
def test_unequal_rise_and_decay_are_named_and_no_window_is_advised(fit, is_recorded):
    out = rise(3.33e-3) * (1 - rise(0.01, 0.05)) + noise(0.002)
    if is_recorded:
        (found,), said = fit("time,input,out", TIME, (TIME >= 0.01) & (TIME < 0.05), out)
    else:
        (found,), said = fit("time,out", TIME, out, flags=("--steps-at", "0.01,0.05"))
    assert found["status"] == "nonlinear" and "as it rises" in said and "--window" not in said


def test_a_slow_tail_of_an_impulse_response_is_named(fit):
    out = (TIME >= 0.01) * (1 - rise(5e-3) + 0.03 * (1 - rise(0.05))) + noise(0.003)
    (found,), said = fit("time,out", TIME, out, flags=("--impulses-at", 0.01))
    assert found["status"] == "unmodelled" and "slow tail" in said


def test_a_slow_tail_in_a_bode_table_is_named(fit):
    hertz = np.geomspace(0.5, 3e3, 60)
    s = 2j * np.pi * hertz
    response = 0.97 / (1 + 2e-3 * s) + 0.03 / (1 + 0.02 * s) + noise(1e-3, 60)
    (found,), said = fit("frequency,real,imag", hertz, response.real, response.imag)
    assert found["status"] == "unmodelled" and "slow tail" in said


def test_a_capacitors_current_is_no_lowpass_and_its_first_sample_no_glitch(fit):
    time = np.append(0, 1e-9 + np.append([0, 1e-9, 3e-9], np.arange(1, 300) * 5e-5))
    out = -np.expm1(-time / 2e-3)
    columns = time, time > 0, out, 1e-3 * ((time > 0) - out)
    (voltage, current), said = fit("time,V(in),V(out),I(C1)", *columns)
    assert voltage["status"] == "ok" and current["status"] == "unmodelled"
    assert "capacitor" in said and "glitch" not in said


@pytest.mark.parametrize("edge", [1e-8, 1e-5])
def test_an_edge_at_the_very_start_is_not_taken_for_an_initial_state(fit, edge):
    time = np.append(np.linspace(0, edge, 7), np.geomspace(2 * edge, 0.012, 60))

    def ramp(since):
        return since + 2e-3 * np.expm1(-since / 2e-3)

    out = (ramp(time) - ramp(np.maximum(time - edge, 0))) / edge
    (found,), _ = fit("time,V(in),V(out)", time, np.minimum(time / edge, 1), out)
    assert found["status"] == "ok"
    assert (found["time_constants"][0], found["gain"]) == pytest.approx((2e-3, 1), rel=0.005)


@pytest.mark.parametrize("damping", [0.05, 0.2, 0.5])
@pytest.mark.parametrize("is_square", [False, True])
def test_a_linear_ring_is_named_with_its_damping(fit, damping, is_square):
    drive = 1.0 * (TIME >= 0.01) * (TIME % 0.1 < 0.06 if is_square else 1)
    _, out, _ = signal.lsim(([1], [2.5e-3**2, 5e-3 * damping, 1]), drive, TIME, interp=False)
    (found,), said = fit("time,input,out", TIME, drive, out + noise(0.002))
    assert found["status"] == "ringing" and f"damping ratio of {damping}" in said


@pytest.mark.parametrize("zero", [-4e-3, 2e-3, 2e-2, 0.1])
def test_a_linear_zero_is_never_called_nonlinear(fit, zero):
    drive = 1.0 * (TIME % 0.1 > 0.04)
    _, out, _ = signal.lsim(([zero, 1], [8e-3, 1]), drive, TIME, interp=False)
    (found,), said = fit("time,input,out", TIME, drive, out + noise(0.002))
    assert found["status"] == "unmodelled" and "amplitude" not in said


@pytest.mark.parametrize(("hold", "steps"), [(60, 4.0), (7, 12.0), (1, 25.0)])
def test_a_digital_synapse_may_answer_in_the_inputs_own_sample(fit, hold, steps):
    drive = np.random.default_rng(hold).uniform(-1, 1, 1000).repeat(hold)[:1000]
    kept = np.exp(-1 / steps)
    (found,), _ = fit("time,input,out", TIME, drive, signal.lfilter([1 - kept], [1, -kept], drive))
    assert found["status"] == "ok"
    assert (found["time_constants"][0], found["gain"]) == pytest.approx((steps * 2e-4, 1), rel=1e-3)


@pytest.mark.parametrize("longest", [0.1, 0.25, 0.4])
def test_a_solvers_own_error_is_no_fault_of_the_circuit(fit, longest):
    """The trapezoidal rule, with steps that double after the edge, as SPICE takes them."""
    steps = np.minimum(1e-6 * 2.0 ** np.arange(120), longest)
    time, out = np.cumsum([0, *steps]), 1 - np.cumprod([1, *((2 - steps) / (2 + steps))])
    (found,), _ = fit("time,V(in),V(out)", 1e-3 * time, time > 0, out)
    assert found["status"] == "ok" and found["gain"] == pytest.approx(1, rel=0.002)
    assert sum(found["time_constants"]) + found["delay"] == pytest.approx(1e-3, rel=0.015)


def test_whitening_agrees_with_the_noises_full_covariance():
    rng = np.random.default_rng(0)
    times, columns = np.cumsum(rng.random(40)), rng.standard_normal((40, 3))
    covariance = np.eye(40) + 3 * np.exp(-np.abs(times - times[:, None]) / 2)
    found = whitened_products(times, columns, NoiseModel(2.0, 3.0))
    assert found.gram == pytest.approx(columns.T @ np.linalg.solve(covariance, columns))
    assert found.cost == pytest.approx(np.linalg.slogdet(covariance)[1] + 4)


@pytest.mark.slow
def test_few_fits_are_ok_and_wrong_and_few_sound_ones_are_flagged():
    """The first of the benchmark's recordings. The limits allow for chance in so few."""
    is_ok, is_wrong, is_well_posed, is_disguised = np.array([fit_one(i) for i in range(32)]).T
    assert (is_wrong & ~is_disguised).sum() <= 2 and (is_well_posed & ~is_ok).sum() <= 4
