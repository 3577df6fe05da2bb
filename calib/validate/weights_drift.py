"""How far a chip has drifted from the calibration that some weights were solved from."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.stats import trim_mean

from calib.base.arrays import Array, take
from calib.identify.drift.changes import Changes, gains_are_comparable
from calib.kinds import chip_kind
from calib.model.calibration import Calibration
from calib.probe.recheck import Recheck
from calib.probe.session import Session
from calib.refine.playback import ChipRun, run_each
from calib.solve.solution import Solution
from calib.systems.scores import CHANGED_NRMSE
from calib.validate.chip_check import ChipCheck
from calib.validate.drift import DriftResult, judge
from calib.validate.drift_effect import added_error, modelled_chip
from calib.validate.task import channels_for, task_channels, task_inputs

# A mean over neurons leaves out this share of them at either end.
_TRIMMED = 0.1
# A brief run of the weights lasts so many lags, or half as many after a probe through somas, which
# is long itself. It is used if it tells the lag this finely.
_BRIEF_LAGS = 40
_FINE_LAG_ERROR = 0.006


def shared_shifts(changes: Changes, n_neurons: int) -> Array:
    """Return (receptors, 3), what the neurons' changes have in common."""
    by_receptor = changes.shifts.reshape(-1, n_neurons, 3).mT
    known = [[column[np.isfinite(column)] for column in own] for own in by_receptor]
    return np.array([[trim_mean(x, _TRIMMED) if len(x) else 0 for x in own] for own in known])


def is_finely_compared(before: Calibration, after: Calibration) -> bool:
    """Return whether both are of currents that a driver read, which the lower floors assume."""
    return gains_are_comparable(before, after) and after.traits.from_driver


class WeightsDrift:
    """Adds what a probe found since the `stored` calibration to what had moved before it.

    Parameters
    ----------
    source : the calibration that the weights were solved from, in the order of `stored`
    probe, found : that probe, and the verdict on it

    Attributes
    ----------
    changes : of each neuron since `source`
    """

    def __init__(
        self,
        solution: Solution,
        source: Calibration,
        stored: Calibration,
        probe: Recheck,
        found: DriftResult,
        session: Session,
    ) -> None:
        self._solution, self._stored, self._session = solution, stored, session
        self._brief_time = _BRIEF_LAGS * solution.basis.time_unit / (1 + probe.is_coarse)
        self.changes, self._judged = probe.changes, found
        if source.id != stored.id:
            self.changes = chip_kind(stored.info).changes_between(source, stored).then(self.changes)
            self._judged = judge(self.changes, source, not is_finely_compared(source, stored))

    @cached_property
    def _brief_check(self) -> ChipCheck | None:
        """That of a brief run of the weights, which shows how the drift acts on their loop."""
        solution, session = self._solution, self._session
        if solution.modelled is None:
            return None
        info = solution.info
        inputs = task_inputs(solution, info.dt)
        channels = channels_for(solution, inputs)[: info.steps(self._brief_time)]
        with session.in_time_of(info):
            (spikes,) = run_each(solution, session, [channels])
        check = ChipCheck(solution, ChipRun(channels, spikes), session.info.temperature)
        return check if check.lag_error < _FINE_LAG_ERROR else None

    @cached_property
    def _added_error(self) -> float | None:
        solution = self._solution
        if solution.modelled is None:
            return None
        runs = task_channels(solution)
        if self._brief_check is not None:
            return self._brief_check.added_error(runs)
        own = take(self.changes, self._stored.synapse_rows(solution.ids))
        return added_error(
            solution, modelled_chip(solution).model.drifted(own.shifts, own.died), runs
        )

    @property
    def _run_shows_drift(self) -> bool:
        """Whether the chip has moved, by what would add more error than the weights had."""
        is_notable = (self._added_error or 0) > (self._solution.nrmse or 0)
        return self._brief_check is not None and self._brief_check.has_moved and is_notable

    @property
    def result(self) -> DriftResult:
        """The verdict, with the error that the drift is likely to add."""
        added, judged = self._added_error, self._judged
        is_spoilt = self._run_shows_drift and (added or 0) > CHANGED_NRMSE
        return replace(judged, added_nrmse=added, synapses_moved=judged.synapses_moved or is_spoilt)

    def shifts(self, with_threshold: bool) -> Array:
        """Return (receptors, 3), by which the weights must be moved; zeros if there is no drift."""
        if self._brief_check is not None:
            shifts = np.atleast_2d(self._brief_check.change(with_threshold)[0])
            return shifts * (self._run_shows_drift or self._judged.drifted)
        shifts = shared_shifts(self.changes, self._stored.info.n_neurons) * [1, 1, with_threshold]
        return shifts * self._judged.drifted
