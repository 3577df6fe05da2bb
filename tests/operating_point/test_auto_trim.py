"""`trim --auto`: choosing an operating point on the model, and steering a chip there."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.operating_point.knob_curves import KnobCurves
from calib.operating_point.steering import Steering
from calib.probe.crossbar.trim_probe import CrossbarTrimProbe
from calib.probe.session import Session
from devices import Knob, open_device
from devices.analog import AnalogChip

# Its synapses are far too fast for a loop.
FAST = "analog,neurons=64,knobs=true,tau=0.004,noise_seed=1"


class Reversed(AnalogChip):
    """Its knobs go the other way, and it is interrupted after `patience` runs."""

    patience = np.inf
    runs = 0

    def set_knobs(self, settings):
        super().set_knobs({name: np.minimum(128 - x, 127) for name, x in settings.items()})

    def run(self, inputs):
        self.runs += 1
        if self.runs > self.patience:
            raise KeyboardInterrupt
        return super().run(inputs)


def typical_tau(chip):
    return np.median(chip.truth.synapses.tau1)


def test_curves_follow_knobs_of_either_direction_and_tell_an_idle_one():
    knobs = tuple(Knob(x, x, 0, 100, 50) for x in ("tau", "gain", "threshold"))
    info = replace(open_device("analog,neurons=4").info, knobs=knobs)

    def truth(places):
        tau, gain, _ = places
        return np.array([-3 * tau + 0.4 * tau**2, 2 * gain - tau, 0.1])

    rng = np.random.default_rng(0)
    curves = KnobCurves(info, np.full(3, 0.5))
    for places in rng.uniform(size=(16, 3)):
        curves.take(places, truth(places) + 0.005 * rng.normal(size=3))
    for places in rng.uniform(0.2, 0.8, size=(5, 3)):
        assert curves.at(places) == pytest.approx(truth(places), abs=0.06)
    assert curves.has_effect.tolist() == [True, True, False]


@pytest.mark.slow
def test_fast_synapses_are_slowed_whichever_way_the_knob_goes_and_the_search_resumes(cli):
    options = vars(open_device(FAST).options)
    interrupted, chip = Reversed(**options), Reversed(**options)
    as_made = typical_tau(chip)
    interrupted.patience = 12
    with pytest.raises(KeyboardInterrupt):
        calib.trim(interrupted, "b.h5", auto=True)
    with pytest.warns(calib.CalibWarning, match="resuming"):
        found = calib.trim(chip, "b.h5", auto=True)
    assert typical_tau(chip) > 1.5 * as_made
    assert found.knob_settings.taus == pytest.approx([typical_tau(chip)], rel=0.3)

    shown = cli("show", "b.h5", "--json")["operating_point"]
    (tau,) = (x for x in shown["knobs"] if x["name"] == "tau")
    assert tau["after"] != tau["before"]
    # The integrator's expected error falls by less than it scatters on so small a chip.
    after, before = (sum(x[key] for x in shown["expected_nrmse"]) for key in ("after", "before"))
    assert after < 0.7 * before

    again = calib.calibrate(Reversed(**options), "b.h5")
    assert (again.knob_settings.codes == found.knob_settings.codes).all()
    assert again.info.nominal_taus == pytest.approx(found.knob_settings.taus)


@pytest.mark.slow
def test_solve_names_the_command_that_makes_a_stock_brainscales_compute(cli):
    device = ("--device", "brainscales,neurons=48,biases=stock,noise_seed=1")
    cli("calibrate", *device, "--board", "b.h5", "--effort", 0.3)
    solve = ("solve", "oscillator,frequency=2,duration=1", "--board", "b.h5", "--out", "w.h5")
    assert "trim --auto" in cli(*solve, "--force")
    found = cli("trim", "--auto", *device, "--board", "b.h5", "--json")["operating_point"]
    assert any(x["limits"] for x in found["knobs"] if x["name"].startswith("tau"))
    cli(*solve, *device, "--budget", 0.02)
    assert cli("validate", "w.h5", *device, "--json")["results"][0]["nrmse"] < 0.2


@pytest.mark.slow
def test_a_move_that_scores_worse_on_the_chip_is_taken_back(monkeypatch):
    visited = []

    def each_is_worse(session, seed, calibration):
        visited.append(calibration.knob_settings.codes)
        return float(len(visited))

    monkeypatch.setattr("calib.jobs.trim._refined_error", each_is_worse)
    monkeypatch.setattr("calib.operating_point.search._is_worthwhile", lambda *_: True)
    found = calib.trim(FAST, auto=True)
    assert len(visited) == 3 and (found.knob_settings.codes == visited[0]).all()


@pytest.mark.slow
def test_adaptation_is_turned_down_and_only_turned_receptors_get_another_time_constant():
    session = Session(open_device("dynapse,neurons=32,biases=stock,noise_seed=1"))
    info = session.info
    session.start_from(None)
    steering = Steering(session, CrossbarTrimProbe(session), adapts=True, seed=0)
    steering.try_knobs()
    names = [knob.name for knob in info.knobs]
    assert steering.places[names.index("adaptation")] == 0
    steering.turn(np.where(np.array(names) == "tau_gaba_b", 0.9, steering.places))
    ratios = session.knob_settings.taus / info.nominal_taus
    assert ratios[:3] == pytest.approx(1, abs=0.05) and ratios[3] > 1.5
