"""Sharing out a crossbar's input lines between the host's signals and the neurons' bias."""

from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array, ceil_divide
from calib.base.errors import CheckError
from calib.base.text import counted
from calib.model.chip import ChipModel
from calib.solve.crossbar.placement import Placement
from calib.solve.crossbar.wiring import Lines, within
from calib.systems.base import System
from calib.systems.expansion import Expansion
from calib.theory.filters import derivatives, lowpass
from devices.data_sheets import DeviceInfo, limits_of
from devices.input_lines import top_line_rate

# A channel's range holds the task with this margin, and moves the state by at least this in a lag.
_MARGIN = 1.1
_LEAST_PER_LAG = 0.25
# A signal takes up to this many lines of each sign, and the bias as many. Each costs fan-in, so
# together they take no more than this share of it.
_MAX_COPIES = 12
_FAN_IN_SHARE = 0.25
# The typical neuron's weights take this share of their levels, and at least this many levels.
_WEIGHT_SHARE = 0.3
_LEAST_WEIGHT = 2.5
# One input spike should move the state by no more than this.
_FINEST_STEP = 0.002


@dataclass(frozen=True, eq=False)
class LinePlan:
    """The lines, and the channels that they carry.

    Attributes
    ----------
    input_matrices : (2, channels, q + d): what the inputs and the forcing, and their slopes, add
    to_values : (D, channels), what a channel at 1 adds to each value's rate of change
    strength : the share of the typical neuron's need that the lines can meet at their fastest
    lead : in seconds, by which the channels lead what they stand for
    """

    lines: Lines
    input_matrices: Array
    to_values: Array
    strength: float
    lead: float

    def carried(self, forcing: Array) -> Array:
        """Return the part of `forcing`, (steps, D), that the lines carry in their usual range."""
        return within(forcing @ np.linalg.pinv(self.to_values).T, 1.0) @ self.to_values.T


def _directions(system: System, host: Array, n_inputs: int) -> Array:
    """Return (D, channels): every value by itself if lines allow, else what the inputs move."""
    dimensions = host.shape[1]
    if 2 * dimensions + 1 <= n_inputs:
        return np.eye(dimensions)
    q = system.n_inputs
    needed = np.column_stack([*host[:, :, :q], host[0, :, q:] @ system.initial])
    moved = np.flatnonzero(np.abs(needed).max(1) > 1e-12 * np.abs(needed).max(initial=0))
    rank = np.linalg.matrix_rank(needed)
    if 2 * len(moved) + 1 <= n_inputs:
        return np.eye(dimensions)[:, moved]
    if 2 * rank + 1 > n_inputs:
        raise CheckError(
            f"{system.name} needs {2 * rank + 1} input lines, two for each of its "
            f"{counted(rank, 'signal')} and one for the bias, "
            f"but the board has n_inputs={n_inputs}."
        )
    return np.linalg.svd(needed)[0][:, :rank]


def _input_lead(model: ChipModel, used: Array) -> float:
    """Return the typical c_2 / c_1. Behind two poles, the paper's drive has the input's slope."""
    fast = model.fast_taus.sum(2)
    return float(np.median((model.taus * fast / model.lags)[used][model.gains[used] != 0]))


def plan_lines(
    system: System,
    expansion: Expansion,
    placement: Placement,
    model: ChipModel,
    info: DeviceInfo,
    lag: float,
    run_time: float,
) -> LinePlan:
    """Return the lines for a system, at rates that let their weights use their levels well.

    The chip's input spikes must last for a run of `run_time` seconds.
    """
    limits = limits_of(info)
    host = expansion.inputs[:, 1]
    directions = _directions(system, host, limits.n_inputs)
    inputs, _, dt = system.coarse_run
    on_task = sum(
        x @ m[:, : system.n_inputs].T for x, m in zip(derivatives(inputs, 2, dt, False), host)
    )
    # An impulse is left to be spread out.
    used = placement.layout.used
    lead = _input_lead(model, used)
    calm = lowpass(on_task @ directions, lag / 3, dt)
    peaks = np.abs(calm + lead * np.gradient(calm, dt, axis=0)).max(0)
    ranges = np.maximum(_MARGIN * peaks, _LEAST_PER_LAG / lag)
    n_channels = len(ranges)

    most = min(_MAX_COPIES, max(int(_FAN_IN_SHARE * (limits.most_connections or 1e9) / 3), 1))
    # With a short fan-out, it takes this many lines to reach every neuron once.
    spread = ceil_divide(int(used.sum()), limits.fan_out or len(used))
    most *= spread
    copies = int(np.clip((limits.n_inputs - 2) // max(2 * n_channels, 1), 1, most))
    n_bias = min(limits.n_inputs - 2 * n_channels * copies, most)
    levels = np.array([receptor.levels for receptor in limits.receptors])
    # The current that one line at 1 Hz gives through its largest weight, on a typical receptor.
    full = np.nanmean(np.where(model.gains != 0, np.abs(model.gains) * levels, np.nan)[used], 1)
    full = full / spread
    line_seconds = _MARGIN * (2 * n_channels * copies + 2 * n_bias) * run_time
    top_rate = min(top_line_rate(info), 2 * (limits.max_input_spikes or np.inf) / line_seconds)
    # Both lines of a pair act, each on one receptor; on a signed receptor they do too.
    needs = lag * ranges * np.median(placement.layout.scale[used] / full) / (2 * copies)
    finest = ranges / (2 * copies * _FINEST_STEP)
    rates = np.maximum(
        needs / _WEIGHT_SHARE, np.minimum(finest, needs * levels.min() / _LEAST_WEIGHT)
    )
    rates = np.minimum(rates, top_rate / 2)
    bias_need = np.quantile(np.abs(placement.centres - model.rest)[used] / full, 0.9) / n_bias
    bias_rate = min(max(bias_need / (2 * _WEIGHT_SHARE), 3 / lag), top_rate)
    lines = Lines(
        rates=np.append(np.full(n_bias, bias_rate), np.repeat(rates, 2 * copies)),
        signs=np.append(np.zeros(n_bias, int), np.tile(np.repeat([1, -1], copies), n_channels)),
        channels=np.append(np.full(n_bias, -1), np.repeat(np.arange(n_channels), 2 * copies)),
    )
    return LinePlan(
        lines=lines,
        input_matrices=(directions / ranges).T @ [host[0], host[1] + lead * host[0], *host[2:]],
        lead=lead,
        to_values=directions * ranges,
        strength=float((top_rate / 2 / needs).min(initial=np.inf)),
    )
