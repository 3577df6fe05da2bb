"""What the emulator and the board's driver both state of a BrainScaleS-2."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from devices.brainscales.options import Options
from devices.data_sheets import CrossbarInfo, Receptor

DT = 0.1e-6
RECEPTORS = {"excitatory": 1, "inhibitory": -1}
# calix's leak and threshold, in its own units.
LEAK, THRESHOLD = 80, 125
_TIME_SCALE = 1e-3
_LEVELS = 63
_NEURONS_PER_HALF, _NEURONS_PER_BLOCK = 256, 32
_BUSES, _ROWS_PER_BUS = 4, 64
# The link takes an input spike every 8 ns. Lines may use this share of that.
LINK_RATE, _LINK_SHARE = 125e6, 0.8


def halves_of(options: Options) -> int:
    """Return how many halves of the chip are used. An input spike is sent once to each."""
    return math.ceil(options.neurons / _NEURONS_PER_HALF)


def _row_limits(options: Options) -> dict[str, Any]:
    """Share out a bus's rows between its blocks of neurons and a quarter of the input lines.

    Neurons above each other in the two halves are in one block. Rows come in pairs.
    """
    blocks = np.arange(options.neurons) % _NEURONS_PER_HALF // _NEURONS_PER_BLOCK
    n_blocks, lines_per_bus = int(blocks.max()) + 1, math.ceil(options.inputs / _BUSES)
    blocks_per_bus = math.ceil(n_blocks / _BUSES)
    rows = max(
        rows
        for rows in range(2, _ROWS_PER_BUS, 2)
        if blocks_per_bus * rows + min(rows, len(RECEPTORS) * lines_per_bus) <= _ROWS_PER_BUS
    )
    groups = np.append(blocks, n_blocks + np.arange(options.inputs) // lines_per_bus)
    return {"row_groups": tuple(groups.tolist()), "rows_per_group": rows}


def data_sheet_for(options: Options, board_id: str, **further: Any) -> CrossbarInfo:
    """Return the data sheet, with `further` fields."""
    line_rate = _LINK_SHARE * LINK_RATE / (halves_of(options) * options.inputs)
    return CrossbarInfo(
        board_id=options.board_id or board_id,
        n_neurons=options.neurons,
        dt=DT,
        receptors=tuple(Receptor(*kind, _LEVELS, options.tau) for kind in RECEPTORS.items()),
        n_inputs=options.inputs,
        fan_in=_BUSES * _ROWS_PER_BUS,
        max_input_rate=min(line_rate, 1 / DT),
        time_scale=_TIME_SCALE,
        **(_row_limits(options) if options.rows else {}),
        **further,
    )
