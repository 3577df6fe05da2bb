"""Laying out a network of many small populations, some of them gated."""

import numpy as np

from calib.base.arrays import Array
from calib.model.tuning import Tuning
from calib.solve.layout import Layout, LayoutPlan, lay_out
from calib.systems.expansion import Groups, Network

# A neuron's range holds this many deviations of the projection of a value of full length.
_DEVIATIONS_IN_RANGE = 2.2


def rising_direction(tuning: Tuning, scale: Array) -> Array:
    """Return (n,), 1 or -1: a gate must also silence neurons whose rates fall."""
    return np.where(tuning.at(scale) >= tuning.at(-scale), 1, -1)


def lay_out_network(
    network: Network, subspaces: Groups, tuning: Tuning, usable: Array, scale: Array, sizes: Array
) -> Layout:
    """Give each part its neurons, in the proportions of `sizes`, and their encoders."""
    plan = LayoutPlan(tuple(part.values for part in network.parts), sizes=sizes)
    layout = lay_out(plan, subspaces, tuning, usable, scale)
    direction = rising_direction(tuning, scale)
    for index, part in enumerate(network.parts):
        members = layout.population == index
        # In many dimensions a value is nearly at right angles to every encoder. Longer encoders
        # let the neurons use their range all the same.
        layout.encoders[members] *= max(np.sqrt(len(part.values)) / _DEVIATIONS_IN_RANGE, 1)
        if part.gate is not None:
            layout.encoders[members, part.gate[0]] = part.gate[1] * direction[members]
    return layout
