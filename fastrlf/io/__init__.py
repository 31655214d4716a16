"""Read and write networks. The extension chooses the format."""

import importlib
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fastrlf import checks
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.files import naming, whole_or_nothing
from fastrlf.io.plausibility import check_plausible
from fastrlf.io.tables.reader import TableOptions
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, require_network

_TABLES = ("tables.reader", "read_tables")
_READERS = {
    ".m": ("tables.reader", "read_m"),
    ".mat": ("matpower", "read_mat"),
    ".dss": ("opendss.equivalent", "read_dss"),
    ".npz": ("archive", "read_archive"),
    ".json": ("json_files", "read_json"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm"), _TABLES),
}
_UNBALANCED = {
    ".dss": ("opendss.unbalanced", "read_unbalanced"),
    ".json": ("json_files", "read_json_phases"),
    ".npz": _READERS[".npz"],
}
_WRITERS = {
    ".npz": ("archive", "write_archive"),
    ".m": ("matpower", "write_m"),
    ".xlsx": ("tables.writer", "write_workbook"),
    "": ("tables.writer", "write_folder"),
}


def _load(module: str, function: str) -> Any:
    return getattr(importlib.import_module(f"{__name__}.{module}"), function)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path):
        raise InputError(f"expected the path of a file, not {path!r:.60}")
    return Path(path)


def _reader_of(path: Path) -> tuple[str, str] | None:
    return _TABLES if os.path.isdir(path) else _READERS.get(path.suffix.lower())


def takes_tables(path: str) -> bool:
    return _reader_of(Path(path)) == _TABLES


def read(
    path: str | os.PathLike[str],
    *,
    base_kv: float | None = None,
    base_mva: float | None = None,
    columns: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    ignore: str | Sequence[str] | None = None,
    source: str | int | None = None,
    source_vm_pu: float | None = None,
    frequency_hz: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    primary_only: bool = False,
    unbalanced: bool = False,
) -> AnyNetwork:
    """Read a MATPOWER case, an OpenDSS circuit, a JSON file, or tables.

    A JSON file is pandapower's or power-grid-model's.

    Tables are one text file, a folder of them, a workbook, or the matrices of a MATLAB script.

    Args:
        path: The file or folder.
        base_kv: For tables, the line-to-line voltage of the buses that state none.
        base_mva: For tables, the base of the per-unit columns.
        columns: The names of a table's columns, such as "from,to,r_ohm,x_ohm". For several
            tables, a dict of these by the name of the file (less its extension), sheet or matrix.
        ignore: For tables, the headers of the columns to leave out.
        source: For tables, the source bus.
        source_vm_pu: The voltage of the sources, in place of the stated one or 1.
        frequency_hz: For tables with capacitances, and for power-grid-model if it is not 50.
        decimal: For tables, "." or "," if the numbers do not show which it is.
        encoding: For a text file in a legacy code page other than Western European.
        primary_only: For OpenDSS, lump everything below 1 kV onto the buses that feed it.
        unbalanced: Give an `UnbalancedNetwork` with all conductors and controls, and not the
            balanced equivalent. A .npz file is what it was written as.

    Raises:
        InputError: The file is wrong, or an option is missing or does not apply to it.
    """
    given = {
        key: value for key, value in locals().items() if value is not None and value is not False
    }
    file = _as_path(given.pop("path"))
    if given.pop("source_vm_pu", None) is not None:
        checks.positive("source_vm_pu", source_vm_pu)
    with naming(file):
        file.stat()
        place = _reader_of(file)
        if place is None:
            known = ", ".join(_READERS)
            raise InputError(f"the extension {file.suffix!r} is unknown; save it as one of {known}")
        if given.pop("unbalanced", False):
            place = _UNBALANCED.get(file.suffix.lower())
            if place is None:
                raise InputError("this kind of file holds no phases; leave unbalanced out")
        reader = _load(*place)
        parameters = inspect.signature(reader).parameters
        takes = TableOptions._fields if "options" in parameters else parameters
        for option in given.keys() - takes:
            raise InputError(f"{option} does not apply to this kind of file; leave it out")
        net = (
            reader(file, TableOptions(**given))
            if "options" in parameters
            else reader(file, **given)
        )
        if unbalanced and isinstance(net, Network):
            raise InputError("this file holds a balanced network; leave unbalanced out")
    if isinstance(net, Network):
        check_plausible(net, str(file), "options" in parameters)
    return net if source_vm_pu is None else net.replace(source_vm_pu=source_vm_pu)


def write(net: AnyNetwork, path: str | os.PathLike[str]) -> None:
    """Write a network as a .npz file, a MATPOWER .m file, an .xlsx workbook or CSV tables.

    Only the first can hold an unbalanced network, or controls.
    A path without an extension is a folder, which must be new or empty.

    Raises:
        InputError: The path cannot be written, or its format cannot hold the network.
    """
    require_network(net)
    target = _as_path(path)
    place = _WRITERS.get(target.suffix.lower())
    if place is None:
        raise InputError(
            f"cannot write {target}: a network is written as .npz, as .m, as .xlsx, or as a folder "
            "of CSV tables (a name without an extension)"
        )
    if target.suffix.lower() != ".npz" and (net.controls or not isinstance(net, Network)):
        what = "controls" if isinstance(net, Network) else "an unbalanced network"
        raise UnsupportedError(
            f"cannot write {target}: only a .npz file can hold {what}; write that"
        )
    with whole_or_nothing(target) as partial:
        _load(*place)(net, partial)
