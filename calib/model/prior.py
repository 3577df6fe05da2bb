"""What is assumed of a term's parameter before it is fitted."""

from typing import NamedTuple

import numpy as np


class Prior(NamedTuple):
    """Where the fit of a parameter starts, how far neurons may differ in it, and its bounds."""

    start: float
    deviation: float
    low: float = -np.inf
    high: float = np.inf
