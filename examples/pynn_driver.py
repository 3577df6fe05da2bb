"""The PyNN driver, adapted to another cell type with its own weight scale and a knob.

calib trim --device examples/pynn_driver.py:Chip,neurons=64 --board board.h5
"""

import numpy as np

from devices import Knob
from devices.pynn import PyNNChip


class Chip(PyNNChip):
    """Faster membranes, and a register for the bias current of each."""

    def cell_type(self):
        # On real hardware the mismatch is in the silicon. Here it is drawn, as `self.taus`.
        bias = np.linspace(-8, 10, self.info.n_neurons) + 0.1 * (self.settings["bias"] - 128)
        return self.sim.IF_curr_exp(
            cm=0.5,
            tau_m=10.0,
            tau_refrac=2.0,
            i_offset=bias,
            tau_syn_E=1e3 * self.taus[0],
            tau_syn_I=1e3 * self.taus[1],
        )

    def weight_unit(self):
        return 0.004  # nA for each level.

    def knobs(self):
        return (Knob("bias", "threshold", low=0, high=255, default=128),)
