"""Splitting a run that is too long for a device into pieces that overlap.

Each piece starts from rest, some steps before the part that it stands for. By then the chip has
forgotten that it was at rest.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calib.base.arrays import join
from calib.base.errors import InputError
from calib.base.text import seconds
from devices.contract import Spikes
from devices.data_sheets import DeviceInfo

# The overlap that is wanted, and the least that will do, in time constants of the chip's memory.
_WANTED_OVERLAP = 9
_LEAST_OVERLAP = 4
# At least this share of a piece is new.
_LEAST_NEW_SHARE = 0.25


class Piece(NamedTuple):
    """The steps from `start` to `end` are played, and those from `kept` on are used."""

    start: int
    kept: int
    end: int


def shortest_piece(memory: float) -> float:
    """Return the fewest steps that pieces can have, for a memory of so many steps."""
    return _LEAST_OVERLAP * memory / (1 - _LEAST_NEW_SHARE)


def split_run(steps: int, longest: int | None, memory: float, every: int = 1) -> list[Piece] | None:
    """Return pieces of at most `longest` steps; None if those are too short beside `memory`.

    Pieces start, and are kept, from multiples of `every`.
    """
    if longest is None or steps <= longest:
        return [Piece(0, 0, steps)]
    longest -= longest % every
    if longest < max(shortest_piece(memory), 4 * every):
        return None
    overlap = int(min(_WANTED_OVERLAP * memory, (1 - _LEAST_NEW_SHARE) * longest))
    overlap -= overlap % every
    later = [
        Piece(kept - overlap, kept, min(kept - overlap + longest, steps))
        for kept in range(longest, steps, longest - overlap)
    ]
    return [Piece(0, 0, longest), *later]


def too_long_error(info: DeviceInfo, steps: int, memory: float) -> InputError:
    """Return the error for a run that `max_steps` does not allow, whole or in pieces."""
    problem = (
        f"a run of {steps:,} steps ({seconds(steps * info.dt)}) does not "
        f'fit board "{info.board_id}", '
        f"which has max_steps={info.max_steps}"
    )
    if memory == math.inf:
        return InputError(
            f"{problem}. A system that keeps its state cannot be run in pieces; "
            "shorten its task or its input."
        )
    needed = min(math.ceil(shortest_piece(memory)), steps)
    return InputError(f"{problem}. Even in pieces, it needs runs of {needed:,} steps to settle.")


def end_to_end(runs: Sequence[Spikes], lengths: Sequence[int]) -> Spikes:
    """Return the spikes of runs of so many steps, as if each had followed the one before."""
    starts = np.cumsum([0, *lengths]).tolist()
    return join([Spikes(run.steps + start, run.neurons) for run, start in zip(runs, starts)])


def cut_up(spikes: Spikes, lengths: Sequence[int]) -> Iterator[Spikes]:
    """Yield the spikes of each stretch of so many steps, counted from its own start."""
    for start, end in itertools.pairwise(np.cumsum([0, *lengths]).tolist()):
        own = (spikes.steps >= start) & (spikes.steps < end)
        yield Spikes(spikes.steps[own] - start, spikes.neurons[own])
