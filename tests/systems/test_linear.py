import numpy as np
import pytest
from scipy import signal

import calib
from calib import InputError, LinearSystem


def response(system, s):
    return system.c @ np.linalg.solve(s * np.eye(system.n_states) - system.a, system.b) + system.d


def test_the_yardstick_tasks_have_their_closed_forms():
    system = calib.load_system("integrator")
    ideal = system.simulate(system.task.sample(1e-4), 1e-4)[:, 0]
    assert ideal == pytest.approx(0.8 * np.sin(10 * np.pi * np.arange(1, 10001) * 1e-4), abs=1e-5)
    kick = calib.load_system("oscillator").task.sample(1e-4)[:, 0]
    assert (len(kick), np.count_nonzero(kick), kick.sum() * 1e-4) == pytest.approx(
        (20000, 500, 0.8)
    )


@pytest.mark.parametrize("form", ["pade", "legendre"])
@pytest.mark.parametrize("order", [6, 12, 27])
def test_the_delay_delays_and_stays_in_range(form, order):
    system = calib.load_system(f"delay,theta=0.1,order={order},form={form}")
    s = 2j * np.pi * order / 2
    assert response(system, s)[0, 0] == pytest.approx(np.exp(-0.1 * s), abs=1e-4)
    # The input is noise, so single draws peak anywhere from 0.7 to 1.4 radii.
    draws = [system.trajectory(system.task.sample(1e-3, seed), 1e-3) for seed in range(16)]
    assert 0.6 < np.median([system.peak_radius(states) for states in draws]) < 1.3


@pytest.mark.parametrize(
    ("top", "bottom"),
    [([2, 1], [100, 3, 1]), ([1, 0.1], [1, 0.1]), ([1], [0, 1]), ([1, 0, 1], [9, 2, 1])],
)
def test_a_transfer_function_is_realised(top, bottom):
    _, wanted = signal.freqs(top[::-1], bottom[::-1], [7.0])
    assert response(LinearSystem.from_transfer_function(top, bottom), 7j) == pytest.approx(
        wanted[0]
    )


def test_a_file_without_a_task_is_driven_within_its_range(tmp_path):
    (tmp_path / "s.toml").write_text("A = [[-3, 20], [-20, -3]]\nB = [[1], [0]]\nradii = [5, 5]")
    system = calib.load_system(tmp_path / "s.toml")
    peak = np.linalg.norm(system.simulate(system.task.sample(1e-3), 1e-3), axis=1).max()
    assert peak == pytest.approx(4, rel=0.12)


@pytest.mark.parametrize(
    ("a", "b", "cause"), [(1e300, 1e300, "fastest rate"), (0, 0, "zero throughout")]
)
def test_a_degenerate_system_gets_a_clear_error(calibration, a, b, cause):
    with pytest.raises(InputError, match=cause):
        calib.validate_system(
            LinearSystem(a, b), "analog,neurons=256", calibration, methods=["nominal"]
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A = [[0, 1]]\nB = [[1]]", "square"),
        ("A = [[0, 1], [1]]", "differ in length"),
        ("A = [[0]]\nB = [[1], [2]]", "B must have the shape"),
        ("A = [['1']]", "without quotes"),
        ("A = [[nan]]", "finite"),
        ("a = [[0]]", 'did you mean "A"'),
        ("A = [[0]]\nradii = -1", "positive"),
        ("A = [[0]]\nB = [[1]]\n[task]\nsignals = []", "0 signals"),
        ("numerator = [1, 1, 1]\ndenominator = [1, 1]", "lowest power first"),
        ("A = " + "[" * 5000 + "]" * 5000, "nested deeper"),
        ("A = [[0]", "not valid TOML"),
        ("", "needs A"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_names_its_cause(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        calib.load_system(tmp_path / "s.toml")
