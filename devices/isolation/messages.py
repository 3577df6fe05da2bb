"""The messages between a job and its driver's process. They hold data, and never code.

A message is a prefix with two lengths, a JSON header, and the bytes of the arrays that it names.
"""

from __future__ import annotations

import datetime
import json
import struct
from dataclasses import fields
from typing import Any, BinaryIO

import numpy as np

from calib.base.specs import SpecText
from devices.contract import Run, Spikes, Weights
from devices.data_sheets import CrossbarInfo, DeviceInfo, Knob, Receptor

# The driver's process sends this line first. What comes before it is a login's or a wrapper's.
READY = b"nef-calib driver ready\n"
_MAGIC = b"NEFC"
_PREFIX = struct.Struct("<4sQQ")
_ALIGNMENT = 16
# Memory is taken in pieces of this size as bytes arrive, so a wrong length takes none.
_PIECE = 2**22
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (CrossbarInfo, DeviceInfo, Knob, Receptor, Run, Spikes, Weights)
}
# A device file may hold these.
_TIMES: dict[str, Any] = {
    kind.__name__: kind for kind in (datetime.datetime, datetime.date, datetime.time)
}


class BadMessageError(Exception):
    """What arrived is not a message, or is too long."""


def encode(value: Any) -> list[bytes]:
    """Return the pieces of a message. Raise a `TypeError` if `value` is not plain data."""
    body: list[bytes] = []
    header = json.dumps(_packed(value, body)).encode()
    return [_PREFIX.pack(_MAGIC, len(header), sum(map(len, body))), header, *body]


def _packed(value: Any, body: list[bytes]) -> Any:
    """Return `value` as JSON has it. Each object there has one key, which names its type."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, SpecText):
        return {"SpecText": str(value)}
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, list):
        return [_packed(item, body) for item in value]
    if isinstance(value, (tuple, range)):
        return {"tuple": [_packed(item, body) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[str(key), _packed(item, body)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return _packed(tuple(value.ravel().tolist()), body)
        body.append(value.tobytes() + bytes(-value.nbytes % _ALIGNMENT))
        return {"array": [value.dtype.str, value.shape]}
    for name, kind in _RECORDS.items():
        if isinstance(value, kind):
            return {name: [[x.name, _packed(getattr(value, x.name), body)] for x in fields(kind)]}
    for name, kind in _TIMES.items():
        if isinstance(value, kind):
            return {name: value.isoformat()}
    raise TypeError(f"a {type(value).__name__} cannot be sent to another process")


def send(stream: BinaryIO, pieces: list[bytes]) -> None:
    """Write a message."""
    for piece in pieces:
        stream.write(piece)
    stream.flush()


def receive(stream: BinaryIO, max_bytes: float = np.inf) -> Any:
    """Return the next message's value. Raise an `EOFError` if the stream has ended."""
    magic, header_size, body_size = _PREFIX.unpack(_read(stream, _PREFIX.size))
    if magic != _MAGIC:
        raise BadMessageError("something else wrote to its standard output")
    if header_size + body_size > max_bytes:
        raise BadMessageError(
            f"it has {header_size + body_size:,} bytes, where {max_bytes:,.0f} would be enough"
        )
    header, body = _read(stream, header_size), _read(stream, body_size)
    try:
        return json.loads(header, object_hook=_Unpacker(body).value_of)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise BadMessageError(str(error)) from error


def _read(stream: BinaryIO, size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        piece = stream.read(min(size - len(data), _PIECE))
        if not piece:
            raise EOFError
        data += piece
    return data


class _Unpacker:
    """Arrays lie in the body in the order in which the header names them."""

    def __init__(self, body: bytearray) -> None:
        self._body, self._offset = body, 0

    def value_of(self, tagged: dict[str, Any]) -> Any:
        ((name, content),) = tagged.items()
        if name in _RECORDS:
            return _RECORDS[name](**dict(content))
        if name in _TIMES:
            return _TIMES[name].fromisoformat(content)
        makers: Any = {"SpecText": SpecText, "tuple": tuple, "dict": dict, "array": self._array}
        return makers[name](content)

    def _array(self, content: Any) -> Any:
        code, shape = content
        dtype = np.dtype(str(code))
        if dtype.kind not in "biuf":
            raise ValueError("an array must hold numbers")
        array = np.ndarray(shape, dtype, self._body, self._offset)
        self._offset += array.nbytes + -array.nbytes % _ALIGNMENT
        return array.astype(dtype.newbyteorder("="), copy=False)
