"""Making do with fewer channels than there are derivatives.

Across a chip, each higher coefficient of a synapse is nearly a fixed combination of the lower ones:
c_2 is c_1 times a second time constant, which differs little. So the higher derivatives can be
added to the lower channels in that combination. Only each synapse's own departure from it is lost.
"""

import numpy as np

from calib.base.arrays import Array


def folding_matrix(mixing: Array, count: int) -> Array:
    """Return T, (count, m), for which ``mixing[:, :count] @ T`` is closest to `mixing`, (n, m)."""
    kept, rest = np.hsplit(mixing, [count])
    if not rest.size:
        return np.eye(mixing.shape[1])
    return np.hstack([np.eye(count), np.linalg.lstsq(kept, rest, rcond=1e-6)[0]])
