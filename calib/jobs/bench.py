"""The two ends of the bench route: a stimulus to play, and numbers to take away."""

from pathlib import Path

import numpy as np

from calib.probe.stimulus import Plan, design
from calib.store.atomic import check_destination
from calib.store.board import load_board
from calib.store.export import board_arrays, weight_arrays, write_arrays
from calib.store.signals import write_csv
from calib.store.weights import load_weights
from devices.contract import Array
from devices.errors import InputError, require_choice, require_range
from devices.hdf5 import kind_of
from devices.textfile import PathLike


def write_stimulus(
    out: PathLike,
    tau: float,
    *,
    dt: float | None = None,
    kind: str = "prbs",
    amplitude: float = 1.0,
    offset: float = 0.0,
    repeats: int = 2,
    seed: int = 0,
) -> Array:
    """Write a stimulus for a waveform generator as CSV, and return it: (samples, 2), time and
    level.

    Parameters
    ----------
    tau : roughly the synapses' time constant, in seconds
    dt : seconds for which each sample is held; by default about a hundredth of `tau`
    repeats : periods to play after a short rest
    """
    require_range("tau", tau, 1e-9, 1e3)
    dt = float(f"{tau / 100:.0e}") if dt is None else dt
    require_range("dt", dt, tau / 1e5, tau / 2)
    require_range("amplitude", amplitude, 1e-15)
    require_range("offset", offset, -1e15)
    require_range("repeats", repeats, 1, 1000)
    require_range("seed", seed, 0)
    check_destination(out)
    plan = Plan(tau, 24 * tau, 0, 30 / (2 * np.pi * tau), repeats, kind=kind)
    waveform = design(plan, dt, np.random.default_rng(seed), decimate=False).waveform
    levels = offset + amplitude * np.pad(waveform, (round(tau / dt), 0))
    table = np.column_stack([np.arange(len(levels)) * dt, levels])
    write_csv(out, ("time (s)", "input"), table.tolist())
    return table


def export(
    file: PathLike,
    out: PathLike,
    *,
    full: bool = False,
    bits: int | None = None,
    calibration: int | str | None = None,
) -> list[Path]:
    """Write a board's coefficients, or weights, as CSV or NPZ; return the files written.

    Parameters
    ----------
    full : expand the weights to a matrix with a row for each receiving neuron
    bits : round them to signed integers of this width, times a step
    calibration : the number or id of the one to export; the latest by default
    """
    require_choice(f"the ending of {out}", Path(out).suffix.lower(), (".csv", ".npz"))
    if bits is not None:
        require_range("bits", bits, 2, 32)
    path = check_destination(out)
    if kind_of(file) == "weights":
        return write_arrays(path, *weight_arrays(load_weights(file), full, bits))
    if full or bits is not None:
        raise InputError(f"{file} is a board file; --full and --bits are for weights.")
    return write_arrays(path, board_arrays(load_board(file, calibration)), {})
