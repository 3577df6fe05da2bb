"""The board's knobs, which are targets of the vendor's own calibration, calix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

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
_WEAKEST = _AMPLIFIER[0] / _AMPLIFIER[1] * _SYNAPSE_DAC[0] / _SYNAPSE_DAC[1]
_THRESHOLDS = (85, 147)


class Targets(NamedTuple):
    """Fields of calix's `NeuronCalibTarget`, for as many neurons as are used.

    Attributes
    ----------
    tau_syn : each neuron's two time constants, in seconds
    """

    threshold: list[int]
    tau_syn: list[list[float]]
    i_synin_gm: int
    synapse_dac_bias: int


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
    strength = _code_for(options.strength, _WEAKEST, 1)
    return (
        *(Knob(f"tau_{x}", "tau", 0, _CODES, tau, receptor=x, is_slow=True) for x in RECEPTORS),
        Knob("threshold", "threshold", *_THRESHOLDS, int(threshold), is_slow=True),
        Knob("strength", "gain", 0, _CODES, strength, (0,) * options.neurons, is_slow=True),
    )


def are_stock(codes: Mapping[str, Array]) -> bool:
    """Return whether the codes stand for calix's defaults, which the nightly calibration has."""
    return all((codes[x.name] == x.default).all() for x in knobs_for(Options(**BIASES["stock"])))


def targets_for(codes: Mapping[str, Array]) -> Targets:
    """Return calix's targets, from each neuron's codes.

    calix fails where the synapses' DAC gives too little signal, and its makers never lower that
    bias. So it falls only once the amplifier's is at its least.
    """
    strength = float(_value_at(int(codes["strength"][0]), _WEAKEST, 1))
    amplifier = max(round(strength * _AMPLIFIER[1]), _AMPLIFIER[0])
    share_left = min(strength * _AMPLIFIER[1] / _AMPLIFIER[0], 1)
    taus = np.column_stack([_value_at(codes[f"tau_{name}"], *_TAUS) for name in RECEPTORS])
    return Targets(
        threshold=codes["threshold"].tolist(),
        tau_syn=(taus.round(3) / 1e6).tolist(),
        i_synin_gm=amplifier,
        synapse_dac_bias=round(share_left * _SYNAPSE_DAC[1]),
    )
