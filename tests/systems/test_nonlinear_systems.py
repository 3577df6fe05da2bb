from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import calib
from tests.once import calibrated
from tests.support import SMALL, mean_error

DUFFING = """
state = ["x", "v"]
inputs = ["u"]
derivatives = ["12*v", "-12*x - k*x**3 - 2*v + u"]
[parameters]
k = 6
"""


def test_a_file_integrates_as_scipy_does_and_takes_parameters(tmp_path):
    (tmp_path / "d.toml").write_text(DUFFING)
    found = calib.load_system(f"{tmp_path}/d.toml,k=20").simulate(np.full((500, 1), 5.0), 1e-3)

    def field(_, y):
        return [12 * y[1], -12 * y[0] - 20 * y[0] ** 3 - 2 * y[1] + 5]

    exact = solve_ivp(
        field, (0, 0.5), [0, 0], t_eval=np.arange(1, 501) / 1e3, rtol=1e-10, atol=1e-12
    )
    assert found == pytest.approx(exact.y.T, abs=1e-4)


def test_only_an_input_that_multiplies_the_state_is_represented(calibration):
    solution = calib.solve_weights("controlled-oscillator", calibration)
    assert "leave out the part of (df/dx)(df/du) u" in solution.notes[0]
    assert solution.layout.groups == ((0, 1, 2),)
    assert list(np.isfinite(solution.system.input_radii)) == [False, True]


@pytest.mark.slow
def test_a_state_is_split_where_the_system_allows(calibration, tmp_path):
    (tmp_path / "d.toml").write_text(DUFFING)
    for split, groups in ((True, ((0,), (1,))), (False, ((0, 1),))):
        assert (
            calib.solve_weights(tmp_path / "d.toml", calibration, split=split).layout.groups
            == groups
        )
    assert len(calib.solve_weights("van-der-pol", calibration, split=True).layout.groups) == 1
    assert len(calib.solve_weights("delay", calibration).layout.groups) == 6


@pytest.mark.parametrize(
    ("system", "tau", "most"),
    [("controlled-integrator", 0.0325, 0.04), ("van-der-pol", 0.0314, 0.15)],
)
@pytest.mark.slow
def test_refined_weights_follow_a_nonlinear_system(system, tau, most):
    # On a well calibrated chip refinement only equals `identified`, so here tau has drifted.
    board = calibrated("analog,noise_seed=0")
    chip = f"analog,noise_seed=1,tau={tau},nominal_tau=0.031"
    refined = mean_error(calib.solve_weights(system, board, device=chip), chip)
    assert refined < most
    assert refined < mean_error(calib.solve_weights(system, board), chip)


@pytest.mark.slow
def test_lorenz_is_scored_by_short_runs_and_its_attractor():
    chip = "analog,noise_seed=0"
    (result,) = calib.validate_system("lorenz", chip, calibrated(chip), methods=["refined"])
    assert result.nrmse < 0.3 and result.statistics["spread_error"] < 0.15


@pytest.mark.slow
def test_a_python_function_is_deployed_and_scored_from_its_file(cli, board):
    Path("s.py").write_text("def f(x, u):\n    return [-20 * x[0] - 20 * x[0] ** 3 + 20 * u[0]]\n")
    system = "s.py:f,states=1,inputs=1"
    reply = cli(
        "validate", system, "--device", SMALL, "--board", board, "--method", "identified", "--json"
    )
    assert reply["results"][0]["nrmse"] < 0.06
    cli("solve", system, "--board", board, "--out", "w.h5")
    assert cli("deploy", "w.h5", "--device", SMALL, "--json")["steps"] == 20000
    assert cli("validate", "w.h5", "--device", SMALL, "--json")["results"][0]["nrmse"] < 0.06


@pytest.mark.slow
def test_a_discrete_system_runs_only_at_its_own_step(calibration, tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(
        'state = ["x"]\ninputs = ["u"]\nnext = ["0.97*x - 0.02*x^3 + 0.05*u"]\ndt = 0.001'
    )
    (result,) = calib.validate_system(path, f"{SMALL},dt=0.001", methods=["refined"])
    assert result.nrmse < 0.06
    with pytest.raises(calib.InputError, match=r"stated for dt = 0\.001"):
        calib.solve_weights(path, calibration)


def test_input_derivatives_may_be_supplied_computed_or_zero():
    chip, dt = "analog,neurons=256,tau2=0.008,noise_seed=0", 1e-4
    weights = calib.solve_weights("integrator", calib.calibrate(chip))
    phase = 10 * np.pi * (np.arange(4000)[:, None] + 0.5) * dt
    u, slope = 12 * np.sin(phase), 120 * np.pi * np.cos(phase)
    ideal = weights.system.simulate(u, dt)

    def error(derivatives):
        miss = calib.deploy(weights, chip, u, derivatives=derivatives) - ideal
        return miss.reshape(-1, 100).mean(1).std()

    assert max(error("computed"), error(slope[None])) < error("zero") / 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('state = ["x"]\nderivatives = ["log(x)"]', "not finite at the state"),
        ('state = ["x"]\nderivatives = ["x", "x"]', "1 states but 2"),
        ('state = ["x", "x"]\nderivatives = ["x", "x"]', "used twice"),
        ('state = ["x"]\nderivatives = [["x"]]', "only strings"),
        ('state = ["x"]\nnext = ["x"]', "next and dt"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(calib.InputError, match=cause):
        calib.load_system(tmp_path / "s.toml")
