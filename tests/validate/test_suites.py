import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import calib

SUITE = """
name = "a <b> & \\u0001"
devices = ["analog,neurons=96"]
systems = ["integrator"]
seeds = 3
methods = ["nominal", "identified"]
[thresholds]
integrator = 0.2
"""
ONE_SEED = SUITE.replace("seeds = 3", "seeds = 1")
DRIVERS = """
import os, time
from pathlib import Path
from tests.support import PlainChip
class Unplugged(PlainChip):
    def run(self, inputs):
        raise KeyError("no board")
class Crashing(PlainChip):
    def __init__(self):
        super().__init__()
        self.info = type(self.info)("crashing", 96, 1e-3, 0.05)
    def run(self, inputs):
        os._exit(1)
class Exclusive(PlainChip):
    def __init__(self, port):
        super().__init__()
        self.held = Path(__file__).with_name("held")
        self.held.touch(exist_ok=False)
        time.sleep(0.3)
    def close(self):
        self.held.unlink()
"""


def write(devices=None, text=SUITE):
    Path("drivers.py").write_text(DRIVERS)
    Path("s.toml").write_text(
        text.replace('["analog,neurons=96"]', json.dumps(devices)) if devices else text
    )
    return "s.toml"


@pytest.mark.slow
def test_a_suite_gives_intervals_json_junit_and_the_exit_code(cli):
    nominal, identified = cli("validate", write(), "--json")["results"]
    values = identified["values"]
    assert len(set(values)) == 3 and (nominal["threshold"], identified["threshold"]) == (None, 0.2)
    assert identified["interval"] == pytest.approx(
        stats.t.interval(0.95, 2, np.mean(values), stats.sem(values))
    )
    assert "FAILED" in cli(
        "validate", write(text=SUITE.replace("0.2", "0.001")), "--junit", "r.xml", code=1
    )
    suite = ElementTree.parse("r.xml").find("testsuite")
    assert (suite.get("name"), suite.get("tests"), suite.get("failures")) == ("a <b> & ?", "2", "1")
    assert len(suite.findall("testcase/failure")) == 1


@pytest.mark.parametrize(
    ("driver", "jobs"), [("Unplugged", 1), ("Missing", 1), ("Crashing", 1), ("Crashing", 2)]
)
@pytest.mark.slow
def test_one_broken_board_does_not_stop_the_others(cli, driver, jobs):
    suite = write([f"drivers.py:{driver}", "analog,neurons=96"], ONE_SEED)
    results = cli(
        "validate", suite, "--jobs", jobs, "--json", code=2 if driver == "Missing" else 3
    )["results"]
    assert [result["passed"] for result in results] == [False, False, True, True]
    assert results[0]["errors"] and results[0]["nrmse"] is None


@pytest.mark.slow
def test_one_board_under_two_specs_is_never_driven_twice_at_once(cli):
    suite = write([f"drivers.py:Exclusive,port={port}" for port in range(2)], ONE_SEED)
    assert cli("validate", suite, "--jobs", 2, "--json")["passed"]


@pytest.mark.slow
def test_joblib_and_dask_give_the_same_results(cli):
    from distributed import LocalCluster

    devices = ["analog,neurons=96", "analog,neurons=96,faults=0.6,board_id=sick"]
    suite = write(devices, ONE_SEED.replace("0.2", "9"))
    alone = cli("validate", suite, "--json")
    assert cli("validate", suite, "--jobs", 2, "--json") == alone
    # Threads that run side by side keep their boards' warnings apart.
    assert [text for text in alone["warnings"] if 'board "sick"' in text and "faults" in text]
    options = {
        "n_workers": 1,
        "threads_per_worker": 3,
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster:
        assert cli("validate", suite, "--scheduler", cluster.scheduler_address, "--json") == alone


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("integrator = ", "integrater = ", 'did you mean "integrator"'),
        ("integrator = 0.2", "integrator = {refined = 0.2}", 'no option "refined"'),
        ("seeds = 3", "seeds = 1000000000", "seeds must be between"),
        ("seeds = 3", 'seeds = ["one"]', "whole numbers"),
        ('"nominal"', '"best"', "method must be one of"),
        ("0.2", '"0.2"', "threshold"),
    ],
)
def test_a_bad_suite_is_refused_before_any_board_is_touched(tmp_path, old, new, cause):
    (tmp_path / "s.toml").write_text(SUITE.replace(old, new))
    with pytest.raises(calib.InputError, match=cause):
        calib.validate_suite(tmp_path / "s.toml")


@pytest.mark.slow
def test_the_example_suite_passes(cli):
    assert "8 of 8" in cli(
        "validate", Path(__file__).parents[2] / "examples/suite.toml", "--jobs", 2
    )
