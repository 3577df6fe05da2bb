"""Calibrating a board through its driver."""

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.base.progress_bar import overall_bar
from calib.identify.drift.temperature import bracket, interpolate
from calib.jobs.measuring import measure, measuring, require_usable
from calib.kinds import chip_kind
from calib.model.calibration import Calibration, have_same_settings, require_usable_on
from calib.probe.factorized.readouts import choose_readout
from calib.probe.opening import DeviceLike, connect
from calib.probe.session import Session
from calib.store.board import (
    check_board,
    has_calibrations,
    holds_another_chip,
    load_board,
    load_history,
    save_or_rescue,
)

BoardLike = Calibration | PathLike


@overall_bar()
def calibrate(
    device: DeviceLike,
    board: PathLike | None = None,
    *,
    readout: str | None = None,
    stimulus: str = "multisine",
    effort: float = 1.0,
    temperature: float | None = None,
    seed: int = 0,
    force: bool = False,
    max_chip_time: float | None = None,
    untrimmed: bool = False,
) -> Calibration:
    """Measure every synapse and tuning curve of a device.

    Parameters
    ----------
    device : a spec, or an open device
    board : a board file to add the calibration to; it is checked before the chip is driven, and
        an interrupted calibration into it is resumed
    readout : "current", "voltage" or "spikes"; by default the most telling that the device has
    stimulus : "multisine", "prbs", "step" or "impulse"
    effort : scales the chip time; errors fall with its square root
    temperature : to record, in degrees Celsius, for a device that has no sensor
    seed : of the stimuli
    force : add the calibration to the board file even if that holds another chip with the same id
    max_chip_time : in seconds; by default the stimuli may take 12 times as long as is usual
    untrimmed : leave the knobs at their defaults, not at the board file's latest settings

    Returns
    -------
    The `Calibration`. Only neurons whose status is "ok" will be used.

    Raises
    ------
    InputError : if an argument is bad, or the board file is of another chip
    CheckError : if no neuron can be used, or the stimuli would pass the cap on chip time
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100", "board.h5")
    >>> board.synapses.lag.shape  # c1/c0 of each neuron, in seconds
    (100,)
    >>> board.readout
    'current'
    """
    require_range("temperature", temperature or 0, -273, 500)
    if max_chip_time is not None:
        require_range("the cap on chip time", max_chip_time, 1e-12)
    with connect(device) as session:
        chosen = choose_readout(session.info, readout)
        if board is not None:
            check_board(board, session.info, chosen.traits)
        take_board_settings(None if untrimmed else board, session)
        with measuring(session, board, effort, max_chip_time):
            calibration = require_usable(measure(session, chosen, stimulus, effort, seed))
            calibration = calibration.with_temperature(temperature)
            if board is not None:
                save_or_rescue(board, calibration, force)
    return calibration


def as_calibration(board: BoardLike) -> Calibration:
    """Return `board` itself, or the latest calibration in that file."""
    return board if isinstance(board, Calibration) else load_board(board)


def at_temperature(board: BoardLike, temperature: float) -> Calibration:
    """Return a calibration for `temperature`, from the two nearest in a board file."""
    if isinstance(board, Calibration):
        raise InputError("interpolating needs a board file, not one calibration from it.")
    history = load_history(board)
    history = [past for past in history if have_same_settings(past, history[-1])]
    while True:
        ids = bracket(history, temperature)
        strangers = [key for key in ids if holds_another_chip(board, load_board(board, key))]
        if not strangers:
            near, far = (load_board(board, key) for key in ids)
            return interpolate(near, far, temperature, chip_kind(near.info).interpolate)
        warn(f"calibration {strangers[0]} in {board} is of another chip, and is left out.")
        history = [past for past in history if past.id != strangers[0]]


def require_match(board: BoardLike, calibration: Calibration, session: Session) -> None:
    """Refuse a calibration of another board, naming its file if it has one. Take its settings."""
    what = "the calibration" if isinstance(board, Calibration) else str(board)
    require_usable_on(what, calibration, session.info)
    session.recall_findings(calibration.info)
    session.take_settings_of(calibration)


def take_board_settings(board: PathLike | None, session: Session) -> None:
    """Run under the settings of a board file's latest calibration, if it has one."""
    has_any = board is not None and has_calibrations(board)
    session.start_from(load_history(board)[-1] if board is not None and has_any else None)
