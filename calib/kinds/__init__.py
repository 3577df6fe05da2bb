"""The two kinds of chip, behind one interface."""

from calib.kinds.crossbar import CROSSBAR
from calib.kinds.factorized import FACTORIZED
from calib.kinds.interface import Kind
from devices.data_sheets import DeviceInfo


def chip_kind(info: DeviceInfo) -> Kind:
    """Return the kind of chip that a data sheet describes."""
    return FACTORIZED if info.crossbar is None else CROSSBAR
