"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import struct
import zlib
from pathlib import Path
from typing import Any

from calib.bench.named_arrays import require_unpacked_size

# From MathWorks' description of the level 5 format.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED_ELEMENT = 15
_CHUNK_BYTES = 2**24


def recognises(path: Path, head: bytes) -> bool:
    """Return whether the file is a MATLAB file. Version 4 has no header, only its ending."""
    return head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"


def read_arrays(path: Path) -> dict[str, Any]:
    """Return the variables by name. The fields of a struct count as variables."""
    from scipy.io import loadmat

    _require_bounded_unpacking(path)
    arrays: dict[str, Any] = {}
    for name, value in loadmat(path, simplify_cells=True).items():
        if not name.startswith("__"):
            arrays |= value if isinstance(value, dict) else {name: value}
    return arrays


def _require_bounded_unpacking(path: Path) -> None:
    """Unpack each compressed variable in chunks, since it does not state its full size."""
    data = path.read_bytes()
    if not data.startswith(b"MATLAB"):
        return
    tag_layout = "<II" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II"
    position = _HEADER_BYTES
    unpacked = 0
    while position + _TAG_BYTES <= len(data):
        element_type, size = struct.unpack_from(tag_layout, data, position)
        position += _TAG_BYTES
        if element_type == _COMPRESSED_ELEMENT:
            stream = zlib.decompressobj()
            packed = data[position : position + size]
            while packed and not stream.eof:
                unpacked += len(stream.decompress(packed, _CHUNK_BYTES))
                require_unpacked_size(path, unpacked)
                packed = stream.unconsumed_tail
        position += size
