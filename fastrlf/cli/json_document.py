"""One load flow as a JSON document."""

import json
import math

from fastrlf.cli.violations import by_kind
from fastrlf.io.tables.writer import Columns
from fastrlf.network.internal import ids_of, voltage_ids
from fastrlf.network.limits import LimitKind, Violation
from fastrlf.result import Result
from fastrlf.result.single import (
    branch_columns,
    control_columns,
    generator_columns,
    violating_nodes,
    violations_of,
    voltage_columns,
)
from fastrlf.result.unbalanced import UnbalancedResult, bus_columns, conductor_columns, load_columns


def as_json_text(result: Result) -> str:
    """The totals of a result, and each of its tables as a list of records."""
    net = result.network
    violations = violations_of(result)
    document: dict[str, object] = {
        "network": net.name,
        "status": result.status,
        "iterations": result.iterations,
        "loss_mw": result.loss_mw,
        "unsupplied_mw": result.unsupplied_mw,
        "violations": _violating_ids(result, violations),
        "violation_details": [
            {key: getattr(entry, key) for key in ("kind", "element", "value", "limit")}
            for entry in violations
        ],
        "unchecked_limits": result.unchecked_limits,
    }
    for name, columns in _tables(result).items():
        document[name] = _records(columns)
    return json.dumps(document, indent=1)


def _violating_ids(result: Result, violations: list[Violation]) -> dict[str, list[int | str]]:
    """For each kind, the ids of the buses, nodes or branches. A customer counts by its nodes.

    "unsupplied" has the ids of the loads, and is there only if some are.
    """
    net = result.network
    ids: dict[str, list[int | str]] = {}
    for kind, of_kind in by_kind(violations).items():
        if kind in (LimitKind.UNDERVOLTAGE, LimitKind.OVERVOLTAGE):
            ids[kind] = voltage_ids(net)[violating_nodes(result, kind)].tolist()
        elif of_kind or kind is LimitKind.OVERLOAD:
            ids[kind] = [ids_of(net, entry.table)[entry.row].item() for entry in of_kind]
    return ids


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
