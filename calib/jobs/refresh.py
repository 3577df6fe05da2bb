"""Bringing weights up to date with a board that has drifted."""

from dataclasses import replace

from calib.base.errors import InputError, require_range
from calib.base.files import PathLike
from calib.base.progress import warn
from calib.base.progress_bar import overall_bar
from calib.jobs.boards import at_temperature, require_match
from calib.jobs.drift import source_of, weights_for_board, with_source
from calib.jobs.keeping import FailedWeights
from calib.jobs.measuring import (
    as_on_device,
    finished_calibration,
    measuring,
    probe_drift,
    remeasure,
    require_usable,
)
from calib.jobs.renewal import RefreshResult, needs_code, renew
from calib.jobs.shared_drift import (
    Tried,
    correct_shared_drift,
    is_enough,
    shifts_in_run,
    tried,
)
from calib.jobs.solve import WeightsLike, with_script
from calib.jobs.systems import SystemLike
from calib.kinds import chip_kind
from calib.model.calibration import Calibration, have_same_settings
from calib.probe.opening import DeviceLike, connect
from calib.probe.recheck import PARTS
from calib.probe.session import Session
from calib.solve.solution import Solution
from calib.store.board import check_board, load_board, save_or_rescue
from calib.store.destinations import check_destination
from calib.store.weights import save_weights
from calib.systems.opaque import OpaqueSystem
from calib.systems.scores import fails
from calib.validate.warnings import warn_of_verdict
from calib.validate.weights_drift import WeightsDrift, shared_shifts


@overall_bar()
def refresh(
    weights: WeightsLike,
    device: DeviceLike | None,
    board: PathLike,
    out: PathLike | None = None,
    *,
    temperature: float | None = None,
    system: SystemLike | None = None,
    seed: int = 0,
    max_nrmse: float | None = None,
) -> RefreshResult:
    """Bring weights up to date with a board, keeping what refinement found.

    With a device, what all neurons share is corrected first, and the weights are proven on the
    chip. Each neuron is measured again only if that is not enough. The new calibration is added to
    the board file once the weights have passed.

    Parameters
    ----------
    weights : a `Solution`, or a weights file
    device : a spec or an open device; or None, to use the board file's latest calibration
    board : the board file
    out : a weights file to write; it may be the one that is read
    temperature : in degrees Celsius. With a device it is recorded. Without one, a calibration is
        interpolated for it.
    system : the Python code, such as a Nengo model, that the weights were solved from. It is needed
        if their decoders must be solved again.
    seed : of the stimuli
    max_nrmse : the weights fail above this error; by default if they are bad

    Returns
    -------
    A `RefreshResult`.

    Raises
    ------
    InputError : if the weights or the device are of another board or chip, or `system` is needed
    CheckError : if the weights fail. The board file and usable weights in `out` then stay as they
        were, and the `RefreshResult` is the error's `output`.
    DeviceError : if the driver fails, or breaks its contract

    Examples
    --------
    >>> board = calib.calibrate("analog,neurons=100,temperature=20", "board.h5")
    >>> weights = calib.solve_weights("integrator", board)
    >>> done = calib.refresh(weights, "analog,neurons=100,temperature=40", "board.h5", "warm.h5")
    >>> done.drift.drifted, done.calibration.info.temperature
    (True, 40.0)
    """
    require_range("seed", seed, 0)
    require_range("max_nrmse", max_nrmse or 0, 0)
    stored = load_board(board)
    old = weights_for_board(weights, stored)
    source = source_of(old, board, stored)
    if system is not None:
        old = with_script(old, system)
    if out is not None:
        check_destination(out, "weights")

    def require_passed(done: RefreshResult) -> None:
        warn_of_verdict(done.solution)
        if fails(done.solution.nrmse, max_nrmse):
            raise FailedWeights.of(done.solution, max_nrmse, out, done)

    if device is None:
        calibration = stored if temperature is None else at_temperature(board, temperature)
        done = renew(old, source, calibration, None, seed)
        require_passed(done)
    else:
        with connect(device) as session:
            require_match(board, stored, session)
            check_board(board, session.info, stored.traits)
            with measuring(session, board):
                job = _Refresh(old, source, stored.in_order(session.ids), session, seed)
                found = None if job.drift.different_chip else job.run(temperature)
                if found is not None and found.calibration.settings["measured_again"]:
                    require_passed(found)  # If this fails, the checkpoint keeps the measurements.
        if found is None:
            raise InputError(
                f'the device calls itself "{stored.info.board_id}", but its neurons are not those '
                f"in {board}: it is another chip. Calibrate it into a new board file."
            )
        if not (done := found).calibration.settings["measured_again"]:
            require_passed(done)
        save_or_rescue(board, done.calibration, force=True)  # The probe has shown it is this chip.
    if out is not None:
        save_weights(out, done.solution)
    return done


class _Refresh:
    """Probes a device, and then does the least that makes the weights as good as they were.

    Attributes
    ----------
    drift : what the probe found since the `stored` calibration
    """

    def __init__(
        self,
        old: Solution,
        source: Calibration | None,
        stored: Calibration,
        session: Session,
        seed: int,
    ) -> None:
        self._old = old if source is None else with_source(old, source)
        self._source, self._stored, self._session, self._seed = source, stored, session, seed
        self._began = session.spent
        self._probe, self.drift = probe_drift(session, stored, seed)

    def run(self, temperature: float | None) -> RefreshResult:
        """Return the weights, and a new calibration that is not yet stored."""
        old, source, session = self._old, self._source, self._session
        drift, attempt = self.drift, None
        if source is not None and have_same_settings(old, self._stored):
            source = source.in_order(session.ids)
            since = WeightsDrift(old, source, self._stored, self._probe, drift, session)
            drift = replace(since.result, chip_time=self.drift.chip_time)
            if drift.is_shared and self.drift.is_shared and _can_be_moved(old):
                attempt = correct_shared_drift(old, since, session, self._seed)
        again: list[str] = []
        if attempt is not None and is_enough(attempt, old):
            done = self._after_shared_drift(attempt, drift.drifted)
        else:
            done, again = self._after_measuring(attempt)

        settings = {"refreshed_from": self._stored.id, "measured_again": again, "seed": self._seed}
        calibration = replace(done.calibration, settings=settings).with_temperature(temperature)
        calibration = finished_calibration(session, calibration, self._began)
        solution = done.solution
        if not done.old_weights_kept:
            info = replace(solution.info, temperature=calibration.info.temperature)
            solution = replace(solution, info=info, calibration_id=calibration.id)
        return replace(done, solution=solution, calibration=calibration, drift=drift)

    def _after_shared_drift(self, attempt: Tried, has_drifted: bool) -> RefreshResult:
        """The calibration takes its shifts from the probe, unless the weights' run is finer."""
        shifts = shared_shifts(self._probe.changes, len(self._stored.ids)) * self.drift.drifted
        check, is_latest = attempt.scored.check, self._old.calibration_id == self._stored.id
        is_news = has_drifted if is_latest else self.drift.drifted
        if self._probe.is_coarse and is_news and check is not None and check.is_telling:
            shifts = shifts_in_run(attempt, self._stored)
        calibration = self._probe.shifted(shifts)
        return RefreshResult(attempt.proven, calibration, None, attempt.decoders_kept)

    def _after_measuring(self, earlier: Tried | None) -> tuple[RefreshResult, list[str]]:
        """Measure each neuron again, where it moved. `earlier` weights were not good enough."""
        old, session, drift = self._old, self._session, self.drift
        parts = ["synapses"] * drift.synapses_moved + ["somas"] * drift.somas_moved
        if earlier is not None and old.calibration_id == self._stored.id and not parts:
            parts = list(PARTS)  # The chip has changed in a way that the probe did not see.
        keeps_decoders = "somas" not in parts and chip_kind(old.info).update is not None
        if parts and not keeps_decoders and isinstance(old.system, OpaqueSystem):
            raise needs_code(old)
        calibration, again = remeasure(session, self._probe, parts)
        calibration = require_usable(as_on_device(session, calibration))
        done = renew(old, self._source, calibration, session, self._seed)
        if not _can_be_scored(done.solution):
            return done, again

        best = tried(done.solution, done.decoders_kept, session, self._seed)
        if earlier is not None and earlier.nrmse < best.nrmse:
            best = earlier
        if not is_enough(best, old) and have_same_settings(old, calibration):
            stale = tried(old, True, session, self._seed)
            if stale.nrmse < best.nrmse:
                warn(
                    f"the new {best.solution.method} weights are worse than the old ones (NRMSE "
                    f"{best.nrmse:.3f} against {stale.nrmse:.3f}), so the old weights are kept. If "
                    "they are not good enough, run calib check-device, and calibrate again."
                )
                return RefreshResult(stale.proven, calibration, None, True, True), again
        return RefreshResult(best.proven, calibration, None, best.decoders_kept), again


def _can_be_scored(solution: Solution) -> bool:
    return not isinstance(solution.system, OpaqueSystem) or solution.task_ideal is not None


def _can_be_moved(solution: Solution) -> bool:
    return solution.modelled is not None and _can_be_scored(solution)
