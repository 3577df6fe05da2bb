"""Trimming a board's own knobs, and calibrating what is left."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from calib.base.errors import CalibError, CheckError, InputError, is_interruption, require_range
from calib.base.files import PathLike
from calib.base.progress import collecting_warnings, portion, warn
from calib.base.progress_bar import overall_bar
from calib.base.text import tally
from calib.jobs.boards import require_match
from calib.jobs.measuring import measure, measuring, probe_drift, require_usable
from calib.jobs.solve import solve_by
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.model.knob_settings import OperatingPoint, TrimRecord
from calib.operating_point.search import OperatingPointSearch
from calib.probe.factorized.readouts import choose_readout
from calib.probe.opening import DeviceLike, GuardedSpec, connect
from calib.probe.session import Session
from calib.probe.trim.run import trim_knobs
from calib.solve.solver import SolveOptions
from calib.store.board import check_board, has_calibrations, load_board, save_or_rescue
from calib.systems.scores import BAD_NRMSE
from calib.systems.standard import standard_systems
from calib.validate.prediction import ESTIMATE_MARGIN

# A trim usually takes no longer than this many calibrations.
_CALIBRATIONS = 5
# It warns if more than this share of the neurons miss a target.
_NOTABLE_SHARE = 0.1


@overall_bar()
def trim(
    device: DeviceLike,
    board: PathLike | None = None,
    *,
    tau: float | None = None,
    readout: str | None = None,
    temperature: float | None = None,
    seed: int = 0,
    force: bool = False,
    auto: bool = False,
) -> Calibration:
    """Set a device's knobs so that its neurons match, and calibrate it under those settings.

    Time constants go to `tau`, gains together, and thresholds evenly over the working range.

    Parameters
    ----------
    device : a spec, or an open device
    board : a board file to add the calibration to; the search starts from its latest settings, and
        an interrupted one is resumed
    tau : in seconds; by default the data sheet's, for each receptor
    readout, temperature, force : for the calibration, as in `calibrate`; the trim reads only spikes
    seed : of the stimuli
    auto : choose the operating point instead: the settings at which the chip computes best.
        A `tau` that is given is kept.

    Returns
    -------
    The `Calibration`. It holds the settings, and every job applies them when it opens the device.

    Raises
    ------
    InputError : if the device has no knobs, or the board file is of another chip
    CheckError : if no neuron can be used, or the stimuli would pass the cap on chip time
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> import numpy as np
    >>> board = calib.trim("analog,neurons=32,knobs=true", tau=0.04)
    >>> print(f"{np.nanmedian(board.synapses.lag):.2f} s")
    0.04 s
    """
    require_range("seed", seed, 0)
    require_range("temperature", temperature or 0, -273, 500)
    with ExitStack() as stack:
        session = stack.enter_context(connect(device))
        info = session.info
        if not any(auto or knob.moves != "adaptation" for knob in info.knobs):
            raise InputError(
                f'board "{info.board_id}" has no knobs to trim; '
                "a driver lists them in `info.knobs`, "
                "and the emulators have them with knobs=true."
            )
        if tau is not None:
            require_range(
                "tau, in seconds,",
                tau,
                info.nominal_taus.min() / 100,
                100 * info.nominal_taus.max(),
            )
        chosen = choose_readout(info, readout)
        if board is not None:
            check_board(board, info, chosen.traits)
        began = session.spent
        with measuring(session, board, _CALIBRATIONS + 3 * auto):
            if board is not None and has_calibrations(board) and not force:
                _start_from(board, session, seed)

            def calibrate(effort: float = 1.0) -> Calibration:
                return measure(session, chosen, effort=effort, seed=seed)

            with _trying_knobs(session, device, stack):
                if auto:
                    score = partial(_refined_error, session, seed)
                    calibration = OperatingPointSearch(session, calibrate, score, tau, seed).run()
                else:
                    record = _match_neurons(session, tau, seed)
                    calibration = replace(calibrate(), trim=record)
                require_usable(calibration)
                calibration = replace(calibration, **session.spent.since(began))
                calibration = calibration.with_temperature(temperature)
                if board is not None:  # The chip was told apart before the trim.
                    save_or_rescue(board, calibration, force=True)
    if calibration.trim is not None:
        _warn_of_misses(calibration.trim)
    if calibration.operating_point is not None:
        _warn_of_poor_result(calibration.operating_point)
    return calibration


@contextmanager
def _trying_knobs(session: Session, device: DeviceLike, opened: ExitStack) -> Iterator[None]:
    """Leave the chip at the settings that a search ends on or, if it fails, at the present ones."""
    before = session.knob_settings
    try:
        yield
    except BaseException as error:
        try:
            if is_interruption(error) and isinstance(device, GuardedSpec):
                opened.close()  # The driver's own process is still in the call that was cut short.
                session = opened.enter_context(connect(device))
            session.leave_knobs_at(before)
        except (CalibError, KeyboardInterrupt):
            warn("the knobs could not be set back, and may still hold a trial's codes.")
        raise
    session.leave_knobs_at(session.knob_settings)


def _refined_error(session: Session, seed: int, calibration: Calibration) -> float:
    """Return the error that the chip shows on the standard oscillator, once that is refined."""
    system = standard_systems(calibration.info.scaled(1))["oscillator"]
    try:
        # Warnings would be about weights that nobody asked for.
        with collecting_warnings(), portion(0.15):
            weights = solve_by("refined", system, calibration, session, SolveOptions(seed=seed))
    except (CheckError, InputError):
        return np.inf
    return weights.nrmse or np.inf


def _match_neurons(session: Session, tau: float | None, seed: int) -> TrimRecord:
    info = session.info
    taus = info.nominal_taus if tau is None else np.full(len(info.nominal_taus), tau)
    record = trim_knobs(session, chip_kind(info).trim_probe(session), taus, seed)
    settings = session.knob_settings
    if settings is not None and settings.taus is not None:
        session.turn_knobs(replace(settings, taus=taus))
    return record


def _start_from(board: PathLike, session: Session, seed: int) -> None:
    """Take the board file's settings. Only under those can the chip still be told from another."""
    stored = load_board(board)
    require_match(board, stored, session)
    if (
        stored.synapses.ok.any()
        and probe_drift(session, stored.in_order(session.ids), seed)[1].different_chip
    ):
        raise InputError(
            f'the device calls itself "{stored.info.board_id}", but its neurons are not those in '
            f"{board}: it is another chip. Trim it into a new board file, or pass --force."
        )


def _warn_of_misses(record: TrimRecord) -> None:
    for title, outcomes in zip(record.titles, record.outcomes.T):
        missed = outcomes[~np.isin(outcomes, ("ok", "no knob", "knob is shared"))]
        if len(missed) > _NOTABLE_SHARE * len(outcomes):
            reasons = tally(dict(zip(*np.unique(missed, return_counts=True))))
            warn(f"{len(missed)} of {len(outcomes)} neurons missed their {title}: {reasons}.")


def _warn_of_poor_result(record: OperatingPoint) -> None:
    before, after = record.errors.max(1)
    if after > BAD_NRMSE:
        warn(
            "the chip computes poorly even at the best settings that were found; "
            "calib solve names the likely cause."
        )
    elif after > ESTIMATE_MARGIN * before:
        warn(
            f"the expected error rose from {before:.2g} to {after:.2g}. To go back to the knobs' "
            "defaults, run calib calibrate --untrimmed."
        )
