"""Read the arrays of a NumPy .npz file, which may be damaged or made to fill the memory.

`numpy.load` believes the shape that an array claims, and takes the memory first. Here the caller
sees all claims before anything is unpacked.
"""

import math
import zipfile
from typing import Literal, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import InputError

_PIECE_BYTES = 2**20  # zipfile unpacks all that one call asks for, whatever the entry's size
_BOUNDED_COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # it bounds no others
_NUMBER_BYTES = 8


class StoredArray(NamedTuple):
    """What the header of an array says, and where its values are."""

    entry: zipfile.ZipInfo
    offset: int  # of the values within the entry
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype[np.generic]

    @property
    def row_count(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def memory_bytes(self) -> int:
        """What it takes once it is in use, when small types have become full numbers."""
        value_count = math.prod(max(length, 1) for length in self.shape)
        return value_count * max(self.dtype.itemsize, _NUMBER_BYTES)


def stored_arrays(archive: zipfile.ZipFile) -> dict[str, StoredArray]:
    """The headers of all arrays, by their names. Each is checked against its entry's size."""
    arrays: dict[str, StoredArray] = {}
    for entry in archive.infolist():
        name = entry.filename.removesuffix(".npy")
        if name in arrays:
            raise InputError(f"the array {name!r:.60} is stored twice; write the file again")
        arrays[name] = _read_header(archive, entry, name)
    return arrays


def _read_header(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> StoredArray:
    subject = f"the array {name!r:.60}"
    if entry.compress_type not in _BOUNDED_COMPRESSIONS:
        raise InputError(f"{subject} is not packed as NumPy packs it; write the file again")
    with archive.open(entry) as stream:
        np.lib.format.read_magic(stream)
        shape, is_transposed, dtype = np.lib.format.read_array_header_1_0(stream)
        offset = stream.tell()
    if dtype.hasobject:
        raise InputError(f"{subject} is pickled, and pickles are not read; store numbers or text")

    claimed_bytes = math.prod(shape) * dtype.itemsize
    stored_bytes = entry.file_size - offset
    if claimed_bytes != stored_bytes:
        raise InputError(
            f"{subject} claims {claimed_bytes:,} bytes, but has {stored_bytes:,}; the file is "
            "damaged, so write it again"
        )
    return StoredArray(entry, offset, shape, "F" if is_transposed else "C", dtype)


def load_array(archive: zipfile.ZipFile, stored: StoredArray) -> Array:
    """The values of one array."""
    content = bytearray()
    with archive.open(stored.entry) as stream:
        stream.read(stored.offset)
        while piece := stream.read(_PIECE_BYTES):
            content += piece
    return np.frombuffer(content, stored.dtype).reshape(stored.shape, order=stored.order)
