"""A crossbar's weights as the lists and matrices that PyNN's connectors load."""

import io
import itertools
import re
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.solve.crossbar.solution import CrossbarSolution
from calib.store.atomic import write_atomically
from calib.store.destinations import check_destination
from devices.data_sheets import limits_of

_HEADER = 'columns = ["i", "j", "weight"]'
_MAX_MATRIX_NEURONS = 1024


def write_pynn_lists(beside: Path, solution: CrossbarSolution, unit: float) -> list[Path]:
    """Write a list for each projection, with `unit` for one level of weight; return the files."""
    lists = {
        check_destination(beside.with_name(f"{beside.stem}.{name}.conn")): rows
        for name, rows in _projections(solution, unit).items()
    }
    for path, rows in lists.items():
        # PyNN cannot load a list of fewer than two rows.
        rows = np.pad(rows, ((0, max(2 - len(rows), 0)), (0, 0)))
        text = io.BytesIO()
        np.savetxt(text, rows, ("%d", "%d", "%.12g"), "\t", header=_HEADER)
        write_atomically(path, text.getvalue())
    return list(lists)


def pynn_matrices(solution: CrossbarSolution, unit: float) -> dict[str, Array]:
    """Return each projection as (sources, targets) weights, which BrainScaleS-2's PyNN can load."""
    n, matrices = solution.info.n_neurons, {}
    for name, rows in _projections(solution, unit).items() if n <= _MAX_MATRIX_NEURONS else ():
        n_sources = n if name.endswith(".neurons") else limits_of(solution.info).n_inputs
        matrix = matrices[f"pynn.{name}"] = np.zeros((n_sources, n))
        np.add.at(matrix, tuple(rows[:, :2].T.astype(int)), rows[:, 2])
    return matrices


def _projections(solution: CrossbarSolution, unit: float) -> dict[str, Array]:
    """Return rows of source, target and weight, by each projection's name.

    A projection has one receptor, one sign, and either the neurons or the input lines as sources.
    Inhibitory weights are negative, as PyNN wants them for current-based synapses.
    """
    wiring, n = solution.wiring, solution.info.n_neurons
    projections: dict[str, Array] = {}
    for index, receptor in enumerate(limits_of(solution.info).receptors):
        name = re.sub(r"[^\w-]", "_", receptor.name)
        name += f"-{index}" * any(key.startswith(f"{name}.") for key in projections)
        signs = {"": receptor.sign} if receptor.sign else {"-positive": 1, "-negative": -1}
        for (suffix, sign), (origin, first) in itertools.product(
            signs.items(), (("neurons", 0), ("inputs", n))
        ):
            signed = receptor.direction * wiring.weights
            kept = (
                (wiring.receptors == index)
                & (np.sign(signed) == sign)
                & ((wiring.sources >= n) == bool(first))
            )
            projections[f"{name}{suffix}.{origin}"] = np.column_stack(
                [wiring.sources[kept] - first, wiring.targets[kept], unit * signed[kept]]
            )
    return projections
