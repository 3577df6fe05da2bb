"""The board's knobs, which are targets of the vendor's own calibration, calix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.base.arrays import Array
from devices.brainscales.data_sheet import LEAK, RECEPTORS, THRESHOLD
from devices.brainscales.options import BIASES, Options
from devices.data_sheets import Knob

# Time constants and the strength have this many codes, in equal ratios.
_CODES = 100
# The range of calix's time constants, in microseconds.
_TAUS = (0.3, 30.0)
# The two bias currents that scale a weight: calix's least value, and its default.
_AMPLIFIER, _SYNAPSE_DAC = (30, 500), (30, 600)
_THRESHOLDS = (85, 147)


def _code_for(value: float, low: float, high: float) -> int:
    return int(np.clip(round(_CODES * np.log(value / low) / np.log(high / low)), 0, _CODES))


def _value_at(code: Any, low: float, high: float) -> Any:
    return np.clip(low * (high / low) ** (code / _CODES), low, high)


def knobs_for(options: Options) -> tuple[Knob, ...]:
    """Return the knobs, with the codes that are nearest to the options as their defaults.

    A weight's strength is guessed to be in step with each of its two bias currents.
    """
    tau = _code_for(1e6 * options.tau, *_TAUS)
    threshold = np.clip(round(LEAK + options.threshold * (THRESHOLD - LEAK)), *_THRESHOLDS)
    weakest = _AMPLIFIER[0] / _AMPLIFIER[1] * _SYNAPSE_DAC[0] / _SYNAPSE_DAC[1]
    strength = _code_for(options.strength, weakest, 1)
    return (
        *(Knob(f"tau_{name}", "tau", 0, _CODES, tau, receptor=name) for name in RECEPTORS),
        Knob("threshold", "threshold", *_THRESHOLDS, int(threshold)),
        Knob("strength", "gain", 0, _CODES, strength, groups=(0,) * options.neurons),
    )


def are_stock(codes: Mapping[str, Array]) -> bool:
    """Return whether the codes stand for calix's defaults, which the nightly calibration has."""
    return all((codes[x.name] == x.default).all() for x in knobs_for(Options(**BIASES["stock"])))


def targets_for(codes: Mapping[str, Array]) -> dict[str, Any]:
    """Return the arguments of `CalibHXNeuronCuba`, from each neuron's codes."""
    strength = int(codes["strength"][0])
    amplifier = round(float(_value_at(strength, *_AMPLIFIER)))
    return {
        "tau_syn_E": _value_at(codes["tau_excitatory"], *_TAUS).round(3),
        "tau_syn_I": _value_at(codes["tau_inhibitory"], *_TAUS).round(3),
        "v_thresh": codes["threshold"],
        "i_synin_gm_E": amplifier,
        "i_synin_gm_I": amplifier,
        "synapse_dac_bias": round(float(_value_at(strength, *_SYNAPSE_DAC))),
    }
