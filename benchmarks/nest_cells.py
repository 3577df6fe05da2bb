"""NEST's alpha, conductance and adaptive cells.

The `pynn` driver with 256 neurons of another cell type, on 3 chips. Membranes and time constants
are those of its own cells. Conductances reverse at 0 and -80 mV, and adaptation is PyNN's default.
Tasks, budgets and errors are [those of BrainScaleS-2 and DYNAP-SE](vendor_chips.md).
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Row, figure, over_chips
from benchmarks.vendor_chips import METHODS, USUAL, error_rows, measure, verdict_row
from devices.pynn import PyNNChip

REVERSALS = {"e_rev_E": 0.0, "e_rev_I": -80.0}
# Each with its further parameters, and the charge of a unit weight beside that of `IF_curr_exp`.
CELLS = {
    "IF_curr_alpha": ({}, np.e),
    "IF_cond_exp": (REVERSALS, 40.0),
    "EIF_cond_exp_isfa_ista": (REVERSALS | {"v_spike": -40.0}, 40.0),
}
SEEDS = range(3)


class OtherCells(PyNNChip):
    """The driver with one of the `CELLS`."""

    def __init__(self, name: str, seed: int, neurons: int = 256, **options: Any) -> None:
        self._name = name
        super().__init__(neurons=neurons, seed=seed, **options)

    def cell_type(self) -> Any:
        """Return the cell type, with the parameters of the driver's own."""
        shared = dict(super().cell_type().parameter_space.items())
        return getattr(self.sim, self._name)(**shared, **CELLS[self._name][0])

    def weight_unit(self) -> float:
        """Return a unit that gives about the driver's own currents."""
        return super().weight_unit() / CELLS[self._name][1]


def _measure(case: tuple[str, int]) -> dict:
    name, seed = case
    return measure(partial(OtherCells, name), METHODS, seed)


def rows() -> Iterator[Row]:
    """Yield the figures."""
    # The slowest cells start first.
    cases = [(name, seed) for name in reversed(CELLS) for seed in SEEDS]
    found = over_chips(_measure, cases).reshape(len(CELLS), -1)[::-1]
    for name, chips in zip(CELLS, found):
        yield from error_rows(name, chips, USUAL)
    errors = [
        np.median(np.abs(x["lags"] / (2 * OtherCells("IF_curr_alpha", seed).taus.T) - 1))
        for x, seed in zip(found[0], SEEDS)
    ]
    yield figure("`IF_curr_alpha`: median error of the lag", 100 * np.array(errors), 5, unit="%")
    yield verdict_row("these cells", found.ravel())
