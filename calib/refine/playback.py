"""Running weights on a device: inputs to channels going in, and spikes to values coming out."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from calib.base.arrays import Array
from calib.kinds import chip_kind
from calib.model.calibration import require_usable_on
from calib.probe.session import Session
from calib.solve.channels import channel_inputs
from calib.solve.solution import Solution
from devices.contract import Spikes


def decode(spikes: Spikes, decoders: Array, steps: int, dt: float) -> Array:
    """Return (steps, rows): `decoders`, (rows, n), applied to the spikes of each step."""
    counted = (spikes.steps >= 0).astype(np.float32)
    places = spikes.steps.clip(0), spikes.neurons
    train = coo_array((counted, places), shape=(steps, decoders.shape[1]))
    return np.asarray(train @ decoders.T).reshape(steps, -1) / dt


def program(solution: Solution, session: Session) -> dict[str, Any]:
    """Program the weights, and return what the device says that they take."""
    session.take_settings_of(solution)
    with session.in_time_of(solution.info):
        return chip_kind(solution.info).program(solution, session)


def run_each(solution: Solution, session: Session, runs: Iterable[Array]) -> Iterator[Spikes]:
    """Play the channels of each run through the solution's weights."""
    session.recall_findings(solution.info)
    session.take_settings_of(solution)
    return chip_kind(solution.info).play(solution, session, runs)


def run_decoded(solution: Solution, session: Session, channels: Array, decoders: Array) -> Array:
    """Play `channels` through the solution's weights, and decode the spikes."""
    (spikes,) = run_each(solution, session, [channels])
    return decode(spikes, decoders, len(channels), session.info.dt)


class ChipRun(NamedTuple):
    """One run of the chip: its channels, (steps, m), and its spikes."""

    channels: Array
    spikes: Spikes


class Played(NamedTuple):
    """An unfiltered output, and the last run of the chip that it took."""

    output: Array
    run: ChipRun


def play(
    solution: Solution, session: Session, inputs: Array, given_derivatives: Array | None = None
) -> Played:
    """Play the inputs that a user gives, through any filters and code on the host."""
    runs: list[ChipRun] = []

    def chip(inputs: Array) -> Array:
        output, run = play_on_chip(solution, session, inputs, None, given_derivatives)
        runs[:] = [run]
        return output

    return Played(solution.system.around_chip(chip, inputs, session.info.dt), runs[0])


def play_each(solution: Solution, session: Session, each_inputs: list[Array]) -> list[Played]:
    """Do the same for several inputs, in as few calls as the device allows."""
    system, dt = solution.system, session.info.dt
    if system.chip_passes > 1 or len(each_inputs) == 1:
        return [play(solution, session, inputs) for inputs in each_inputs]
    at_edge = [system.chip_inputs(inputs, dt) for inputs in each_inputs]
    each_channels = [_channels(solution, session, inputs) for inputs in at_edge]
    runs = map(ChipRun, each_channels, run_each(solution, session, each_channels))
    return [
        Played(system.around_chip(partial(_output, solution, run, dt), inputs, dt), run)
        for inputs, run in zip(each_inputs, runs)
    ]


def play_on_chip(
    solution: Solution,
    session: Session,
    inputs: Array,
    forcing: Array | None = None,
    given_derivatives: Array | None = None,
) -> Played:
    """Play `inputs`, (steps, q). The output is (steps, p)."""
    channels = _channels(solution, session, inputs, forcing, given_derivatives)
    run = ChipRun(channels, *run_each(solution, session, [channels]))
    return Played(_output(solution, run, session.info.dt, inputs), run)


def _channels(
    solution: Solution,
    session: Session,
    inputs: Array,
    forcing: Array | None = None,
    given_derivatives: Array | None = None,
) -> Array:
    require_usable_on("the weights file", solution, session.info)
    dt = session.info.dt
    solution.system.require_step(dt)
    forcing = solution.system.initial_forcing(len(inputs), dt) if forcing is None else forcing
    return channel_inputs(solution, inputs, forcing, dt, given_derivatives)


def _output(solution: Solution, run: ChipRun, dt: float, inputs: Array) -> Array:
    decoded = decode(run.spikes, solution.output_decoders, len(run.channels), dt)
    return decoded + inputs @ solution.feedthrough.T
