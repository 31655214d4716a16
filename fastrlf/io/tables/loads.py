"""The load of each bus, which the table of buses, of lines or of loads may give."""

from collections.abc import Mapping

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.errors import InputError, warn
from fastrlf.io.tables.buses import Buses
from fastrlf.io.tables.power_base import PowerBase
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import TableKind
from fastrlf.io.walk import UNREACHED, walk_from


def demand(table: Table, base: PowerBase) -> Floats:
    """MW and Mvar as (2, rows), from P and Q or from a lagging power factor with P or S."""
    stated = {quantity for quantity in ("p", "q", "s", "pf") if quantity in table}
    p_mw = base.powers(table, "p")
    if not stated or {"p", "q"} <= stated:
        return np.array([p_mw, base.powers(table, "q")])
    if "pf" not in stated or "q" in stated or stated == {"pf"}:
        raise InputError(
            f"{table.place}the {table.kind} table has only {' and '.join(sorted(stated))}; "
            "give both P and Q, or a power factor with P or S"
        )

    power_factor = table.values("pf", np.nan)
    p_or_s = p_mw if "p" in stated else table.values("s", 0.0)
    power_factor[p_or_s == 0] = 1.0  # a row without load needs none
    table.require((power_factor > 0) & (power_factor <= 1), "pf", "must be in (0, 1]")
    if "p" not in stated:
        p_mw = p_or_s * power_factor
    return np.array([p_mw, p_mw * np.tan(np.arccos(power_factor))])


def bus_loads(
    tables: Mapping[TableKind, Table],
    buses: Buses,
    base: PowerBase,
    source_rows: Integers,
    is_closed: Booleans,
) -> Floats:
    """MW and Mvar as (2, buses). Each bus may get its load from one table only."""
    loads_by_kind = {}
    if buses.table is not None:
        loads_by_kind[TableKind.BUS] = demand(buses.table, base)

    lines = tables[TableKind.LINE]
    of_lines = demand(lines, base)
    if of_lines.any():
        is_loaded = (of_lines != 0).any(axis=0)
        _check_directions(lines, buses, is_loaded, source_rows, is_closed)
    loads_by_kind[TableKind.LINE] = _summed_by_bus(of_lines, buses.end, len(buses))

    if TableKind.LOAD in tables:
        loads_by_kind[TableKind.LOAD] = _of_load_table(tables[TableKind.LOAD], buses, base)

    loads = np.array(list(loads_by_kind.values()))  # (tables, 2, buses)
    has_load = (loads != 0).any(axis=1)
    if (has_load.sum(axis=0) > 1).any():
        bus = has_load.sum(axis=0).argmax()
        kinds = [kind for kind, row in zip(loads_by_kind, has_load, strict=True) if row[bus]]
        raise InputError(
            f"the {' and '.join(kinds)} tables load the same bus, {buses.ids[bus]}; state its "
            "whole load in one of them"
        )
    return loads.sum(axis=0)


def _of_load_table(table: Table, buses: Buses, base: PowerBase) -> Floats:
    bus_rows = buses.rows_in(table, "bus")
    if len(table) and not any(quantity in table for quantity in ("p", "q", "s", "pf")):
        raise InputError(
            f"{table.place}the load table has no powers; give them in columns such as p_kw and "
            "q_kvar"
        )
    return _summed_by_bus(demand(table, base) * table.flags("status", True), bus_rows, len(buses))


def _summed_by_bus(powers: Floats, bus_rows: Integers, bus_count: int) -> Floats:
    return np.array([np.bincount(bus_rows, part, bus_count) for part in powers], float)


def _check_directions(
    lines: Table, buses: Buses, is_loaded: Booleans, source_rows: Integers, is_closed: Booleans
) -> None:
    """A line's load sits at its `to` bus, so a line that is written backwards misplaces it."""
    walk = walk_from(source_rows, buses.start[is_closed], buses.end[is_closed], len(buses))
    depth = np.array(walk.depth)
    is_reached = depth[buses.end] != UNREACHED
    is_backwards = is_loaded & is_reached & (depth[buses.end] < depth[buses.start])
    loads_at_bus = np.bincount(buses.end[is_loaded], minlength=len(buses))
    shares_bus = is_loaded & (loads_at_bus[buses.end] > 1)

    if shares_bus.any():
        is_to_blame = shares_bus & is_backwards
        if is_to_blame.any():
            row = int(is_to_blame.argmax())
            mend = _swap_advice(lines, buses, row)
        else:
            row = int(shares_bus.argmax())
            mend = "state its whole load on one of them"
        first, second = np.flatnonzero(shares_bus & (buses.end == buses.end[row]))[:2]
        raise InputError(
            f"{lines.place}bus {buses.ids[buses.end[row]]} gets its load from two lines, in rows "
            f"{lines.row_number(first)} and {lines.row_number(second)}; {mend}"
        )
    if is_backwards.any():
        mend = _swap_advice(lines, buses, int(is_backwards.argmax()))
        warn(f"the load of a line is put at its 'to' bus, but {mend}")


def _swap_advice(lines: Table, buses: Buses, row: int) -> str:
    start = buses.ids[buses.start[row]]
    end = buses.ids[buses.end[row]]
    return (
        f"row {lines.row_number(row)} runs from {start} to {end}, towards the source; swap its "
        f"ends if its load is at {start}"
    )
