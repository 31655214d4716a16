"""Gather the tables of a file, folder or workbook."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fastrlf.errors import InputError, warn
from fastrlf.io.files import LEGACY, encoding_of, naming, read_text
from fastrlf.io.tables.assembly import Assembly, Settings
from fastrlf.io.tables.cells import is_number, name_key
from fastrlf.io.tables.grid import Row, read_workbook, split_text
from fastrlf.io.tables.headers import KIND_WORDS
from fastrlf.io.tables.table import (
    COLUMNS_HINT,
    Layout,
    Table,
    header_score,
    kind_of,
    split_header,
    width_score,
)
from fastrlf.network import Network

_TEXT = (".csv", ".tsv", ".txt", ".dat")


def _names(option: str, given: str | Sequence[str] | None) -> list[str]:
    names = given.split(",") if isinstance(given, str) else given or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be names with commas between them, or a list of names")
    return [name.strip() for name in names]


def _text_rows(path: Path, layout: Layout, encoding: str | None) -> tuple[str, Iterator[Row]]:
    score = partial(width_score, layout.columns) if layout.columns else header_score
    return split_text(io.StringIO(read_text(path, encoding)), score)


def _sources(
    path: Path, layout: Layout, encoding: str | None
) -> dict[str, tuple[str, Iterator[Row]]]:
    """The separator and rows of each table, by what errors call it. A lone file has no name."""
    if path.is_dir():
        found = {}
        for file in sorted(path.iterdir()):
            if file.suffix.lower() in _TEXT and not file.name.startswith((".", "~")):
                with naming(file.name):
                    found[file.name] = _text_rows(file, layout, encoding)
            elif file.suffix.lower() in (".xlsx", ".xlsm", ".xls"):
                warn(f"{file} is left out: a folder is read for its text tables only")
        return found
    if path.suffix.lower() in _TEXT:
        return {"": _text_rows(path, layout, encoding)}
    return {f"sheet {name!r}": ("", iter(rows)) for name, rows in read_workbook(path).items()}


def _tables(path: Path, layout: Layout, encoding: str | None) -> dict[str, Table]:
    sources, sorted_out = _sources(path, layout, encoding), {}
    if layout.columns and len(sources) > 1:
        raise InputError("columns applies to a single table; give these tables headers")
    for place, (separator, rows) in sources.items():
        with naming(place):
            header, rows = split_header(rows, layout)
            kind = kind_of(place.removesuffix(Path(place).suffix), header or [])
            kind = "line" if len(sources) == 1 else kind
            if kind is None and not any(sum(map(is_number, cells)) > 1 for _, cells in rows):
                if not (header and header_score(header) > 1):
                    warn(f"{path}: {place} holds no table of the network and is left out")
                    continue
            if header is None:
                raise InputError(
                    "no header row was found, so the column order is unknown; add a header, or "
                    f"give the order with {COLUMNS_HINT}"
                )
            if kind is None or kind in sorted_out:
                raise InputError(
                    f"this is {'a second ' + kind if kind else 'an unknown kind of'} table; keep "
                    f"one of each kind, with one of these in its name: {', '.join(KIND_WORDS)}"
                )
            sorted_out[kind] = place, header, rows, separator
    if "line" not in sorted_out:
        raise InputError("there is no table of lines, with columns for from, to, r and x")
    tables: dict[str, Table] = {}
    known: set[str] = set()
    for kind in sorted(sorted_out, key=list(KIND_WORDS).index):
        place, header, rows, separator = sorted_out[kind]
        with naming(place):
            tables[kind] = table = Table("", kind, header, rows, separator, layout, known)
            if kind == "line":
                known = set(map(name_key, table.names("from") + table.names("to")))
        table.place = place and f"{place}, "
    return tables


def read_tables(
    path: Path,
    base_kv: float | None = None,
    base_mva: float | None = None,
    columns: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    source: str | int | None = None,
    source_vm_pu: float | None = None,
    frequency_hz: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Network:
    layout = Layout(_names("columns", columns), _names("ignore", ignore), decimal)
    settings = Settings(base_kv, base_mva, source, source_vm_pu, frequency_hz)
    with np.errstate(all="ignore"):  # the network names whatever is not finite
        net = Assembly(_tables(path, layout, encoding), settings).network(path.stem)
    foreign = net.bus_ids.dtype.kind == "U" and [n for n in net.bus_ids.tolist() if not n.isascii()]
    if foreign and encoding is None:
        files = [file for file in (path, *path.glob("*")) if file.suffix.lower() in _TEXT]
        if any(encoding_of(file.read_bytes()) == LEGACY for file in files if file.is_file()):
            warn(f"names such as {foreign[0]!r} are read as {LEGACY}; give encoding= for another")
    return net
