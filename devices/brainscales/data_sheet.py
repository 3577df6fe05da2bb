"""What the emulator and the board's driver both state of a BrainScaleS-2."""

from __future__ import annotations

from typing import Any

import numpy as np

from calib.base.arrays import Array
from devices.brainscales.options import Options
from devices.data_sheets import CrossbarInfo, Receptor

DT = 0.1e-6
RECEPTORS = {"excitatory": 1, "inhibitory": -1}
BUSES = 4
# calix's leak and threshold, in its own units.
LEAK, THRESHOLD = 80, 125
_TIME_SCALE = 1e-3
_LEVELS = 63
_ROWS_PER_BUS, _NEURONS_PER_BLOCK = 64, 32


def buses_of(options: Options) -> Array:
    """Return the bus of each neuron, and then of each input line. This order is guessed."""
    blocks = np.arange(options.neurons) // _NEURONS_PER_BLOCK
    return np.append(blocks, range(options.inputs)) % BUSES


def data_sheet_for(options: Options, board_id: str, **further: Any) -> CrossbarInfo:
    """Return the data sheet, with `further` fields."""
    return CrossbarInfo(
        board_id=options.board_id or board_id,
        n_neurons=options.neurons,
        dt=DT,
        receptors=tuple(Receptor(*kind, _LEVELS, options.tau) for kind in RECEPTORS.items()),
        n_inputs=options.inputs,
        fan_in=BUSES * _ROWS_PER_BUS,
        row_groups=tuple(buses_of(options).tolist()) if options.rows else None,
        rows_per_group=_ROWS_PER_BUS if options.rows else None,
        time_scale=_TIME_SCALE,
        **further,
    )
