"""One load flow as a JSON document."""

import json
import math

from fastrlf.cli.summary import _violations
from fastrlf.io.tables.writer import Columns
from fastrlf.network.internal import voltage_ids
from fastrlf.result import Result
from fastrlf.result.single import (
    branch_columns,
    control_columns,
    generator_columns,
    voltage_columns,
)
from fastrlf.result.unbalanced import UnbalancedResult, bus_columns, conductor_columns, load_columns


def as_json_text(result: Result) -> str:
    """The totals of a result, and each of its tables as a list of records."""
    net = result.network
    document: dict[str, object] = {
        "network": net.name,
        "status": result.status,
        "iterations": result.iterations,
        "loss_mw": result.loss_mw,
        "violations": {
            key: (net.branch_ids if key == "overload" else voltage_ids(net))[rows].tolist()
            for key, rows in _violations(result).items()
        },
    }
    for name, columns in _tables(result).items():
        document[name] = _records(columns)
    return json.dumps(document, indent=1)


def _tables(result: Result) -> dict[str, Columns]:
    """The tables that a result has, by their names in the document."""
    net = result.network
    tables: dict[str, Columns] = {
        "sources": {
            "bus": net.source_bus,
            "p_mw": result.p_source_mw,
            "q_mvar": result.q_source_mvar,
        },
        "buses": voltage_columns(result),
        "branches": branch_columns(result),
        "generators": generator_columns(result),
    }
    if isinstance(result, UnbalancedResult):
        tables["buses"] = bus_columns(result)
        tables["nodes"] = voltage_columns(result)
        tables["conductors"] = conductor_columns(result)
        tables["loads"] = load_columns(result)
    if net.controls:
        tables["controls"] = control_columns(result)
    if result.history is not None:
        tables["history"] = result.history._asdict()
    return tables


def _records(columns: Columns) -> list[dict[str, object]]:
    """A record for each row of the columns."""
    cells_by_column = [map(_none_for_nan, values.tolist()) for values in columns.values()]
    rows = zip(*cells_by_column, strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _none_for_nan(cell: object) -> object:
    """JSON has no NaN, so it becomes null."""
    return None if isinstance(cell, float) and math.isnan(cell) else cell
