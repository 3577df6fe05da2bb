"""Deciding whether a chip has drifted: as a whole, neuron by neuron, or into another chip."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr

from calib.base.arrays import Array
from calib.base.summary import Summarised
from calib.identify.drift.changes import QUANTITIES, Changes, Floors
from calib.kinds import chip_kind
from calib.model.calibration import Calibration

# The standard errors by which a common shift must differ from zero.
_SIGMAS = 4.5
# The chance that an unchanged chip shows any outlier at all, were its errors normal.
_FALSE_OUTLIERS = 1e-4


@dataclass(frozen=True)
class Shift:
    """One quantity over the chip: the shift that all share, and the scatter beyond noise."""

    common: float
    error: float
    scatter: float
    moved: bool
    moved_apart: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class DriftResult(Summarised):
    """What a drift check found.

    Attributes
    ----------
    shifts : by quantity: "tau" (c_1/c_0) and "gain" as shares, "threshold" as a share of the range.
        Each has the `common` shift, its `error`, the neurons' `scatter`, and whether it `moved`.
    outliers, died : hardware ids of the neurons that moved by themselves, or no longer respond
    different_chip : the neurons are not those that were calibrated
    chip_time : of the check, in seconds
    added_nrmse : the likely error that the drift adds to given weights
    """

    shifts: dict[str, Shift]
    outliers: Array
    died: Array
    different_chip: bool
    synapses_moved: bool
    somas_moved: bool
    chip_time: float = 0.0
    added_nrmse: float | None = None

    def summary(self) -> dict[str, str]:
        state = (
            "another chip" if self.different_chip else "drifted" if self.drifted else "as it was"
        )
        facts = {"chip": state} | {name: f"{x.common:+.1%}" for name, x in self.shifts.items()}
        facts["single neurons"] = f"{len(self.outliers):,} moved, {len(self.died):,} died"
        if self.drifted and self.added_nrmse is not None:
            facts["added NRMSE"] = f"{self.added_nrmse:.2g}"
        return facts

    @property
    def drifted(self) -> bool:
        """Whether anything has changed beyond doubt."""
        return self.synapses_moved or self.somas_moved or self.different_chip or len(self.died) > 0

    @property
    def is_shared(self) -> bool:
        """Whether all neurons have changed alike, if at all."""
        has_scattered = any(shift.moved_apart for shift in self.shifts.values())
        return not (has_scattered or len(self.outliers) or len(self.died) or self.different_chip)


def _judge_quantity(
    values: Array, errors: Array, floors: Floors, n_tests: int
) -> tuple[Shift, Array]:
    """Return what the chip did as a whole, and which neurons are outliers."""
    low, centre, high = np.quantile(values, ndtr([-1, 0, 1]))
    spread = float(high - low) / 2
    noise = float(np.median(errors))
    # Counts of spikes lie on a lattice, to which a robust centre clings. A clipped mean does not.
    bound = 3 * max(spread, noise)
    centre = float(np.clip(values, centre - bound, centre + bound).mean())
    # Both the spread and the stated errors are estimates, so each is given a margin.
    error = max(spread, noise / 2) * 1.2 / np.sqrt(len(values))
    scatter = float(np.sqrt(max(spread**2 - noise**2, 0)))
    moved_together = abs(centre) > max(_SIGMAS * error, floors.common)
    moved_apart = scatter > max(floors.scatter, noise * (1 + 8 / np.sqrt(len(values))))

    outlier_sigmas = np.sqrt(chdtri(1, _FALSE_OUTLIERS / n_tests))
    limit = np.maximum(outlier_sigmas * np.hypot(1.5 * errors, spread), floors.outlier)
    shift = Shift(
        centre, float(error), scatter, bool(moved_together or moved_apart), bool(moved_apart)
    )
    return shift, np.abs(values - centre) > limit


def judge(changes: Changes, stored: Calibration, through_soma: bool) -> DriftResult:
    """Separate what the whole chip did from what single neurons did."""
    ids = stored.synapses.ids
    floors = chip_kind(stored.info).drift_floors(through_soma)

    def neurons(marked: Array) -> Array:
        return stored.ids[marked.reshape(-1, stored.info.n_neurons).any(0)]

    shifts = {}
    is_outlier = np.zeros(len(ids), bool)
    moved = set()
    for name, values, errors in zip(QUANTITIES, changes.shifts.T, changes.errors.T):
        known = np.isfinite(values + errors)
        if not known.any():
            continue
        shift, outliers = _judge_quantity(
            values[known], errors[known], floors[name], changes.shifts.size
        )
        if name != "threshold":  # The others are logarithms.
            shift = replace(shift, common=float(np.expm1(shift.common)))
        shifts[name] = shift
        is_outlier[known] |= outliers
        if shift.moved or outliers.any():
            moved.add(name)
    return DriftResult(
        shifts=shifts,
        outliers=neurons(is_outlier),
        died=neurons(changes.died),
        different_chip=changes.different_chip,
        synapses_moved=bool(moved & {"tau", "gain"}),
        somas_moved="threshold" in moved,
    )
