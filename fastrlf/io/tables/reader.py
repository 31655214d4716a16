"""Sort tables by their kind, and make a network of them."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastrlf.errors import InputError, warn
from fastrlf.io.files import LEGACY, encoding_of, naming, read_text
from fastrlf.io.matpower import case_in, network_of_case
from fastrlf.io.tables import sources
from fastrlf.io.tables.assembly import Assembly, Settings
from fastrlf.io.tables.cells import Cell, is_number, name_key
from fastrlf.io.tables.grid import HEAD, Row
from fastrlf.io.tables.headers import KIND_WORDS
from fastrlf.io.tables.sources import Columns, Source
from fastrlf.io.tables.table import (
    Layout,
    Table,
    header_score,
    is_unrelated,
    kind_of,
    split_header,
    usual_columns,
)
from fastrlf.network import Network


class TableOptions(NamedTuple):
    """The options of `read` that apply to tables."""

    base_kv: float | None = None
    base_mva: float | None = None
    columns: Columns | None = None
    ignore: str | Sequence[str] | None = None
    source: str | int | None = None
    frequency_hz: float | None = None
    decimal: str | None = None
    encoding: str | None = None


class _Found(NamedTuple):
    place: str
    layout: Layout
    header: list[Cell]
    rows: Iterator[Row]
    separator: str


def _sort_out(path: Path, source: Source, layout: Layout, found: dict[str, _Found]) -> None:
    """Add a table to `found` under its kind, unless it has nothing to do with the network."""
    separator, rows = source.split(layout.columns)
    head = list(islice(rows, HEAD))
    header, rows = split_header(chain(head, rows), layout)
    kind = kind_of(source.name, header or []) if layout.name else "line"
    if layout.columns:
        kind = kind or "load"
    elif layout.name:
        titles = header or next((c for _, c in head[:1] if not any(map(is_number, c))), None)
        is_plain_list = kind in ("bus", "source") and kind not in found and titles is not None
        is_plain_list = (
            is_plain_list and is_unrelated("", titles) and not is_unrelated(source.name, None)
        )
        is_plain_list = is_plain_list and header is not None
        is_notes = kind is None and not (header and header_score(header) > 1)
        is_notes = is_notes and not any(
            sum(map(is_number, c)) > max(len(c) // 3, 1) for _, c in head
        )
        if is_notes or (is_unrelated(source.name, titles) and not is_plain_list):
            warn(f"{path}: {source.place} holds no table of the network and is left out")
            return
    if header is None and kind is not None:
        width = max((len(cells) for _, cells in head if is_number(cells[-1])), default=0)
        raise InputError(
            "no header row was found, so the column order is unknown; add a header, or give the "
            f"order and the units, as in {layout.advice(usual_columns(kind, width))}"
        )
    if header is None or kind is None or kind in found:
        raise InputError(
            f"this is {'a second ' + kind if kind else 'an unknown kind of'} table; keep one of "
            f"each kind, with one of these in its name: {', '.join(KIND_WORDS)}. If it has no "
            f"bearing on the load flow, leave it out with {layout.advice('skip')}"
        )
    found[kind] = _Found(source.place, layout, header, rows, separator)


def _tables(path: Path, given: Sequence[Source], options: TableOptions) -> dict[str, Table]:
    found: dict[str, _Found] = {}
    ignore = sources.name_list("ignore", options.ignore)
    named = zip(given, sources.columns_by_source(given, options.columns), strict=True)
    for source, columns in sorted(named, key=lambda pair: not pair[1]):
        if columns != ["skip"]:
            layout = Layout(columns, ignore, options.decimal, source.name * (len(given) > 1))
            with naming(source.place):
                _sort_out(path, source, layout, found)
    if "line" not in found:
        raise InputError("there is no table of lines, with columns for from, to, r and x")
    tables: dict[str, Table] = {}
    known: set[str] = set()
    for kind in sorted(found, key=list(KIND_WORDS).index):
        place, layout, header, rows, separator = found[kind]
        with naming(place):
            tables[kind] = table = Table("", kind, header, rows, separator, layout, known)
            if kind == "line":
                known = set(map(name_key, table.names("from") + table.names("to")))
        table.place = place and f"{place}, "
    return tables


def _network(path: Path, given: Sequence[Source], options: TableOptions) -> Network:
    settings = Settings(options.base_kv, options.base_mva, options.source, options.frequency_hz)
    with np.errstate(all="ignore"):  # the network names whatever is not finite
        net = Assembly(_tables(path, given, options), settings).network(path.stem)
    foreign = net.bus_ids.dtype.kind == "U" and [n for n in net.bus_ids.tolist() if not n.isascii()]
    if foreign and options.encoding is None:
        files = [file for file in (path, *path.glob("*")) if file.suffix.lower() in sources.TEXT]
        if any(encoding_of(file.read_bytes()) == LEGACY for file in files if file.is_file()):
            warn(f"names such as {foreign[0]!r} are read as {LEGACY}; give encoding= for another")
    return net


def read_tables(path: Path, options: TableOptions) -> Network:
    return _network(path, sources.sources_in(path, options.columns, options.encoding), options)


def read_m(path: Path, options: TableOptions) -> Network:
    """A MATPOWER case, or else the numbers or matrices in the file as tables."""
    text = read_text(path, options.encoding)
    if sources.is_bare_table(text):
        return _network(path, [sources.bare_source("", path.stem, text)], options)
    case, matrices = case_in(text)
    if case is not None:
        for option, value in options._asdict().items():
            if value is not None and option != "encoding":
                raise InputError(f"{option} does not apply to a MATPOWER case; leave it out")
        return network_of_case(case, path.stem)
    if not matrices:
        raise InputError("the file builds no MATPOWER case; it should set mpc.bus and its kin")
    return _network(path, sources.matrix_sources(matrices), options)
