"""A chip's analog configuration, where the codes of its knobs do not fix that."""

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np

from calib.base.arrays import Array
from calib.base.errors import InputError
from devices.contract import MAX_CONFIGURATION_BYTES

_SHOWN_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Configuration:
    """The bytes that a driver gave. Only the driver knows what they mean.

    Attributes
    ----------
    sha256 : of those bytes, in hexadecimal
    packed : the bytes, compressed by zlib
    """

    sha256: str
    packed: Array

    @classmethod
    def of(cls, data: bytes) -> "Configuration":
        """Return a driver's bytes with their hash."""
        return cls(hashlib.sha256(data).hexdigest(), np.frombuffer(zlib.compress(data), np.uint8))

    @property
    def data(self) -> bytes:
        """The driver's bytes, if they still have their hash."""
        try:
            data = zlib.decompressobj().decompress(self.packed.tobytes(), MAX_CONFIGURATION_BYTES)
        except zlib.error:
            data = b""
        if hashlib.sha256(data).hexdigest() != self.sha256:
            raise InputError(
                "the stored analog configuration is damaged: it does not have its hash. "
                "Use a copy of the file, or calibrate the board with --untrimmed."
            )
        return data


def hash_of(configuration: Configuration | None) -> str | None:
    """Return what tells configurations apart."""
    return None if configuration is None else configuration.sha256


def describe(configuration: Configuration | None) -> str:
    """Return the start of the hash."""
    return "none" if configuration is None else configuration.sha256[:_SHOWN_DIGITS]
