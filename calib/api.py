"""The public API, which `calib` hands out on first use. `docs/reference.md` describes it."""

from calib.identify.results import Calibration, Synapses, Tuning
from calib.jobs.bench import export, write_stimulus
from calib.jobs.boards import calibrate
from calib.jobs.mapping import map_system, synapse_drive
from calib.jobs.recordings import fit
from calib.jobs.reports import write_report
from calib.jobs.suites import validate_suite
from calib.jobs.twins import twin
from calib.jobs.upkeep import check_drift, refresh
from calib.jobs.validation import validate_system
from calib.jobs.weights import deploy, solve_weights
from calib.jobs.whole import run
from calib.solve.solution import Solution
from calib.store.board import load_board, load_history, save_board
from calib.store.weights import load_weights, save_weights
from calib.systems.linear import LinearSystem
from calib.systems.nonlinear import NonlinearSystem
from calib.systems.reader import load_system
from calib.systems.signals import Signal, Task
from calib.theory.synapse import SynapseModel
from calib.validate.results import Result
from devices.errors import CalibError, CalibWarning, CheckError, DeviceError, InputError

__all__ = [
    "CalibError",
    "CalibWarning",
    "Calibration",
    "CheckError",
    "DeviceError",
    "InputError",
    "LinearSystem",
    "NonlinearSystem",
    "Result",
    "Signal",
    "Solution",
    "SynapseModel",
    "Synapses",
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
    "twin",
    "validate_suite",
    "validate_system",
    "write_report",
    "write_stimulus",
]
