"""Trimming a board's own knobs, and calibrating what is left."""

from dataclasses import replace

import numpy as np

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.base.text import tally
from calib.identify.calibration import Calibration
from calib.identify.knob_settings import TrimRecord
from calib.jobs.boards import require_match
from calib.jobs.measuring import measure, probe_drift
from calib.kinds import chip_kind
from calib.probe.allowance import Allowance
from calib.probe.factorized.readouts import choose_readout
from calib.probe.session import DeviceLike, Session, connect
from calib.probe.trim.run import trim_knobs
from calib.store.board import check_board, has_calibrations, load_board, save_or_rescue
from calib.store.checkpoint import checkpointed

# A trim usually takes no longer than this many calibrations.
_CALIBRATIONS = 5
# It warns if more than this share of the neurons miss a target.
_NOTABLE_SHARE = 0.1


def trim(
    device: DeviceLike,
    board: PathLike | None = None,
    *,
    tau: float | None = None,
    readout: str | None = None,
    temperature: float | None = None,
    seed: int = 0,
    force: bool = False,
) -> Calibration:
    """Set a device's knobs so that its neurons match, and calibrate it under those settings.

    Time constants go to `tau`, gains together, and thresholds evenly over the working range.

    Parameters
    ----------
    board : a board file to add the calibration to; the search starts from its latest settings, and
        an interrupted one is resumed
    tau : in seconds; by default the data sheet's, for each receptor
    readout, temperature, force : for the calibration, as in `calibrate`; the trim reads only spikes
    """
    require_range("seed", seed, 0)
    require_range("temperature", temperature or 0, -273, 500)
    with connect(device) as session:
        info = session.info
        if all(knob.moves == "adaptation" for knob in info.knobs):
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
        began = session.chip_time
        with (
            checkpointed(board) as checkpoint,
            session.measuring(checkpoint, Allowance(_CALIBRATIONS)),
        ):
            if board is not None and has_calibrations(board) and not force:
                _start_from(board, session, seed)
            taus = info.nominal_taus if tau is None else np.full(len(info.nominal_taus), tau)
            record = trim_knobs(session, chip_kind(info).trim_probe(session), taus, seed)
            calibration = measure(session, chosen, seed=seed).with_temperature(temperature)
            calibration = replace(calibration, trim=record, chip_time=session.chip_time - began)
            if board is not None:
                save_or_rescue(board, calibration, force=True)  # It was told apart before the trim.
    _warn_of_misses(record)
    return calibration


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
