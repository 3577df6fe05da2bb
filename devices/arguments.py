"""Checks of the contract's arguments, which the built-in back ends share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import DeviceError, InputError, require_choice, require_range
from devices.contract import Weights
from devices.data_sheets import DeviceInfo, Knob


def require_channels(info: DeviceInfo, count: int, user: str = "the weights have") -> None:
    """Refuse more channels than the device has."""
    if info.max_channels is not None and count > info.max_channels:
        raise InputError(
            f'{user} {count} channels, but board "{info.board_id}" has '
            f"max_channels={info.max_channels}."
        )


def check_weights(info: DeviceInfo, weights: Weights) -> None:
    """Refuse weights made for another number of neurons, or with too many channels."""
    require_channels(info, len(weights.decoders))
    if len(weights.mixing) != info.n_neurons:
        raise InputError(
            f"the weights are for {len(weights.mixing)} neurons but "
            f'board "{info.board_id}" has {info.n_neurons}.'
        )


def check_inputs(info: DeviceInfo, weights: Weights | None, inputs: Array) -> tuple[Weights, Array]:
    """Return the deployed weights and `inputs` as an (n_steps, m) array that fits them."""
    if weights is None:
        raise DeviceError("no weights are deployed: call deploy first, and not after close.")
    inputs = np.asarray(inputs, dtype=float)
    channels = len(weights.decoders)
    if inputs.ndim != 2 or inputs.shape[1] != channels:
        raise InputError(f"inputs must be (n_steps, {channels}), not {inputs.shape}.")
    if not np.isfinite(inputs).all():
        raise InputError("inputs must be finite.")
    if info.max_steps is not None and len(inputs) > info.max_steps:
        raise InputError(f"a run may have {info.max_steps} steps, not {len(inputs)}.")
    if info.input_limit is not None and np.abs(inputs).max(initial=0) > info.input_limit:
        raise InputError(f"inputs must be within +-{info.input_limit:g}.")
    return weights, inputs


def check_trace(info: DeviceInfo, signal: str, neurons: Sequence[int] | Array, every: int) -> Array:
    """Return `neurons` as an index array, if the device can trace them."""
    if not info.signals:
        raise InputError(f'board "{info.board_id}" shows only spikes.')
    require_choice("signal", signal, info.signals)
    require_range("every", every, 1)
    chosen = np.asarray(neurons, dtype=np.int64).ravel()
    if ((chosen < 0) | (chosen >= info.n_neurons)).any():
        raise InputError(f"neurons must be between 0 and {info.n_neurons - 1}.")
    if info.max_traces is not None and len(chosen) > info.max_traces:
        raise InputError(f"at most {info.max_traces} neurons can be traced at once.")
    return chosen


def check_settings(
    knobs: Sequence[Knob], n_neurons: int, settings: Mapping[str, Array]
) -> dict[str, Array]:
    """Return each neuron's code for the knobs in `settings`, if those are whole and in range."""
    by_name = {knob.name: knob for knob in knobs}
    codes = {}
    for name, given in settings.items():
        require_choice("a knob", name, by_name)
        knob, values = by_name[name], np.asarray(given)
        groups = knob.group_of_each(n_neurons)
        if values.shape != (groups.max() + 1,) or values.dtype.kind not in "iu":
            raise InputError(f'knob "{name}" takes {groups.max() + 1} integer codes.')
        if not knob.low <= values.min() <= values.max() <= knob.high:
            raise InputError(f'the codes of knob "{name}" must be from {knob.low} to {knob.high}.')
        codes[name] = values[groups]
    return codes
