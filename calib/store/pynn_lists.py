"""A crossbar's weights as the files that PyNN's `FromFileConnector` loads."""

import io
import itertools
import re
from pathlib import Path

import numpy as np

from calib.base.arrays import Array
from calib.solve.solution import Solution
from calib.store.atomic import write_atomically
from calib.store.destinations import check_destination
from devices.contract import limits_of

_HEADER = 'columns = ["i", "j", "weight"]'


def write_pynn_lists(beside: Path, solution: Solution, unit: float) -> list[Path]:
    """Write a list for each projection, with `unit` for one level of weight; return the files.

    A projection has one receptor, one sign, and either the neurons or the input lines as sources.
    Inhibitory weights are negative, as PyNN wants them for current-based synapses.
    """
    wiring, n = solution.wiring, solution.info.n_neurons
    assert wiring is not None
    lists: dict[Path, Array] = {}
    for index, receptor in enumerate(limits_of(solution.info).receptors):
        name = re.sub(r"[^\w-]", "_", receptor.name)
        name += f"-{index}" * any(f".{name}." in path.name for path in lists)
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
            rows = np.column_stack(
                [wiring.sources[kept] - first, wiring.targets[kept], unit * signed[kept]]
            )
            path = check_destination(
                beside.with_name(f"{beside.stem}.{name}{suffix}.{origin}.conn")
            )
            # PyNN cannot load a list of fewer than two rows.
            lists[path] = np.pad(rows, ((0, max(2 - len(rows), 0)), (0, 0)))
    for path, rows in lists.items():
        text = io.BytesIO()
        np.savetxt(text, rows, ("%d", "%d", "%.12g"), "\t", header=_HEADER)
        write_atomically(path, text.getvalue())
    return list(lists)
