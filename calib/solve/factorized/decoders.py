"""The other half of factorized weights: what is decoded from the neurons' spikes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calib.base.arrays import Array
from calib.solve.solver import Decoded

# Refinement corrects only polynomials that the neurons decode within this share.
_MAX_TERM_ERROR = 0.3


class Decoders(NamedTuple):
    """Each has a column for every neuron.

    Attributes
    ----------
    channels : with the input matrices, (k + 1, m, q + d)
    outputs : with the feedthrough, (p, q)
    states : (d, n) in the system's units, as smooth as the outputs
    values : the best estimate of the represented values, with input matrices
    terms : polynomials of the values, by which refinement corrects the dynamics
    degrees, is_decodable : (terms, D) and (terms,), of those polynomials
    round : rounds the channels' decoders to the chip's bits; None leaves that to the device
    """

    channels: Decoded
    outputs: Decoded
    states: Array
    values: Decoded
    terms: Decoded
    degrees: Array
    is_decodable: Array
    round: Callable[[Array], Array] | None = None


def are_decodable(decoded: Array, wanted: Array) -> Array:
    """Return (terms,), True for those of `wanted`, (points, terms), that are decoded closely."""
    errors = np.linalg.norm(decoded - wanted, axis=0)
    return errors <= _MAX_TERM_ERROR * np.linalg.norm(wanted, axis=0)
