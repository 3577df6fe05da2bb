"""Known synapses under held and smooth inputs, on even and uneven steps."""

import numpy as np
import pytest

import calib

SHAPES = ("square", "staircase", "held sines", "sine", "sines", "ramps")


def response(shape, time, taus, rng):
    """Return the input and the output at `time`, both in closed form."""
    residues = [np.prod(tau / (tau - np.delete(taus, i))) for i, tau in enumerate(taus)]
    count = 1 if shape == "sine" else 4
    omegas = 10 ** rng.uniform(-0.7, 0.3, count)
    phases = rng.uniform(0, 2 * np.pi, count) * (shape != "sine")
    waves = np.exp(1j * (time[:, None] * omegas + phases))
    if shape in ("sine", "sines"):
        decays = [np.exp(1j * phases - time[:, None] / tau) for tau in taus]
        parts = [(waves - decay) / (1 + 1j * omegas * tau) for decay, tau in zip(decays, taus)]
        return waves.imag.sum(1), np.tensordot(residues, parts, 1).imag.sum(1)
    since = np.maximum(time[:, None] - time, 0)
    if shape == "ramps":
        corners = time[np.searchsorted(time, np.linspace(0, time[-1], 14))]
        levels = np.interp(time, corners, np.append(0, rng.uniform(-1, 1, 13)))
        bends = np.diff(np.diff(levels) / np.diff(time), prepend=0, append=0)
        parts = [since + tau * np.expm1(-since / tau) for tau in taus]
        return levels, np.tensordot(residues, parts, 1) @ bends
    levels = {
        "square": 1.0 * (time % 9 > 3),
        "staircase": rng.uniform(-1, 1, len(time)),
        "held sines": waves.imag.sum(1),
    }[shape]
    parts = [-np.expm1(-since / tau) for tau in taus]
    return levels, np.tensordot(residues, parts, 1) @ np.diff(levels, prepend=0)


def fit_case(path, seed, **options):
    """Return the fit to one drawn case, and its true lag and gain."""
    rng = np.random.default_rng(seed)
    gaps = np.full(399, rng.uniform(0.04, 0.25))
    if seed // len(SHAPES) % 2:
        gaps *= rng.uniform(0.2, 1.8, len(gaps))
    time = np.append(0, np.cumsum(gaps))
    shape = SHAPES[seed % len(SHAPES)]
    # One frequency cannot tell two poles from one.
    has_two_poles = rng.random() < 0.4 and shape != "sine"
    taus = np.array([1, rng.uniform(0.1, 0.6)])[: 1 + has_two_poles]
    levels, output = response(shape, time, taus, rng)
    output += rng.choice([0, 1e-3, 1e-2]) * output.std() * rng.standard_normal(len(time))
    scale, gain = 10 ** rng.uniform(-6, -1), rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 1)
    np.savez(path, time=time * scale, input=levels, out=gain * output)
    return calib.fit(path, **options).synapses, taus.sum() * scale, gain


@pytest.mark.slow
def test_no_good_fit_is_far_from_the_truth(tmp_path):
    """Each shape comes four times on even steps, and four times on uneven ones."""
    n_ok, seeds = 0, range(8 * len(SHAPES))
    for seed in seeds:
        found, lag, gain = fit_case(tmp_path / "r.npz", seed)
        if found.ok[0]:
            n_ok += 1
            assert abs(found.lag[0] - lag) <= max(4 * found.lag_error[0], 0.01 * lag), seed
            assert abs(found.gain[0] - gain) <= max(4 * found.gain_error[0], 0.01 * abs(gain)), seed
    assert n_ok >= 0.9 * len(seeds)


@pytest.mark.slow
def test_the_flag_settles_what_the_samples_leave_open(tmp_path):
    seed = SHAPES.index("held sines")
    undecided, lag, _ = fit_case(tmp_path / "r.npz", seed)
    held, *_ = fit_case(tmp_path / "r.npz", seed, input_shape="held")
    smooth, *_ = fit_case(tmp_path / "r.npz", seed, input_shape="smooth")
    half_step = np.load(tmp_path / "r.npz")["time"][1] / 2
    assert held.lag[0] == pytest.approx(lag, rel=0.003)
    assert smooth.lag[0] - held.lag[0] == pytest.approx(half_step, rel=0.1)
    assert held.lag_error[0] <= undecided.lag_error[0]
    assert abs(undecided.lag[0] - lag) < 4 * undecided.lag_error[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_noisy_bode_table_gives_poles_and_delay_within_its_error_bars(tmp_path, seed):
    rng = np.random.default_rng(seed)
    taus, delay = np.array([8e-3, 1e-3])[: 1 + seed % 2], 3e-4 * (seed % 3 == 0)
    hertz = np.geomspace(1, 3e3, 320)
    s = 2j * np.pi * hertz
    truth = -3 * np.exp(-delay * s) / np.prod(1 + taus[:, None] * s, 0)
    noise = (0.01 * np.abs(truth) + 1e-3) * (rng.standard_normal((len(hertz), 2)) @ [1, 1j])
    np.savez(tmp_path / "ac.npz", freq=hertz, h=truth + noise)
    found = calib.fit(tmp_path / "ac.npz").synapses
    assert found.ok[0] and found.order[0] == len(taus)
    assert abs(found.lag[0] - taus.sum() - delay) < 0.02 * taus.sum()
    # The error bars allow for a slow tail that this noise could hide.
    assert abs(found.lag[0] - taus.sum() - delay) < 3 * found.lag_error[0] < 0.2 * taus.sum()
    assert abs(found.gain[0] + 3) < 4 * found.gain_error[0]
