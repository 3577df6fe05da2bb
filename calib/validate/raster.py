"""Choosing the spikes of a run that a picture shows."""

import numpy as np

from calib.solve.layout import Layout
from calib.systems.scores import Raster
from devices.contract import Spikes

# A raster has between so many neurons: fewer if they would fire more than so many spikes.
_ROWS, _MAX_SPIKES = (8, 64), 20_000


def raster_of(spikes: Spikes, layout: Layout, dt: float) -> Raster:
    """Return a sample of the neurons, by population and then by the direction of their encoders."""
    used = np.flatnonzero(layout.used)
    planes = np.array([(group[0], group[-1]) for group in layout.groups])[layout.population[used]]
    first, last = np.take_along_axis(layout.encoders[used], planes, 1).T
    in_order = used[np.lexsort((np.arctan2(last, first), layout.population[used]))]
    count = int(np.clip(_MAX_SPIKES * len(used) / (len(spikes.steps) + 1), *_ROWS))
    shown = in_order[np.unique(np.linspace(0, len(used) - 1, count).round().astype(int))]
    rows = np.full(len(layout.used), -1, np.int16)
    rows[shown] = np.arange(len(shown))
    kept = (rows[spikes.neurons] >= 0) & (spikes.steps >= 0)
    return Raster((dt * (spikes.steps[kept] + 1)).astype(np.float32), rows[spikes.neurons[kept]])
