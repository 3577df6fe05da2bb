"""Board files: every calibration of one board."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from calib.base.errors import InputError
from calib.base.file_format import open_checked
from calib.base.files import PathLike
from calib.kinds import chip_kind
from calib.model.calibration import Calibration, have_same_settings, require_usable_on
from calib.model.dynamics import KNOTS, N_TERMS
from calib.model.network_check import NetworkCheck
from calib.model.nonlinearity import N_NONLINEAR_TERMS
from calib.model.readouts import ReadoutTraits
from calib.store.destinations import check_destination
from calib.store.locks import locked, warn_without_locks
from calib.store.records import editing, read_record, require_rows, write_array, write_record
from devices.data_sheets import DeviceInfo, receptor_names

_BYTES_PER_NEURON = 3400
# The large parts of a calibration, which a history leaves out.
_BRIEF: dict[str, Any] = {
    "tuning": None,
    "evidence": None,
    "recordings": (),
    "frequency_responses": (),
}


def has_calibrations(path: PathLike) -> bool:
    """Return whether there is anything at `path`; an empty file is a place for a new board."""
    return os.path.isfile(path) and os.path.getsize(path) > 0


def load_board(path: PathLike, calibration: int | str | None = None) -> Calibration:
    """Read one calibration from a board file.

    Parameters
    ----------
    path : the board file
    calibration : its number, from 1, or its id; by default the latest

    Returns
    -------
    The `Calibration`.

    Raises
    ------
    InputError : if the file is missing, damaged, of another kind or of a later format; or if it has
        no such calibration

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100", "board.h5")
    >>> calib.load_board("board.h5").id == board.id
    True
    """
    with open_checked(path, "board") as file:
        groups = _groups(file)
        if calibration is None:
            return _read(groups[-1])
        for number, group in enumerate(groups, 1):
            if str(calibration) in (str(number), group.attrs["id"].decode()):
                return _read(group)
    raise InputError(f'{path} has calibrations 1 to {len(groups)}, but no "{calibration}".')


def load_history(path: PathLike) -> list[Calibration]:
    """Read every calibration in a board file, but not its large parts.

    Parameters
    ----------
    path : the board file

    Returns
    -------
    Each `Calibration`, oldest first, without tuning curves or raw measurements.

    Raises
    ------
    InputError : if the file is missing, damaged, of another kind, or of a later format

    Examples
    --------
    >>> for degrees in (20, 30):
    ...     board = calib.calibrate(f"analog,neurons=32,temperature={degrees}", "board.h5")
    >>> [past.info.temperature for past in calib.load_history("board.h5")]
    [20.0, 30.0]
    """
    with open_checked(path, "board") as file:
        return [_read(group, **_BRIEF) for group in _groups(file)]


def _groups(file: h5py.File) -> list[h5py.Group]:
    found = file["calibrations"]
    return [found[key] for key in sorted(found, key=int)]


def _read(group: h5py.Group, **given: Any) -> Calibration:
    calibration = read_record(group, Calibration, **given)
    require_shapes(calibration)
    return _upgraded(calibration)


def _upgraded(calibration: Calibration) -> Calibration:
    """Convert what only an earlier format states.

    Format 2 had no term for compression, and stored the share of gain that was lost under load.
    Its model misses a network by that share, in gain and in lag.
    """
    share = calibration.compression
    if not share or calibration.nonlinearity or calibration.network_check:
        return calibration
    check = NetworkCheck(share, share, int(calibration.usable.sum()))
    return replace(calibration, network_check=check)


def require_shapes(calibration: Calibration) -> None:
    """Raise a `ValueError` unless the arrays of a calibration that was read fit each other."""
    n_receptors = len(receptor_names(calibration.info))
    require_rows(calibration.synapses, n_receptors * calibration.info.n_neurons)
    if calibration.tuning is not None:
        require_rows(calibration.tuning, calibration.info.n_neurons)
    if calibration.tuning is not None and (dynamics := calibration.tuning.dynamics) is not None:
        require_rows(dynamics, calibration.info.n_neurons)
        if dynamics.weights.shape[1:] != (KNOTS, N_TERMS):  # Compiled code does not check.
            raise ValueError(f"its dynamic responses have the shape {dynamics.weights.shape}")
    _require_shapes_of_terms(calibration)


def _require_shapes_of_terms(calibration: Calibration) -> None:
    """Compiled code does not check these either."""
    n, n_receptors = calibration.info.n_neurons, len(receptor_names(calibration.info))
    shapes: list[tuple[str, Any, tuple[int, ...]]] = []
    if (weight_map := calibration.weight_map) is not None:
        n_slots = calibration.info.n_slots
        shapes += [
            ("worth", weight_map.values, (n_receptors, max(len(weight_map.levels), 2))),
            ("slot factors", weight_map.slot_factors, (n, n_slots)),
        ]
    if (bent := calibration.nonlinearity) is not None:
        shapes += [("nonlinearity", bent.terms, (n, n_receptors, N_NONLINEAR_TERMS))]
    if (tuning := calibration.tuning) is not None and tuning.adaptation is not None:
        shapes += [
            ("adaptation", tuning.adaptation.currents, tuning.rates.shape),
            ("adaptation", tuning.adaptation.taus, (n,)),
        ]
    for name, values, shape in shapes:
        if values.shape != shape:
            raise ValueError(f"its {name} has the shape {values.shape}, not {shape}")


def check_board(path: PathLike, info: DeviceInfo, traits: ReadoutTraits) -> None:
    """Make sure that a calibration of this device could be added to `path`."""
    check_destination(path, "board", info.n_neurons * _BYTES_PER_NEURON)
    _require_same_board(path, info, traits)
    warn_without_locks(path)


def holds_another_chip(path: PathLike, calibration: Calibration) -> bool:
    """Return whether the latest calibration in a board file is of other neurons than this one."""
    if not has_calibrations(path) or not calibration.traits.from_driver:
        return False
    # Other settings change the pattern of the mismatch, so only like can be compared with like.
    alike = [past.id for past in load_history(path) if have_same_settings(past, calibration)]
    if not alike:
        return False
    return is_another_chip(load_board(path, alike[-1]), calibration)


def is_another_chip(first: Calibration, second: Calibration) -> bool:
    """Return whether two calibrations under the same settings are of other neurons."""
    if not (first.traits.from_driver and have_same_settings(first, second)):
        return False
    try:
        compare = chip_kind(first.info).changes_between
        return compare(first, second.in_order(first.ids)).different_chip
    except InputError:  # Its neurons have other ids.
        return True


def _require_same_board(path: PathLike, info: DeviceInfo, traits: ReadoutTraits) -> None:
    if not has_calibrations(path):
        return
    with open_checked(path, "board") as file:
        last = _read(_groups(file)[-1], **_BRIEF)
    if last.traits.from_driver != traits.from_driver:
        kind = "calibrations made by a driver" if last.traits.from_driver else "bench recordings"
        raise InputError(f'{path} holds {kind} of board "{last.info.board_id}"; use another file.')
    require_usable_on(str(path), last, info)


def save_board(path: PathLike, calibration: Calibration, *, force: bool = False) -> int:
    """Add a calibration to a board file. Earlier ones are kept.

    Parameters
    ----------
    path : the board file, which is made if need be
    calibration : as from `calibrate`
    force : add it even if it is of another chip with the same board id

    Returns
    -------
    Its number in the file, from 1.

    Raises
    ------
    InputError : if the file is of another board, or cannot be written

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100")
    >>> calib.save_board("board.h5", board)
    1
    """

    def checked() -> Calibration:
        _require_same_board(path, calibration.info, calibration.traits)
        if not force and holds_another_chip(path, calibration):
            raise InputError(
                f'the device calls itself "{calibration.info.board_id}", but its neurons are not '
                f"those in {path}: it is another chip. Calibrate it into a new board file, or pass "
                "--force to add it all the same."
            )
        return calibration

    return update_board(path, checked, calibration.info.n_neurons)


def update_board(path: PathLike, make: Callable[[], Calibration], n_neurons: int) -> int:
    """Add what `make` returns, which has about `n_neurons` new neurons, and return its number.

    `make` is called while no other process can change the file.
    """
    check_destination(path, "board", n_neurons * _BYTES_PER_NEURON)
    with locked(path):
        calibration = make()
        _require_same_board(path, calibration.info, calibration.traits)
        with editing(Path(path), "board", keep=has_calibrations(path)) as file:
            calibrations = file.require_group("calibrations")
            number = max(map(int, calibrations), default=0) + 1
            group = calibrations.create_group(str(number))
            write_record(group, calibration)
            # Derived, and stored for readers that do not use this package.
            synapses = calibration.synapses
            write_array(group["synapses"], "coefficients", synapses.coefficients)
            write_array(group["synapses"], "time_constants", synapses.time_constants)
    return number


def save_or_rescue(path: PathLike, calibration: Calibration, force: bool = False) -> None:
    """Save a fresh measurement; if that fails, keep it elsewhere and say where."""
    try:
        save_board(path, calibration, force=force)
    except InputError as error:
        for folder in (tempfile.gettempdir(), Path.home()):
            spare = Path(folder) / f"calib-rescued-{calibration.id}.h5"
            try:
                save_board(spare, calibration)
            except InputError:
                continue
            raise InputError(f"{error} The new calibration was saved to {spare}.") from error
        raise
