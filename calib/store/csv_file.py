"""Writing tables as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence

import numpy as np

from calib.base.arrays import Array
from calib.base.files import PathLike
from calib.store.atomic import write_atomically
from devices.contract import Spikes


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula is marked as text."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            like_a_formula = value[:1] in tuple("=+-@\t\r") and not value[1:].isdigit()
            return f"'{value}" if like_a_formula else value
        is_nan = value != value
        return "" if is_nan else f"{value:.12g}"

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    write_atomically(path, text.getvalue().encode())


def write_outputs(path: PathLike, times: Array, outputs: Array) -> None:
    """Write `outputs`, (steps, p), one row a step."""
    header = ["time", *(f"y{i + 1}" for i in range(outputs.shape[1]))]
    write_csv(path, header, np.column_stack([times, outputs]).tolist())


def write_spikes(
    path: PathLike, times: Array, spikes: Spikes, ids: Array, populations: Array
) -> None:
    """Write a row for each spike, in order of time. Those before the run began are left out."""
    order = np.lexsort((spikes.neurons, spikes.steps))
    order = order[spikes.steps[order] >= 0]
    neurons = spikes.neurons[order]
    columns = times[spikes.steps[order]], ids[neurons], populations[neurons]
    write_csv(path, ["time", "neuron", "population"], zip(*(x.tolist() for x in columns)))
