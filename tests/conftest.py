import gc
import json
import os
import runpy
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

import calib
from calib.cli import app
from tests import once
from tests.support import CROSSBAR, SLOW_INTEGRATOR, SMALL, without_dynamics

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    """Under ``SEED_SHIFT``, shift all seeds, here and in the processes that tests start."""
    if os.environ.get("SEED_SHIFT"):
        folder = Path(__file__).parent / "seeds"
        runpy.run_path(str(folder / "sitecustomize.py"))
        sys.path.insert(0, str(folder))  # An isolated driver's process is given this path.
        paths = [str(folder), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


def pytest_collection_modifyitems(items):
    """Put the crossbars' tests first, so that one worker compiles their code and not each."""
    items.sort(key=lambda item: "crossbar" not in item.nodeid + "".join(item.fixturenames))
    gc.freeze()  # No later collection then has to walk through all that was imported.


@pytest.fixture(scope="session", autouse=True)
def folder_of_all_workers(tmp_path_factory, worker_id):
    own = tmp_path_factory.getbasetemp()
    once.folder = own if worker_id == "master" else own.parent


@pytest.fixture(scope="session")
def recordings():
    """The folder of other people's recordings, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CALIB_REQUIRE_SHARED") else pytest.skip)("no ../shared")
    return folder


@pytest.fixture(scope="session")
def calibration():
    return once.calibrated(SMALL)


@pytest.fixture(scope="session")
def static(calibration):
    return without_dynamics(calibration)


@pytest.fixture
def board(calibration, tmp_path):
    calib.save_board(tmp_path / "board.h5", calibration)
    return tmp_path / "board.h5"


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in a scratch folder, check its exit code, and return its JSON or its text."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CALIB_DEBUG", "1")

    def invoke(*arguments, code=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in arguments else result.output

    return invoke


@pytest.fixture(scope="session")
def crossbar():
    """A calibration of a small crossbar."""
    return once.calibrated(CROSSBAR)


@pytest.fixture(scope="session")
def crossbar_weights(crossbar):
    return calib.solve_weights(SLOW_INTEGRATOR, crossbar)
