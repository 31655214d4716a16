"""fastrlf's own file: a network's columns as NumPy arrays in a .npz archive, with no pickle."""

import io
import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from fastrlf.errors import FastrlfError, InputError, UnsupportedError
from fastrlf.io import limits
from fastrlf.io.files import require_file
from fastrlf.network import Network
from fastrlf.network.controls import as_record, from_record
from fastrlf.network.internal import AnyNetwork, columns_of, from_columns

FORMAT = 2  # format 1 is that of the other files, and of the first pickles


def write_archive(net: AnyNetwork, path: Path) -> None:
    columns = columns_of(net)
    kind = "balanced" if isinstance(net, Network) else "unbalanced"
    header: dict[str, Any] = {"format": FORMAT, "kind": kind}
    header |= {key: columns.pop(key) for key in ("name", "base_mva") if key in columns}
    header["controls"] = list(map(as_record, columns.pop("controls")))
    with path.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **columns)


def _arrays(file: IO[bytes]) -> dict[str, Any]:
    """NumPy would believe the shape that an entry claims, and take the memory first."""
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 8 * limits.UNPACKED_BYTES:
            raise InputError(f"it unpacks past the limit of {limits.UNPACKED_BYTES >> 17:,} MiB")
        found = {}
        for name in archive.namelist():
            stream = io.BytesIO(archive.read(name))
            np.lib.format.read_magic(stream)
            shape, is_transposed, kind = np.lib.format.read_array_header_1_0(stream)
            values = np.frombuffer(stream.getbuffer(), kind, offset=stream.tell())
            found[name.removesuffix(".npy")] = values.reshape(
                shape, order="F" if is_transposed else "C"
            )
        return found


def load_archive(file: IO[bytes]) -> AnyNetwork:
    try:
        columns = _arrays(file)
        header = json.loads(columns.pop("header").item())
        if header.pop("format") > FORMAT:
            raise UnsupportedError("a later version of fastrlf wrote this file; upgrade to read it")
        is_balanced = header.pop("kind") == "balanced"
        header["controls"] = list(map(from_record, header["controls"]))
        return Network(**columns, **header) if is_balanced else from_columns(columns | header)
    except FastrlfError:
        raise
    except Exception as error:  # zipfile, NumPy and the classes raise all kinds for a damaged file
        raise InputError(
            f"this is no network as fastrlf.write stores them ({error!r:.100})"
        ) from None


def read_archive(path: Path) -> AnyNetwork:
    require_file(path)
    with path.open("rb") as file:
        return load_archive(file)
