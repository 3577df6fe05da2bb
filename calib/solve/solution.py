"""Weights for one system on one board, with all that is needed to run them."""

from dataclasses import dataclass, field

from calib.identify.results import now
from calib.solve.layout import Layout
from calib.solve.mixing import Basis
from calib.systems.base import System
from calib.version import VERSION
from devices.contract import Array, DeviceInfo, Weights


@dataclass(frozen=True, eq=False)
class Solution:
    """What a weights file holds.

    Attributes
    ----------
    info, ids, readout, calibration_id : the board and the calibration that it was made for
    weights : what the device is programmed with
    input_matrices : (k + 1, m, q + d): the channels get input_matrices[j] @ (derivative j of the
        inputs, then of a forcing on dx/dt)
    output_decoders : (p, n); the output is output_decoders @ spikes / dt + feedthrough @ u
    state_decoders : (d, n), likewise for the state
    notes : warnings about these weights
    """

    system: System
    method: str
    info: DeviceInfo
    ids: Array
    readout: str
    calibration_id: str
    weights: Weights
    input_matrices: Array
    output_decoders: Array
    feedthrough: Array
    state_decoders: Array
    layout: Layout
    basis: Basis
    notes: tuple[str, ...] = ()
    date: str = field(default_factory=now)
    tool_version: str = VERSION
