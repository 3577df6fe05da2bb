"""Whatever a release's manual showed is still there. The JSON files beside this one record it."""

import json
from pathlib import Path

import pytest

import calib
import devices
from calib.systems.builtin import BUILT_IN
from tests.release import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))

# The attributes that `docs/reference.md` and `docs/drivers.md` promise.
ATTRIBUTES = {
    "run": "calibration solution results files",
    "Calibration": "info readout synapses tuning settings chip_time date id",
    "Synapses": "ids status ok order gain delay lag time_constants coefficients "
    "coefficient_errors gain_error lag_error counts",
    "Tuning": "rates span at",
    "DeviceInfo": "board_id n_neurons dt nominal_tau signals digital drive_limit weight_bits "
    "drive_step max_traces hardware_ids temperature max_steps max_channels input_limit "
    "max_spikes max_spike_rate time_scale knobs",
    "CrossbarInfo": "board_id n_neurons dt receptors n_inputs fan_in max_input_rate hardware_ids "
    "temperature max_steps knobs",
    "Receptor": "name sign levels nominal_tau",
    "Knob": "name moves low high default groups receptor",
    "Solution": "system method ids calibration_id weights input_matrices output_decoders "
    "feedthrough rounds notes verdict expected_nrmse scored_nrmse",
    "Weights": "decoders mixing",
    "Spikes": "steps neurons",
    "Result": "system method nrmse verdict times output ideal statistics",
    "validate_suite": "system method nrmse device values interval threshold errors passed",
    "check_drift": "drifted different_chip shifts outliers died chip_time added_nrmse",
    "refresh": "solution calibration drift decoders_kept old_weights_kept",
    "fit": "synapses used",
    "load_system": "name task simulate",
    "map_system": "mapping function poles stable band frequencies errors",
    "mapping": "a b c d b_derivatives",
    "check_device": "name passed problem",
    "AnalogChip": "info deploy run trace close truth",
    "twin": "input output",
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def assert_old_calls_work(name, old, new):
    assert new["positional"][: len(old["positional"])] == old["positional"], name
    assert set(old["keyword"]) <= {*new["keyword"], *new["positional"]}, name
    assert old["required"] is None or set(new["required"]) <= set(old["required"]), name


def test_every_release_is_recorded():
    assert {"b736d09", "e5ab078", "6e7044d"} <= {path.stem for path in RELEASES}


def test_functions_and_classes_take_their_released_arguments(release):
    current = surface.signatures()
    for name, old in release["signatures"].items():
        assert_old_calls_work(name, old, current[name])


def test_commands_take_their_released_flags(release):
    current = surface.flags()
    for name, old in release["commands"].items():
        assert set(old["flags"]) <= set(current[name]["flags"]), name
        assert current[name]["required"] <= old["required"], name


def test_built_in_devices_and_systems_take_their_released_options(release):
    current = surface.device_options()
    for name, old in release["devices"].items():
        assert set(old) <= set(current[name]), name
    for name, old in release["systems"].items():
        assert_old_calls_work(name, old, surface.arguments(BUILT_IN[name]))


@pytest.mark.slow
def test_replies_keep_their_keys_and_results_their_attributes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    current = surface.json_keys()
    for path in RELEASES:  # The commands take a while, so they run once for all releases.
        for line, old in json.loads(path.read_text())["json"].items():
            assert set(old) <= set(current[line]), (path.stem, line)
    for kind, result in surface.returned_objects().items():
        assert [name for name in ATTRIBUTES[kind].split() if not hasattr(result, name)] == []


def test_errors_keep_their_base_classes():
    for error, built_in in (
        (calib.InputError, ValueError),
        (calib.CheckError, ValueError),
        (calib.DeviceError, RuntimeError),
    ):
        assert issubclass(error, calib.CalibError) and issubclass(error, built_in)
    assert issubclass(calib.CalibWarning, UserWarning)
    for name in ("CalibError", "CalibWarning", "DeviceError", "InputError"):
        assert getattr(devices, name) is getattr(calib, name)
