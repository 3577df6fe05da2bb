"""How irregularly neurons fire."""

import numpy as np

from calib.base.arrays import Array
from calib.base.jit import compiled


@compiled
def local_variation(steps: Array, neurons: Array, n: int, longest: float) -> Array:
    """Return (2, n): the sum of each neuron's terms of Shinomoto's measure, and their number.

    Their mean is 0 for a regular train, and 1 for a Poisson one. Each neuron's spikes are in time
    order. Intervals of `longest` steps or more are silences, and do not count.
    """
    sums = np.zeros((2, n))
    last, interval = np.full(n, -np.inf), np.full(n, np.inf)
    for k in range(len(steps)):
        i = neurons[k]
        new = steps[k] - last[i]
        if 0 < max(new, interval[i]) < longest:
            sums[0, i] += 3 * ((new - interval[i]) / (new + interval[i])) ** 2
            sums[1, i] += 1
        last[i], interval[i] = steps[k], new
    return sums
