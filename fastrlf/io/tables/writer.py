"""Write a network, or any columns, as CSV files or a workbook."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import UnsupportedError, optional
from fastrlf.io.files import on_one_line
from fastrlf.io.tables.cells import escaped
from fastrlf.io.tables.vocabulary import PHRASE_SEPARATOR, TableKind
from fastrlf.io.tables.workbooks import Sheet
from fastrlf.network import Network
from fastrlf.network.columns import is_default
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.internal import places
from fastrlf.network.schema import BALANCED, Kind

Columns = Mapping[str, Array]  # by their headers
_Value = str | float | None  # None is an empty cell

_ALWAYS_WRITTEN = "p_load_mw q_load_mvar base_kv r_pu x_pu source_vm_pu gen_p_mw".split()
_MOST_SHEET_ROWS = 1_048_576


def write_folder(net: Network, path: Path) -> None:
    """Make a folder with a CSV file for each table of the network."""
    path.mkdir()
    for kind, columns in _tables(net).items():
        write_csv(columns, path / f"{kind}.csv")


def write_csv(columns: Columns, path: Path) -> None:
    """Write columns of equal length. NaN becomes an empty cell."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(_rows(columns))


def write_workbook(net: Network, path: Path) -> None:
    """Write a sheet for each table of the network."""
    openpyxl = optional("openpyxl", "tables")
    tables = _tables(net)
    if max(len(places(net).lookup.ids), len(net.from_bus), len(net.gen_bus)) >= _MOST_SHEET_ROWS:
        raise UnsupportedError(f"a sheet holds at most {_MOST_SHEET_ROWS:,} rows; write a folder")
    book = openpyxl.Workbook(write_only=True)
    content = io.BytesIO()
    try:
        for kind, columns in tables.items():
            sheet = book.create_sheet(str(kind))
            for row in _rows(columns):
                # A workbook has no infinite number.
                sheet.append([str(cell) if cell in (np.inf, -np.inf) else cell for cell in row])
        book.save(content)
    except Exception as error:
        for sheet in book.worksheets:
            _abandon(sheet)
        # Sheets pass through temporary files, and lxml has its own error for a full disk.
        if type(error).__name__ == "SerialisationError":
            raise OSError(f"no room for its temporary files ({error})") from None
        raise
    path.write_bytes(content.getbuffer())


def _abandon(sheet: Sheet) -> None:
    """Close the streams of a half-written sheet, or they complain when they are collected."""
    for stream in (sheet._rows, sheet._writer):  # noqa: SLF001
        with suppress(Exception):
            stream.close()


def _rows(columns: Columns) -> Iterator[Sequence[_Value]]:
    """The header, and then the rows."""
    yield tuple(columns)
    yield from zip(*map(_cells, columns.values()), strict=True)


def _cells(values: Array) -> list[_Value]:
    if values.dtype.kind == "U":
        return [escaped(text) for text in values.tolist()]
    return [
        None if isinstance(value, float) and math.isnan(value) else value
        for value in values.tolist()
    ]


def _tables(net: Network) -> dict[TableKind, Columns]:
    _require_plain_ids(net)
    ends = {"line": net.branch_ids, "from_bus": net.from_bus, "to_bus": net.to_bus}
    tables = {
        TableKind.BUS: _bus_table(net),
        TableKind.LINE: ends | _stated_columns(net, "branch"),
        TableKind.SOURCE: _source_table(net),
    }
    if len(net.gen_bus):
        tables[TableKind.GENERATOR] = _generator_table(net)
    return tables


def _require_plain_ids(net: Network) -> None:
    """Reading strips a cell, so it must make no difference. A branch needs no name."""
    for name in (*places(net).lookup.ids.tolist(), *filter(None, net.branch_ids.tolist())):
        if isinstance(name, str) and not (name and name.isprintable() and name == name.strip()):
            raise UnsupportedError(f"a table cannot hold the name {name!r} as it is; rename it")


def _stated_columns(net: Network, table: str, prefix: str = "") -> dict[str, Array]:
    """A table's columns, less its ids and those that have only their default."""
    columns = {}
    for name in BALANCED.columns_of(table):
        column = BALANCED.columns[name]
        values = getattr(net, name)
        if column.default is None or (name not in _ALWAYS_WRITTEN and is_default(column, values)):
            continue
        if column.kind is Kind.FLAG:
            values = values.astype(int)
        elif column.kind is Kind.TEXT:
            values = np.array([on_one_line(text) for text in values.tolist()])
        columns[name.removeprefix(prefix)] = values
    return columns


def _bus_table(net: Network) -> Columns:
    """The buses, and then the junctions, which have the default in all columns but base_kv."""
    junction_count = len(net.junction_ids)
    columns = {
        "bus": places(net).lookup.ids,
        "type": np.repeat(["pq", "junction"], [len(net.bus_ids), junction_count]),
    }
    for name, of_buses in _stated_columns(net, "bus").items():
        of_junctions = np.full(junction_count, BALANCED.columns[name].default)
        if name == "base_kv":
            of_junctions = net.junction_base_kv
        columns[name] = np.concatenate([of_buses, of_junctions])
    columns["base_mva"] = np.full(len(columns["bus"]), net.base_mva)
    return columns


def _source_table(net: Network) -> Columns:
    """The sources. The first row also has the limits that the network knows of but cannot hold."""
    columns = {"bus": net.source_bus} | _stated_columns(net, "source", "source_")
    if net.unmodelled_limits:
        phrases = PHRASE_SEPARATOR.join(map(on_one_line, net.unmodelled_limits))
        columns["unmodelled_limits"] = np.array([phrases] + [""] * (len(net.source_bus) - 1))
    return columns


def _generator_table(net: Network) -> Columns:
    columns = {"bus": net.gen_bus} | _stated_columns(net, "generator", "gen_")
    # NaN is an empty cell, which would read as a cost of 0. Unreadable points keep it unknown.
    has_unknown_cost = np.isnan([getattr(net, name) for name in COST_FIELDS]).any(axis=0)
    if has_unknown_cost.any():
        columns["cost_points"] = np.where(has_unknown_cost, "unknown", net.gen_cost_points)
    return columns
