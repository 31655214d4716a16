"""Write a network, or any columns, as CSV files or a workbook."""

import csv
import io
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import Array
from fastrlf.errors import UnsupportedError, optional
from fastrlf.io.tables.cells import escaped
from fastrlf.network import Network
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.fields import FIELDS
from fastrlf.network.internal import places

Columns = Mapping[str, Array]

_ALWAYS = ("p_load_mw", "q_load_mvar", "base_kv", "r_pu", "x_pu", "source_vm_pu", "gen_p_mw")
_SHEET_ROWS = 1_048_576


def _fields(net: Network, table: str, prefix: str = "") -> dict[str, Array]:
    """The columns of a table that differ from their default somewhere."""
    found = {}
    for key, field in FIELDS.items():
        values = getattr(net, key)
        if field.table == table:
            is_default = np.array_equal(values, np.full(len(values), field.default), equal_nan=True)
            if key in _ALWAYS or not is_default:
                found[key.removeprefix(prefix)] = (
                    values.astype(int) if values.dtype == bool else values
                )
    return found


def _tables(net: Network) -> dict[str, Columns]:
    for name in (*places(net).lookup.ids.tolist(), *filter(None, net.branch_ids.tolist())):
        if isinstance(name, str) and not (name and name.isprintable() and name == name.strip()):
            raise UnsupportedError(f"a table cannot hold the name {name!r} as it is; rename it")
    junctions = len(net.junction_ids)
    types = np.repeat(["pq", "junction"], [len(net.bus_ids), junctions])
    buses = {"bus": places(net).lookup.ids, "type": types}
    if has_any(net.bus_name):
        buses["bus_name"] = np.array([" ".join(n.split()) for n in net.bus_name] + [""] * junctions)
    for key, values in _fields(net, "bus").items():
        rest = net.junction_base_kv if key == "base_kv" else np.full(junctions, FIELDS[key].default)
        buses[key] = np.concatenate([values, rest])
    buses["base_mva"] = np.full(len(types), net.base_mva)
    ends = {"line": net.branch_ids, "from_bus": net.from_bus, "to_bus": net.to_bus}
    tables: dict[str, Columns] = {
        "bus": buses,
        "line": ends | _fields(net, "branch"),
        "source": {"bus": net.source_bus} | _fields(net, "source", "source_"),
    }
    if len(net.gen_bus):
        tables["generator"] = {"bus": net.gen_bus} | _fields(net, "generator", "gen_")
        # An empty cell would read as a cost of 0.
        unknown = np.isnan([getattr(net, key) for key in COST_FIELDS]).any(axis=0)
        if has_any(points := np.where(unknown, "unknown", net.gen_cost_points)):
            tables["generator"] = {**tables["generator"], "cost_points": points}
    return tables


def safe_names(names: Array) -> list[str]:
    return [escaped(name) for name in names.tolist()]


def _rows(columns: Columns) -> Iterator[tuple[Any, ...]]:
    """The header and the rows. NaN is an empty cell."""
    lists = [
        safe_names(each)
        if each.dtype.kind == "U"
        else [v if v == v else None for v in each.tolist()]
        for each in columns.values()
    ]
    yield tuple(columns)
    yield from zip(*lists, strict=True)


def write_csv(columns: Columns, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(_rows(columns))


def write_folder(net: Network, path: Path) -> None:
    path.mkdir()
    for name, columns in _tables(net).items():
        write_csv(columns, path / f"{name}.csv")


def write_workbook(net: Network, path: Path) -> None:
    openpyxl, tables = optional("openpyxl", "tables"), _tables(net)
    if max(len(places(net).lookup.ids), len(net.from_bus), len(net.gen_bus)) >= _SHEET_ROWS:
        raise UnsupportedError(f"a sheet holds at most {_SHEET_ROWS:,} rows; write a folder")
    book, packed = openpyxl.Workbook(write_only=True), io.BytesIO()
    try:
        for name, columns in tables.items():
            sheet = book.create_sheet(name)
            for row in _rows(columns):
                sheet.append([str(cell) if cell in (np.inf, -np.inf) else cell for cell in row])
        book.save(packed)
    except Exception as error:
        for sheet in book.worksheets:  # or their streams complain when they are collected
            for stream in (sheet._rows, sheet._writer):  # noqa: SLF001
                with suppress(Exception):
                    stream.close()
        # Sheets pass through temporary files, and lxml has its own error for a full disk.
        if type(error).__name__ == "SerialisationError":
            raise OSError(f"no room for its temporary files ({error})") from None
        raise
    path.write_bytes(packed.getbuffer())
