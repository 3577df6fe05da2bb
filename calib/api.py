"""The public API, which `calib` hands out on first use. `docs/reference.md` describes it."""

from calib.base.errors import CalibError, CalibWarning, CheckError, DeviceError, InputError
from calib.jobs.boards import calibrate
from calib.jobs.deploy import deploy
from calib.jobs.drift import check_drift
from calib.jobs.export import export
from calib.jobs.fit import FitResult, fit
from calib.jobs.mapping import MappedSystem, map_system, synapse_drive
from calib.jobs.refresh import RefreshResult, refresh
from calib.jobs.reports import write_report
from calib.jobs.run import RunResult, run
from calib.jobs.solve import solve_weights
from calib.jobs.stimulus import write_stimulus
from calib.jobs.suites import validate_suite
from calib.jobs.systems import load_system
from calib.jobs.trim import trim
from calib.jobs.twins import twin
from calib.jobs.validation import validate_system
from calib.model.calibration import Calibration
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.solve.solution import Solution
from calib.store.board import load_board, load_history, save_board
from calib.store.weights import load_weights, save_weights
from calib.systems.base import System
from calib.systems.linear import LinearSystem
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.scores import Result
from calib.systems.signals import Signal, Task
from calib.theory.synapse import SynapseModel
from calib.validate.drift import DriftResult
from calib.validate.suite import SuiteCase

__all__ = [
    "CalibError",
    "CalibWarning",
    "Calibration",
    "CheckError",
    "DeviceError",
    "DriftResult",
    "FitResult",
    "InputError",
    "LinearSystem",
    "MappedSystem",
    "NonlinearSystem",
    "RefreshResult",
    "Result",
    "RunResult",
    "Signal",
    "Solution",
    "SuiteCase",
    "SynapseModel",
    "Synapses",
    "System",
    "Task",
    "Tuning",
    "calibrate",
    "check_drift",
    "deploy",
    "export",
    "fit",
    "load_board",
    "load_history",
    "load_system",
    "load_weights",
    "map_system",
    "refresh",
    "run",
    "save_board",
    "save_weights",
    "solve_weights",
    "synapse_drive",
    "trim",
    "twin",
    "validate_suite",
    "validate_system",
    "write_report",
    "write_stimulus",
]
