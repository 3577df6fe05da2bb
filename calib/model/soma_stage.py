"""The model's third stage, step by step: from the neurons' currents to their rates.

Arrays of the state are flat and in single precision, ordered by neuron and then by run.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.model.adaptation import Adaptation, adapt, settled_state
from calib.model.dynamics import (
    FIRST_MEMORY_TAUS,
    KNOTS,
    MAX_CURRENT,
    N_TERMS,
    add_response,
    advance_memory,
    memory_shares,
    settled_memory,
)
from calib.model.tuning import Tuning

# Past its last point, a curve goes on with the slope that it has over this many points.
_END_POINTS = 4


class SomaStage(NamedTuple):
    """The coefficients and the state of all somas, in some runs.

    Attributes
    ----------
    curves : (n, points) in Hz. They start at the current -span, and reach to `MAX_CURRENT` spans.
    origin : the place of the current 0 among their points
    to_points, to_range : (neurons,) what turns a current into points, and into measured ranges
    weights : of the dynamic responses, (n, KNOTS, N_TERMS); with no rows if there are none
    step : in their time units
    past : (2, neurons) the last two currents, in measured ranges
    motion, memory, terms, shares : see `add_response` and `advance_memory`
    adapted, adaptation_shares, adaptation : see `adapt`; with no rows if neurons do not adapt
    """

    curves: Array
    origin: np.float32
    to_points: Array
    to_range: Array
    weights: Array
    step: np.float32
    past: Array
    motion: Array
    memory: Array
    terms: Array
    shares: Array
    adapted: Array
    adaptation_shares: Array
    adaptation: Array


def soma_stage(tuning: Tuning, currents: Array, step: float) -> SomaStage:
    """Return somas that have long been at these `currents`, (neurons,)."""
    n, points = tuning.rates.shape
    runs = len(currents) // n
    origin = (points - 1) / 2
    end_slope = (tuning.rates[:, -1:] - tuning.rates[:, [-1 - _END_POINTS]]) / _END_POINTS
    beyond = tuning.rates[:, -1:] + end_slope * np.arange(1, round((MAX_CURRENT - 1) * origin) + 1)

    dynamics = tuning.dynamics
    ranges = tuning.span if dynamics is None else tuning.span * dynamics.coverage
    to_range = np.repeat(1 / ranges, runs).astype(np.float32)
    start = (currents * to_range).clip(-MAX_CURRENT, MAX_CURRENT)
    in_units = 1 if dynamics is None else step / dynamics.time_unit
    memory_taus = FIRST_MEMORY_TAUS if dynamics is None else dynamics.memory_taus
    adaptation = tuning.adaptation or Adaptation(np.zeros(0), np.zeros((0, points)))
    return SomaStage(
        curves=np.ascontiguousarray(np.hstack([tuning.rates, beyond.clip(0)]), np.float32),
        origin=np.float32(origin),
        to_points=np.repeat(origin / tuning.span, runs).astype(np.float32),
        to_range=to_range,
        weights=np.ascontiguousarray(
            np.zeros((0, KNOTS, N_TERMS)) if dynamics is None else dynamics.weights, np.float32
        ),
        step=np.float32(in_units),
        past=np.array([start, start]),
        motion=np.zeros((3, len(currents)), np.float32),
        memory=settled_memory(start),
        # Rows whose length is a power of two would compete for the same lines of the cache.
        terms=np.zeros((N_TERMS, len(currents) // 32 * 32 + 48), np.float32),
        shares=memory_shares(in_units, memory_taus),
        adapted=adaptation.currents,
        adaptation_shares=step / adaptation.taus,
        adaptation=np.zeros((3, 0))
        if tuning.adaptation is None
        else settled_state(adaptation.currents, currents),
    )


def rates_along(tuning: Tuning, currents: Array, dt: float, rows: Array | None = None) -> Array:
    """Return (rows, n) in Hz at some steps of `currents`, (steps, n), or else at all of them.

    Before the run, the neurons have long been at the first currents.
    """
    currents = np.array(currents, np.float32, order="C")
    rows = np.arange(len(currents)) if rows is None else rows
    return _run(soma_stage(tuning, currents[0], dt), currents, rows)


@compiled
def _run(stage: SomaStage, currents: Array, rows: Array) -> Array:
    rates, row = np.empty((len(rows), currents.shape[1]), np.float32), 0
    for t in range(rows[-1] + 1):
        advance_somas(stage, currents[t], rates[row], t == rows[row])
        row += t == rows[row]
    return rates


@compiled
def advance_somas(stage: SomaStage, currents: Array, rates: Array, is_read: bool = True) -> None:
    """Take a step to the next `currents`, which become the effective ones. Fill in the `rates`."""
    curves, to_points, origin = stage.curves, stage.to_points, stage.origin
    n, points = curves.shape
    runs = len(currents) // n
    last = np.float32(points - 1.001)
    for i in range(len(stage.adapted)):
        for k in range(i * runs, (i + 1) * runs):
            share = stage.adaptation_shares[i]
            currents[k] = adapt(stage.adapted, i, share, currents[k], stage.adaptation, k)
    if len(stage.weights):
        _track_motion(stage, currents)
        advance_memory(stage.memory, stage.motion[0], stage.shares)
    if not is_read:
        return
    for k in range(len(currents)):  # For now, each rate is its place on the curve.
        rates[k] = min(max(origin + currents[k] * to_points[k], np.float32(0)), last)
    for i in range(n):
        for k in range(np.uint64(i * runs), np.uint64((i + 1) * runs)):
            # This holds even for a current that is NaN.
            point = min(np.uint32(rates[k]), np.uint32(points - 2))
            below, above = curves[i, point], curves[i, point + np.uint32(1)]
            rates[k] = below + (rates[k] - np.float32(point)) * (above - below)
    if len(stage.weights):
        add_response(stage.weights, stage.motion, stage.memory, stage.terms, rates)


@compiled
def _track_motion(stage: SomaStage, currents: Array) -> None:
    """Fill in each current, and its slope and curvature by backward differences."""
    now, slope, curvature = stage.motion[0], stage.motion[1], stage.motion[2]
    before, earlier, to_range = stage.past[0], stage.past[1], stage.to_range
    limit, per_step = np.float32(MAX_CURRENT), np.float32(1) / stage.step
    for k in range(len(now)):
        now[k] = min(max(currents[k] * to_range[k], -limit), limit)
    for k in range(len(now)):
        curvature[k] = ((now[k] - before[k]) - (before[k] - earlier[k])) * per_step * per_step
    half_step = stage.step / np.float32(2)
    for k in range(len(now)):
        slope[k] = (now[k] - before[k]) * per_step + half_step * curvature[k]
    for k in range(len(now)):
        earlier[k] = before[k]
        before[k] = now[k]
