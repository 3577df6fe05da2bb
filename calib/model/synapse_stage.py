"""The model's second stage, step by step: from drives to the neurons' currents.

Each pole is a first-order section with the same time constant (the matched z-transform). A delay
line then brings the whole lag to the synapse's own, by interpolating between two past drives. So
the error is of second order in the step. For one pole this is the two-step Adams-Bashforth method.

Arrays are flat and in single precision, ordered by receptor, then by neuron, then by run.
"""

from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled
from calib.model.adaptation import taken_next
from calib.model.chip import ChipModel
from calib.model.nonlinearity import (
    IN_SUM,
    N_NONLINEAR_TERMS,
    inflow_and_speed,
    local_share,
    output_factor,
    shunted,
)
from calib.theory.drives import clip_on_average

# Keeps a current that decays to nothing out of the denormal numbers, which are slow.
_TINY = np.float32(1e-20)


class SynapseStage(NamedTuple):
    """The coefficients and the state of all synapses, in some runs.

    Attributes
    ----------
    taps : (taps, synapses): the gains on past drives, the latest first
    first_tap : how many steps old the first of them is, beyond the latest drive
    drives : (first_tap + taps, synapses) a ring of past drives
    shares, sections : (poles, synapses): how far a section moves in one step, and its output
    rest : (neurons,)
    drive_noise : (synapses,) under which drives are clipped; empty if they have none
    terms : (6, synapses) of a `Nonlinearity`; with no columns if the synapses are linear
    shunts : see `add_outputs`
    """

    taps: Array
    first_tap: int
    drives: Array
    shares: Array
    sections: Array
    rest: Array
    drive_limit: np.float32
    drive_noise: Array
    terms: Array
    shunts: Array


def synapse_stage(models: list[ChipModel], step: float, drive_noise: Array | None) -> SynapseStage:
    """Return the synapses at rest, for a run of each model."""

    def flat(arrays: list[Array]) -> Array:
        """Turn (n, receptors, ...) for each run into (..., synapses)."""
        stacked = np.array(arrays).T
        return stacked.reshape(*stacked.shape[:-3], -1)

    taus = flat([np.dstack([model.fast_taus, model.taus]) for model in models])
    shares = -np.expm1(-step / np.maximum(taus, 1e-3 * step))
    lags = flat([model.lags + model.loop_delay for model in models]) / step
    gains = flat([model.gains for model in models])
    # A section lags by 1 / share - 1 steps, and a drive first shows one step later.
    ages = lags - (1 / shares - 1).sum(0) - 1
    ages = np.where(gains != 0, ages, ages[np.argmax(gains != 0)])
    newer = np.maximum(np.floor(ages), 0).astype(int)  # A negative age is extrapolated.
    first_tap = int(newer.min())
    taps = np.zeros((newer.max() - first_tap + 2, len(ages)), np.float32)
    everyone = np.arange(len(ages))
    taps[newer - first_tap, everyone] = gains * (1 - (ages - newer))
    taps[newer - first_tap + 1, everyone] = gains * (ages - newer)
    bent = [model.nonlinearity.terms for model in models if model.nonlinearity is not None]
    return SynapseStage(
        taps=taps,
        first_tap=first_tap,
        drives=np.zeros((first_tap + len(taps), len(ages)), np.float32),
        shares=np.ascontiguousarray(shares, np.float32),
        sections=np.zeros(shares.shape, np.float32),
        rest=np.column_stack([model.rest for model in models]).astype(np.float32).ravel(),
        drive_limit=np.float32(models[0].drive_limit or 1e30),
        drive_noise=np.repeat([] if drive_noise is None else drive_noise, len(models)),
        terms=np.ascontiguousarray(
            flat(bent) if bent else np.zeros((N_NONLINEAR_TERMS, 0)), np.float32
        ),
        shunts=np.zeros((3, len(models) * len(models[0].rest)), np.float32),
    )


@compiled
def advance_synapses(
    stage: SynapseStage, t: int, drives: Array, currents: Array, adaptation: Array
) -> None:
    """Take the `drives` at the start of step `t`, and fill in the `currents` at its end.

    `drives` is overwritten. `adaptation` is the somas' state, on which shunting depends.
    """
    size, limit = stage.taps.shape[1], stage.drive_limit
    latest = stage.drives[t % len(stage.drives)]
    if len(stage.drive_noise):
        clip_on_average(drives[:size].reshape(1, size), stage.drive_noise, limit)
    for k in range(size):
        latest[k] = min(max(drives[k], -limit), limit)
    for k in range(size):
        drives[k] = _TINY
    for tap in range(len(stage.taps)):
        gains, past = stage.taps[tap], stage.drives[(t - stage.first_tap - tap) % len(stage.drives)]
        for k in range(size):
            drives[k] += gains[k] * past[k]

    signal, is_nonlinear = drives, stage.terms.shape[1] > 0
    for pole in range(len(stage.shares) - is_nonlinear):
        shares, outputs = stage.shares[pole], stage.sections[pole]
        for k in range(size):
            outputs[k] += shares[k] * (signal[k] - outputs[k])
        signal = outputs
    if is_nonlinear:  # The slowest pole comes last.
        advance_nonlinear_pole(stage.terms, stage.shares[-1], stage.sections[-1], signal, drives)
        signal = drives
        for k in range(adaptation.shape[1]):
            stage.shunts[2, k] = taken_next(adaptation, k)
    add_outputs(stage.terms, signal[:size], stage.rest, stage.shunts, currents)


@compiled
def advance_nonlinear_pole(
    terms: Array, shares: Array, states: Array, drives: Array, outputs: Array
) -> None:
    """Take one step of the `states`, and fill in the `outputs`."""
    for k in range(len(states)):
        inflow, speed = inflow_and_speed(states[k], drives[k], terms, k)
        states[k] += inflow * local_share(shares[k], speed)
    for k in range(len(states)):
        outputs[k] = states[k] * output_factor(states[k], terms, k)


@compiled
def add_outputs(terms: Array, outputs: Array, rest: Array, shunts: Array, currents: Array) -> None:
    """Fill in the `currents` that the synapses' `outputs` give together.

    `shunts` is (3, neurons): two rows to work in, and what adaptation takes away.
    """
    for k in range(len(currents)):
        currents[k] = rest[k]
    for start in range(0, len(outputs), len(currents)):
        of_receptor = outputs[start:]
        for k in range(len(currents)):
            currents[k] += of_receptor[k]
    if not terms.shape[1]:
        return
    for row, place in enumerate(IN_SUM):
        sums = shunts[row]
        sums[:] = 0
        for start in range(0, len(outputs), len(currents)):
            own, sizes = outputs[start:], terms[place, start:]
            for k in range(len(currents)):
                sums[k] += abs(own[k]) * sizes[k]
    first, second, adapted = shunts[0], shunts[1], shunts[2]
    for k in range(len(currents)):
        currents[k] = shunted(currents[k], adapted[k], first[k], second[k])[0]
