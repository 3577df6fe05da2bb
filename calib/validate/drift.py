"""Deciding whether a chip has drifted: as a whole, neuron by neuron, or into another chip."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from calib.base.arrays import Array
from calib.identify.changes import QUANTITIES, Changes

# The smallest moves that count, however significant: two probes of one chip differ by about a third
# of these through their different stimuli. They are for tau, gain and threshold, and larger
# through a soma (True).
_FLOORS = {False: (0.004, 0.003, 0.001), True: (0.02, np.inf, 0.001)}
_SCATTER_FLOOR = (0.015, 0.015, 0.005)
_OUTLIER_FLOOR = {False: (0.08, 0.08, 0.04), True: (0.2, np.inf, 0.05)}
_SIGMAS = 4.5
# The chance that an unchanged chip shows any outlier at all, were its errors normal.
_FALSE_OUTLIERS = 1e-4


@dataclass(frozen=True)
class Shift:
    """One quantity over the chip: the move that all share, and the scatter beyond measurement
    noise.
    """

    common: float
    error: float
    scatter: float
    moved: bool


@dataclass(frozen=True, eq=False)
class Drift:
    """What a drift check found.

    Attributes
    ----------
    shifts : by quantity: "tau" (c_1/c_0) and "gain" as shares, "threshold" as a share of the range
    outliers, died : hardware ids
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

    @property
    def drifted(self) -> bool:
        """Whether anything has changed beyond doubt."""
        return self.synapses_moved or self.somas_moved or self.different_chip or len(self.died) > 0


def _robust_centre(values: Array) -> tuple[float, float]:
    """Return the mean and deviation of the bulk, by minimum covariance determinant."""
    from sklearn.covariance import MinCovDet

    sample = values[:: 1 + len(values) // 8192]
    centre = float(np.median(values))
    size = float(np.median(np.abs(sample - centre)))
    if len(sample) < 8 or size == 0:
        return centre, 1.48 * size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Ties, as on a digital chip, are harmless.
        fit = MinCovDet(support_fraction=0.75).fit((sample[:, None] - centre) / size)
    return centre + size * float(fit.location_[0]), size * float(np.sqrt(fit.covariance_[0, 0]))


def judge(changes: Changes, ids: Array, through_soma: bool) -> Drift:
    """Separate what the whole chip did from what single neurons did."""
    shifts, stray = {}, np.zeros(changes.moves.shape, bool)
    for column, name in enumerate(QUANTITIES):
        known = np.flatnonzero(np.isfinite(changes.moves[:, column] + changes.errors[:, column]))
        if not len(known):
            continue
        moves, errors = changes.moves[known, column], changes.errors[known, column]
        centre, spread = _robust_centre(moves)
        noise = float(np.median(errors))
        # Counts of spikes lie on a lattice, to which a robust centre clings; a clipped mean does
        # not.
        reach = 3 * max(spread, noise)
        centre = float(np.clip(moves, centre - reach, centre + reach).mean())
        error = max(spread, noise / 2) * 1.2 / np.sqrt(len(known))
        scatter = float(np.sqrt(max(spread**2 - noise**2, 0)))
        shared = abs(centre) > max(_SIGMAS * error, _FLOORS[through_soma][column])
        apart = scatter > max(_SCATTER_FLOOR[column], noise * (1 + 8 / np.sqrt(len(known))))
        limit = np.sqrt(chdtri(1, _FALSE_OUTLIERS / changes.moves.size)) * np.hypot(
            1.5 * errors, spread
        )
        stray[known, column] = np.abs(moves - centre) > np.maximum(
            limit, _OUTLIER_FLOOR[through_soma][column]
        )
        common = centre if name == "threshold" else float(np.expm1(centre))
        shifts[name] = Shift(common, float(error), scatter, bool(shared or apart))
    moved = [
        stray[:, i].any() or (name in shifts and shifts[name].moved)
        for i, name in enumerate(QUANTITIES)
    ]
    return Drift(
        shifts=shifts,
        outliers=ids[stray.any(1)],
        died=ids[changes.died],
        different_chip=changes.likeness < 0.6,
        synapses_moved=any(moved[:2]),
        somas_moved=bool(moved[2]),
    )
