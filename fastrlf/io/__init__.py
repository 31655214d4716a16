"""Read and write networks. The extension chooses the format."""

import importlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from fastrlf import checks
from fastrlf.errors import InputError, UnsupportedError, listing, warn
from fastrlf.io.files import naming, whole_or_nothing
from fastrlf.io.plausibility import check_plausible
from fastrlf.io.tables.options import TEXT, WORKBOOKS, TableOptions
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, require_network


class _Function(NamedTuple):
    """A reader or a writer in this package. It is imported only when its format is asked for."""

    module: str
    name: str

    def load(self) -> Callable[..., object]:
        module = importlib.import_module(f"{__name__}.{self.module}")
        return cast(Callable[..., object], getattr(module, self.name))


_READ_TABLES = _Function("tables.reader", "read_tables")
_READ_M = _Function("tables.reader", "read_m")
_READ_ARCHIVE = _Function("archive", "read_archive")
_WRITE_ARCHIVE = _Function("archive", "write_archive")

# These two take `TableOptions`. The others have a keyword for each option that applies to them.
_TABLE_READERS = (_READ_TABLES, _READ_M)
_READERS = {
    ".m": _READ_M,
    ".mat": _Function("matpower", "read_mat"),
    ".dss": _Function("opendss.equivalent", "read_dss"),
    ".npz": _READ_ARCHIVE,
    ".json": _Function("json_files", "read_json"),
    **dict.fromkeys((*TEXT, *WORKBOOKS), _READ_TABLES),
}
_UNBALANCED_READERS = {
    ".dss": _Function("opendss.unbalanced", "read_unbalanced"),
    ".json": _Function("json_files", "read_json_phases"),
    ".npz": _READ_ARCHIVE,
}
_WRITERS = {
    ".npz": _WRITE_ARCHIVE,
    ".m": _Function("matpower", "write_m"),
    ".xlsx": _Function("tables.writer", "write_workbook"),
    "": _Function("tables.writer", "write_folder"),
}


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
    file = _as_path(path)
    if source_vm_pu is not None:
        checks.positive("source_vm_pu", source_vm_pu)
    table_options = TableOptions(
        base_kv=base_kv,
        base_mva=base_mva,
        columns=columns,
        ignore=ignore,
        source=source,
        frequency_hz=frequency_hz,
        decimal=decimal,
        encoding=encoding,
    )

    with naming(file):
        file.stat()  # that a file is missing matters more than its extension
        reader = _choose_reader(file, unbalanced)
        net = _call_reader(reader, file, table_options, primary_only)
        if unbalanced and isinstance(net, Network):
            raise InputError("this file holds a balanced network; leave unbalanced out")
    if isinstance(net, Network):
        check_plausible(net, str(file), is_tables=reader in _TABLE_READERS)
    return net if source_vm_pu is None else net.replace(source_vm_pu=source_vm_pu)


def takes_tables(path: str) -> bool:
    """Whether `read` takes this path for text tables or a workbook."""
    return _balanced_reader(Path(path)) is _READ_TABLES


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path):
        raise InputError(f"expected the path of a file, not {path!r:.60}")
    return Path(path)


def _balanced_reader(path: Path) -> _Function | None:
    return _READ_TABLES if os.path.isdir(path) else _READERS.get(path.suffix.lower())


def _choose_reader(file: Path, unbalanced: bool) -> _Function:
    reader = _balanced_reader(file)
    if reader is None:
        known = ", ".join(_READERS)
        raise InputError(f"the extension {file.suffix!r} is unknown; save it as one of {known}")
    if not unbalanced:
        return reader
    if file.suffix.lower() not in _UNBALANCED_READERS:
        raise InputError("this kind of file holds no phases; leave unbalanced out")
    return _UNBALANCED_READERS[file.suffix.lower()]


def _call_reader(
    reader: _Function, file: Path, table_options: TableOptions, primary_only: bool
) -> AnyNetwork:
    """Pass on the options that the user gave. One that the reader has no use for is an error."""
    function = reader.load()
    options = {**table_options._asdict(), "primary_only": primary_only or None}
    stated = {name: value for name, value in options.items() if value is not None}
    takes_table_options = reader in _TABLE_READERS
    known = TableOptions._fields if takes_table_options else inspect.signature(function).parameters
    for name in stated:
        if name not in known:
            raise InputError(f"{name} does not apply to this kind of file; leave it out")
    net = function(file, table_options) if takes_table_options else function(file, **stated)
    return cast(AnyNetwork, net)


def write(net: AnyNetwork, path: str | os.PathLike[str]) -> None:
    """Write a network as a .npz file, a MATPOWER .m file, an .xlsx workbook or CSV tables.

    Only the first can hold an unbalanced network, or controls.
    A path without an extension is a folder, which must be new or empty.

    Raises:
        InputError: The path cannot be written, or its format cannot hold the network.
    """
    require_network(net)
    target = _as_path(path)
    writer = _WRITERS.get(target.suffix.lower())
    if writer is None:
        raise InputError(
            f"cannot write {target}: a network is written as .npz, as .m, as .xlsx, or as a folder "
            "of CSV tables (a name without an extension)"
        )
    if writer is not _WRITE_ARCHIVE:
        _report_what_needs_an_archive(net, target)
    with whole_or_nothing(target) as partial:
        writer.load()(net, partial)


def _report_what_needs_an_archive(net: AnyNetwork, target: Path) -> None:
    if not isinstance(net, Network) or net.controls:
        what = "controls" if isinstance(net, Network) else "an unbalanced network"
        raise UnsupportedError(
            f"cannot write {target}: only a .npz file can hold {what}; write that"
        )
    if len(net.added_ids):
        warn(
            f"{target} holds the added loads and shunts as part of their buses' sums, without "
            f"their names ({listing(net.added_ids, len(net.added_ids))}); a .npz file keeps these"
        )
