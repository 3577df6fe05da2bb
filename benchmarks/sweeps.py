"""Error against frequency, neurons and bits.

Every chip gets the same task, [the crossbar's damped oscillator](crossbar.md), whose kick lasts
0.4 of a period. Each figure is the held-out error over 3 chips. They are calibrated from their
spikes alone, and weights are refined for the default 10 s. Times are at biological speed.

One thing varies at a time. The others stay at 2 Hz, 256 neurons and the first bits in this list.

- Analog: `analog,drive_limit=3`, with 8 bits of a signed weight.
- Loihi: `loihi,mismatch=0.35`, whose 8 bits are fixed.
- Linear crossbar: `crossbar,fan_in=64`, with 4 bits for each sign.
- BrainScaleS-2: `brainscales`, whose 6 bits are fixed.
- DYNAP-SE: `dynapse`, with 1 bit for each slot. With 4 it is like DYNAP-SE2.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import calib
from benchmarks.harness import Row, chip, figure, over_chips
from benchmarks.held_out import held_out_error
from devices import open_device

SEEDS = range(3)
FREQUENCY, FREQUENCIES = 2, (1, 2, 3, 5, 8)
NEURONS, SIZES = 256, (64, 128, 256, 512)


class Kind(NamedTuple):
    """A kind of chip. `options` has the option that sets each number of bits, the usual first."""

    spec: str
    options: dict[int, str]

    @property
    def usual_bits(self) -> int:
        """The bits that it has while something else varies."""
        return next(iter(self.options))


def _levels(*bits: int) -> dict[int, str]:
    return {x: f",levels={2**x - 1}" for x in bits}


KINDS = {
    "BrainScaleS-2": Kind("brainscales", {6: ""}),
    "DYNAP-SE": Kind("dynapse", _levels(1, 4)),
    "Loihi": Kind("loihi,mismatch=0.35", {8: ""}),
    "Linear crossbar": Kind("crossbar,fan_in=64", _levels(4, 2, 3, 6)),
    "Analog": Kind("analog,drive_limit=3", {x: f",weight_bits={x}" for x in (8, 3, 4, 6)}),
}


class Board(NamedTuple):
    """What needs a calibration of its own."""

    kind: str
    neurons: int
    bits: int

    @property
    def is_usual(self) -> bool:
        """Whether the frequency is varied on it."""
        return (self.neurons, self.bits) == (NEURONS, KINDS[self.kind].usual_bits)


def oscillator(frequency: float, scale: float) -> calib.LinearSystem:
    """Return the damped oscillator, for a chip with this time scale."""
    omega, damping = 2 * np.pi * frequency / scale, 0.5 / scale
    task = calib.Task(
        (calib.Signal("kick", 0.8, 2.5 * frequency / scale),), 2 * scale, 0.02 * scale
    )
    return calib.LinearSystem([[-damping, -omega], [omega, -damping]], [[1], [0]], task=task)


def errors_by_frequency(case: tuple[Board, int]) -> dict[int, float]:
    """Return the held-out errors on one chip."""
    board, seed = case
    kind = KINDS[board.kind]
    device = open_device(
        chip(f"{kind.spec},neurons={board.neurons}{kind.options[board.bits]}", seed)
    )
    calibration = calib.calibrate(device, readout="spikes")
    errors = {}
    for frequency in FREQUENCIES if board.is_usual else (FREQUENCY,):
        system = oscillator(frequency, calibration.info.scaled(1))
        weights = calib.solve_weights(system, calibration, device=device, force=True)
        (result,) = calib.validate_system(weights, device)
        errors[frequency] = held_out_error(weights, device, result)
    return errors


def _rows_of(name: str, kind: Kind) -> Iterator[Row]:
    by_size = {size: Board(name, size, kind.usual_bits) for size in SIZES}
    by_bits = {bits: Board(name, NEURONS, bits) for bits in sorted(kind.options)}
    boards = list(dict.fromkeys([by_size[NEURONS], *by_size.values(), *by_bits.values()]))
    found = over_chips(errors_by_frequency, [(x, seed) for x in boards for seed in SEEDS])
    chips = dict(zip(boards, found.reshape(len(boards), -1)))
    for frequency in FREQUENCIES:
        errors = [x[frequency] for x in chips[by_size[NEURONS]]]
        yield figure(f"{name}, frequency: {frequency}", errors)
    for what, varied in (("neurons", by_size), ("bits", by_bits)):
        for value, board in varied.items():
            yield figure(f"{name}, {what}: {value}", [x[FREQUENCY] for x in chips[board]])


def rows() -> Iterator[Row]:
    """Yield the figures."""
    for name, kind in KINDS.items():
        yield from _rows_of(name, kind)
