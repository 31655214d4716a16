"""Sort the tables of a file or folder by their kind, and make a network of them."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastrlf.errors import InputError, warn
from fastrlf.io.files import LEGACY, encoding_of, naming, read_text
from fastrlf.io.matpower import case_in, network_of_case
from fastrlf.io.tables import advice, discovery, kinds
from fastrlf.io.tables.assembly import assemble
from fastrlf.io.tables.cells import Cell, Numbers, count_numbers, name_key
from fastrlf.io.tables.cleaning import clean_table
from fastrlf.io.tables.columns import Columns, split_header
from fastrlf.io.tables.discovery import RawTable
from fastrlf.io.tables.options import SKIP, TEXT, Layout, TableOptions, name_list
from fastrlf.io.tables.rows import HEAD_ROWS, Row
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import TableKind
from fastrlf.network import Network


def read_tables(path: Path, options: TableOptions) -> Network:
    """The network of a text file, a folder of them, or a workbook."""
    return _network(path, discovery.tables_in(path, options.columns, options.encoding), options)


def read_m(path: Path, options: TableOptions) -> Network:
    """A MATPOWER case, or else the numbers or matrices in the file as tables."""
    text = read_text(path, options.encoding)
    if discovery.is_bare_table(text):
        return _network(path, [discovery.bare_table("", path.stem, text)], options)
    case, matrices = case_in(text)
    if case is not None:
        for option, value in options._asdict().items():
            if value is not None and option != "encoding":
                raise InputError(f"{option} does not apply to a MATPOWER case; leave it out")
        return network_of_case(case, path.stem)
    if not matrices:
        raise InputError("the file builds no MATPOWER case; it should set mpc.bus and its kin")
    return _network(path, discovery.matrix_tables(matrices), options)


def _network(path: Path, raw_tables: Sequence[RawTable], options: TableOptions) -> Network:
    with np.errstate(all="ignore"):  # the network names whatever is not finite
        tables = _read_all(_open_by_kind(path, raw_tables, options))
        net = assemble(tables, options, path.stem)
    if options.encoding is None:
        _warn_of_guessed_encoding(path, net)
    return net


class _OpenTable(NamedTuple):
    """A table of which only the first rows have been read."""

    raw: RawTable
    layout: Layout
    separator: str
    head: list[Row]  # its first rows, with any titles and header
    header: list[Cell] | None  # None if no row has headers that we know
    rows: Iterator[Row]  # those below the header

    @property
    def any_header(self) -> list[Cell]:
        """The header, or else an unfamiliar one: the last row of words above the first number."""
        if self.header is not None:
            return self.header
        words: list[Cell] = []
        for _, cells in self.head:
            if count_numbers(cells):
                return words
            words = cells
        return self.head[0][1] if self.head else []


def _open(raw: RawTable, layout: Layout) -> _OpenTable:
    separator, rows = raw.split(layout.columns)
    head = list(islice(rows, HEAD_ROWS))
    header, rows = split_header(chain(head, rows), layout)
    return _OpenTable(raw, layout, separator, head, header, rows)


def _open_by_kind(
    path: Path, raw_tables: Sequence[RawTable], options: TableOptions
) -> dict[TableKind, _OpenTable]:
    """The one table of each kind. Those that plainly hold no equipment get a warning."""
    layouts = _layouts(raw_tables, options)
    # A table whose columns the user named has the first claim to its kind.
    pairs = sorted(zip(raw_tables, layouts, strict=True), key=lambda pair: not pair[1].columns)
    tables: dict[TableKind, _OpenTable] = {}
    for raw, layout in pairs:
        if layout.columns == [SKIP]:
            continue
        with naming(raw.place):
            table = _open(raw, layout)
            kind = _kind(table)
            if _is_left_out(table, is_first_of_kind=kind not in tables):
                warn(f"{path}: {raw.place} holds no table of the network and is left out")
            else:
                tables[_usable_kind(table, kind, taken=tables)] = table
    if TableKind.LINE not in tables:
        raise InputError("there is no table of lines, with columns for from, to, r and x")
    return tables


def _layouts(raw_tables: Sequence[RawTable], options: TableOptions) -> list[Layout]:
    ignore = name_list("ignore", options.ignore)
    named_columns = discovery.columns_by_table(raw_tables, options.columns)
    return [
        Layout(columns, ignore, options.decimal, raw.name if len(raw_tables) > 1 else "")
        for raw, columns in zip(raw_tables, named_columns, strict=True)
    ]


def _kind(table: _OpenTable) -> TableKind | None:
    if not table.layout.table_name:
        return TableKind.LINE  # it is the only table
    kind = kinds.kind_of(table.raw.name, table.header or [])
    return TableKind.LOAD if kind is None and table.layout.columns else kind


def _is_left_out(table: _OpenTable, is_first_of_kind: bool) -> bool:
    if table.layout.columns or not table.layout.table_name:
        return False
    return kinds.holds_no_equipment(table.raw.name, table.any_header, table.head, is_first_of_kind)


def _usable_kind(
    table: _OpenTable, kind: TableKind | None, taken: Collection[TableKind]
) -> TableKind:
    """The kind of a table that is not left out. It is an error if the table cannot be read."""
    header = table.any_header
    if kind is None:
        if kinds.is_safe_to_skip(table.raw.name, header):
            raise InputError(
                "this is an unknown kind of table. It has no bearing on a load flow, so leave it "
                f"out with {advice.columns_option(table.layout, SKIP)}"
            )
        raise InputError(
            "this is an unknown kind of table, and it may hold equipment. Say in its name what it "
            f"lists ({', '.join(TableKind)}), or move its rows there: transformers and switches "
            "go with the lines, and shunts with the buses"
        )
    if kind in taken:
        raise InputError(f"this is a second {kind} table; merge the two into one")
    if table.header is None:
        fault = "no header row was found"
        if header:
            fault = f"the headers {header!r:.200} are not understood"
        mend = advice.on_column_order(kind, header, table.head, table.layout)
        raise InputError(f"{fault}, so the column order is unknown; {mend}")
    return kind


def _read_all(open_tables: dict[TableKind, _OpenTable]) -> dict[TableKind, Table]:
    """Read the rest of each table. The lines come first, as they say which names are buses."""
    tables = {}
    line_buses: set[str] = set()
    for kind in TableKind:
        if kind not in open_tables:
            continue
        opened = open_tables[kind]
        place = opened.raw.place
        with naming(place):
            number_reader = Numbers(opened.layout.decimal, opened.separator)
            columns = Columns(kind, opened.any_header, opened.head, opened.layout)
            table = clean_table(columns, opened.rows, number_reader, line_buses)
            if kind is TableKind.LINE:
                line_buses = set(map(name_key, {*table.bus_names("from"), *table.bus_names("to")}))
        table.place = f"{place}, " if place else ""
        tables[kind] = table
    return tables


def _warn_of_guessed_encoding(path: Path, net: Network) -> None:
    """Names beyond ASCII may have come out wrong, if a file's code page was guessed."""
    if net.bus_ids.dtype.kind != "U":
        return
    foreign_name = next((name for name in net.bus_ids.tolist() if not name.isascii()), None)
    if foreign_name is None:
        return
    files = [file for file in (path, *path.glob("*")) if file.suffix.lower() in TEXT]
    if any(encoding_of(file.read_bytes()) == LEGACY for file in files if file.is_file()):
        warn(f"names such as {foreign_name!r} are read as {LEGACY}; give encoding= for another")
