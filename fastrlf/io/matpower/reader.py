"""Find the case in a .m or a .mat file."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError
from fastrlf.io import limits
from fastrlf.io.files import require_file
from fastrlf.io.matlab.evaluator import evaluate
from fastrlf.io.matlab.values import Opaque
from fastrlf.io.matpower.lumped_shunts import with_shunts_on_branches
from fastrlf.network import Network
from fastrlf.network.ppc import Case
from fastrlf.network.ppc.conversion import network_from_ppc
from fastrlf.network.ppc.fields import LUMPED_SHUNTS

# A .mat file is a header, and then variables that each start with a tag: their type and size.
_MAT_HEADER_BYTES = 128
_MAT_TAG_BYTES = 8
_MAT_COMPRESSED = 15
_PIECE_BYTES = 2**14  # zlib inflates at most a thousandfold, so a piece stays below 16 MiB


def network_of_case(case: Case, name: str) -> Network:
    """The network of a case that came from a file."""
    if np.ndim(case.get("bus", 0)) == 2 and len(case["bus"]) > limits.BUSES:
        raise InputError(f"the case has more than {limits.BUSES:,} buses, which is the limit")
    net = network_from_ppc(case, name)
    return with_shunts_on_branches(net, case[LUMPED_SHUNTS]) if LUMPED_SHUNTS in case else net


def case_in(text: str) -> tuple[Case | None, dict[str, Floats]]:
    """The case that a .m file builds, if any, and its variables that have rows and columns.

    A cell array of text becomes a list. A field that was not worked out stays `Opaque`, so that it
    is still reported.
    """
    case, variables = evaluate(text)
    matrices = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and len(value) and value.shape[1] > 1
    }
    if case is None:
        return None, matrices
    texts = {
        name: value.texts
        for name, value in case.items()
        if isinstance(value, Opaque) and value.texts is not None
    }
    return {**case, **texts}, matrices


def read_mat(path: Path) -> Network:
    """The one case in a .mat file: a struct, or else the file's own variables."""
    variables = _mat_variables(path)
    structs = [value for value in (variables, *variables.values()) if isinstance(value, dict)]
    cases = [fields for fields in structs if "bus" in fields and "branch" in fields]
    if len(cases) != 1:
        raise InputError(f"the file holds {len(cases)} MATPOWER cases; save exactly one in it")
    return network_of_case(cases[0], path.stem)


def _mat_variables(path: Path) -> Case:
    from scipy.io import loadmat

    require_file(path)
    data = path.read_bytes()
    try:
        _check_unpacked_size(data)
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises all kinds for a damaged file
        raise InputError(f"this is no readable .mat file ({error}); save it with -v7") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check_unpacked_size(data: bytes) -> None:
    """Inflate the compressed variables of a .mat file in pieces, only to count their bytes."""
    is_big_endian = data[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES] == b"MI"
    tag_format = ">II" if is_big_endian else "<II"
    unpacked_bytes = 0
    position = _MAT_HEADER_BYTES
    while position + _MAT_TAG_BYTES <= len(data):
        data_type, size = struct.unpack_from(tag_format, data, position)
        content = memoryview(data)[position + _MAT_TAG_BYTES :][:size]
        position += _MAT_TAG_BYTES + size
        if data_type != _MAT_COMPRESSED:
            continue
        stream = zlib.decompressobj()
        for start in range(0, len(content), _PIECE_BYTES):
            unpacked_bytes += len(stream.decompress(content[start : start + _PIECE_BYTES]))
            if unpacked_bytes > limits.UNPACKED_BYTES:
                raise InputError(f"it unpacks past the limit of {limits.UNPACKED_BYTES >> 20} MiB")
