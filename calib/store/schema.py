"""The names on disk. `docs/formats.md` says what each one holds.

A name in this file is part of the format and never changes. To rename a field in the code, map its
old name to the new one here. A field that is added needs a default, which older files then get.
"""

from calib.model.adaptation import Adaptation
from calib.model.calibration import Calibration
from calib.model.configuration import Configuration
from calib.model.dynamics import Dynamics
from calib.model.knob_settings import KnobSettings, OperatingPoint, TrimRecord
from calib.model.measurements import Evidence, Excitation, FrequencyResponse, Recording, Spectrum
from calib.model.network_check import NetworkCheck, RateFits
from calib.model.nonlinearity import Nonlinearity
from calib.model.synapses import Synapses
from calib.model.tuning import Tuning
from calib.model.weight_map import WeightMap
from calib.solve.basis import ChannelBasis
from calib.solve.correction import Correction, Round
from calib.solve.crossbar.solution import CrossbarSolution
from calib.solve.crossbar.wiring import Lines, Wiring
from calib.solve.factorized.solution import FactorizedSolution
from calib.solve.layout import Layout
from calib.solve.modelled_chip import ModelledChip
from calib.solve.solution import Prediction
from calib.systems.ideal import ShortRuns, TaskIdeal
from calib.systems.scores import Raster, Result
from devices.contract import Spikes, Weights
from devices.data_sheets import CrossbarLimits, DeviceInfo, Knob, Receptor


def _names(*unchanged: str, **renamed: str) -> dict[str, str]:
    """Return the field for each name on disk. Most are spelt alike."""
    return {name: name for name in unchanged} | renamed


# fmt: off
_OF_SOLUTION = _names(
    "system", "method", "info", "ids", "readout", "calibration_id", "is_interpolated",
    "input_matrices", "output_decoders", "feedthrough", "state_decoders", "layout", "basis",
    "rounds", "prediction", "usage", "results", "notes", "date", "tool_version", "task_inputs",
    "knob_settings", "lost_share", "task_ideal", "configuration", modelled_chip="modelled",
)
STORED_NAMES: dict[type, dict[str, str]] = {
    # Board files.
    Calibration: _names(
        "info", "readout", "synapses", "tuning", "evidence", "recordings", "settings", "chip_time",
        "date", "tool_version", "id", "lost_share", "frequency_responses", "knob_settings", "trim",
        "compression", "connection_scatter", "nonlinearity", "network_check",
        "operating_point", "calls", "configuration", "loop_delay", "loop_gain",
        "is_interpolated", worth="weight_map",
    ),
    Configuration: _names("sha256", "packed"),
    NetworkCheck: _names("loop_error", "lag_error", "n_neurons", "fits"),
    RateFits: _names("ids", "step", "measured", "modelled"),
    WeightMap: _names("levels", "values", "slot_factors"),
    Nonlinearity: _names("terms"),
    Adaptation: _names("taus", "currents"),
    Knob: _names("name", "moves", "low", "high", "default", "groups", "receptor", "is_slow"),
    KnobSettings: _names("names", "codes", "taus"),
    OperatingPoint: _names("knobs", "codes", "is_limiting", "systems", "errors"),
    TrimRecord: _names("kinds", "receptors", "before", "after", "targets", "outcomes"),
    DeviceInfo: _names(
        "board_id", "n_neurons", "dt", "nominal_tau", "signals", "digital", "drive_limit",
        "weight_bits", "max_traces", "hardware_ids", "temperature", "drive_step", "max_steps",
        "max_channels", "input_limit", "max_spikes", "max_spike_rate", "time_scale", "knobs",
        "crossbar", "speedup",
    ),
    CrossbarLimits: _names(
        "receptors", "n_inputs", "fan_in", "max_input_rate", "n_slots", "row_groups",
        "rows_per_group", "fan_out", "max_input_spikes", "bad_slots",
    ),
    Receptor: _names("name", "sign", "levels", "nominal_tau"),
    Synapses: _names(
        "ids", "status", "order", "gain", "delay", "polynomial", "coefficient_errors",
        "gain_error", "lag_error", "misfit", "receptor",
    ),
    Tuning: _names(
        "rates", "span", "scale", "irregularity", "quick_rates", "dynamics", "rest", "quick_fit",
        "adaptation",
    ),
    Dynamics: _names(
        "weights", "coverage", "time_unit", "noise", "duration", "error", "static_error",
        "common_error", "memory_taus",
    ),
    Evidence: _names("fitted", "held_out"),
    Spectrum: _names(
        "frequencies", "amplitudes", "level", "response", "variance", "distortion", "separated",
        railed="clipped", settle="settling_time",
    ),
    Recording: _names(
        "source", "ids", "times", "outputs", "excitation", "from_spikes", "has_own_ids",
        "assumes_seconds",
    ),
    Excitation: _names("times", "levels", "impulses", "before", "since", "shape"),
    FrequencyResponse: _names(
        "source", "ids", "frequencies", "outputs", "has_phase", "has_own_ids",
    ),

    # Weights files.
    FactorizedSolution: _OF_SOLUTION | _names("weights", "correction", "uses_dynamics"),
    CrossbarSolution: _OF_SOLUTION | _names("wiring", "model_was_checked"),
    ModelledChip: _names(
        "calibration", "shifts", "offsets", "step", "quickest", "power", "drive_noise",
    ),
    TaskIdeal: _names("output", "power", "short_runs"),
    ShortRuns: _names("inputs", "starts", "ideals", "power"),
    Wiring: _names(
        "receptors", "targets", "sources", "weights", "lines", "settling_time", "pulse_length",
        "pulse", "slots",
    ),
    Lines: _names("rates", "signs", "channels"),
    Weights: _names("decoders", "mixing"),
    Layout: _names("groups", "population", "encoders", "scale"),
    ChannelBasis: _names(
        "order", "step", "delay", "scales", "derivative_lowpass", unit="time_unit",
    ),
    Correction: _names("gain", "lead", "degrees", drift="state_terms", inputs="input_terms"),
    Round: _names("number", "change", "error_before", "error_after", "kept", "chip_time"),
    Prediction: _names("poles", "peak_drive", "rounding_loss", "nrmse", "diagnosis", "good_for"),
    Result: _names(
        "system", "method", "nrmse", "times", "output", "ideal", "statistics", "speedup",
        "good_for", "raster", "labels",
    ),
    Raster: _names("times", "rows"),

    # Checkpoints hold these, and spectra.
    Spikes: _names("steps", "neurons"),
}
# fmt: on
