"""Make a network of tables: match the buses, convert the units, and find the source."""

from collections.abc import Mapping

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Booleans, Floats
from fastrlf.errors import InputError
from fastrlf.io.tables import slack
from fastrlf.io.tables.branches import branch_columns
from fastrlf.io.tables.buses import Buses, voltage_levels_kv
from fastrlf.io.tables.loads import bus_loads
from fastrlf.io.tables.options import TableOptions
from fastrlf.io.tables.power_base import PowerBase
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import PHRASE_SEPARATOR, TableKind
from fastrlf.network import Network
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.schema import ZIP_FIELDS

_BUS_POWERS = ("p_load_mw", "q_load_mvar", "g_shunt_mw", "b_shunt_mvar")


def assemble(tables: Mapping[TableKind, Table], options: TableOptions, name: str) -> Network:
    """The network of a table of lines, and of any tables of the other kinds."""
    for option in ("base_kv", "base_mva", "frequency_hz"):
        if getattr(options, option) is not None:
            checks.positive(option, getattr(options, option))
    lines = tables[TableKind.LINE]
    source_table = tables.get(TableKind.SOURCE)

    buses = Buses(tables)
    base = PowerBase(tables.values(), options.base_mva)
    bus_kv = voltage_levels_kv(buses, lines, options.base_kv)
    branches = branch_columns(lines, buses, bus_kv, base, options.frequency_hz)
    is_closed = branches["in_service"]

    is_source_named = options.source is not None or source_table is not None
    types = slack.bus_types(buses, base, is_source_named)
    source_rows = slack.source_rows(buses, types.is_source, source_table, options.source, is_closed)
    loads = bus_loads(tables, buses, base, source_rows, is_closed)

    arguments = {
        **_with_junctions_apart(_bus_columns(buses, bus_kv, loads, base), types.is_junction),
        **branches,
        **slack.source_columns(buses, source_rows, source_table),
        **_generator_columns(tables.get(TableKind.GENERATOR), buses, base),
    }
    return Network(
        name=name,
        base_mva=base.mva,
        unmodelled_limits=_unmodelled_limits(source_table),
        controls=(),
        **arguments,
    )


def _bus_columns(buses: Buses, bus_kv: Floats, loads: Floats, base: PowerBase) -> dict[str, Array]:
    p_load_mw, q_load_mvar = loads
    columns = {
        "bus_ids": buses.ids,
        "bus_name": np.array(buses.labels, str),
        "base_kv": bus_kv,
        "p_load_mw": p_load_mw,
        "q_load_mvar": q_load_mvar,
    }
    table = buses.table
    if table is None:
        return columns
    return columns | {
        "g_shunt_mw": base.powers(table, "g_shunt"),
        "b_shunt_mvar": base.powers(table, "b_shunt"),
        "vm_min_pu": table.values("vm_min", 0.0),
        "vm_max_pu": table.values("vm_max", np.inf),
        **{name: table.values(name, 0.0) for name in ZIP_FIELDS},
    }


def _with_junctions_apart(
    columns: Mapping[str, Array], is_typed_junction: Booleans
) -> dict[str, Array]:
    """Move the junctions to their own columns. One that draws any power stays a bus."""
    powers = [columns[name] for name in _BUS_POWERS if name in columns]
    is_junction = is_typed_junction & ~np.any(powers, axis=0)
    return {
        **{name: values[~is_junction] for name, values in columns.items()},
        "junction_ids": columns["bus_ids"][is_junction],
        "junction_base_kv": columns["base_kv"][is_junction],
    }


def _generator_columns(table: Table | None, buses: Buses, base: PowerBase) -> dict[str, Array]:
    if table is None:
        return {}
    if "p" not in table:
        raise InputError(f"{table.place}the generators have no column for P; add one")
    return {
        "gen_bus": buses.ids[buses.rows_in(table, "bus")],
        "gen_name": np.array(table.texts("name"), str),
        "gen_in_service": table.flags("status", True),
        "gen_p_mw": base.powers(table, "p"),
        "gen_q_mvar": base.powers(table, "q"),
        "gen_vm_pu": table.values("vm", np.nan),
        "gen_p_min_mw": base.powers(table, "p_min", -np.inf),
        "gen_p_max_mw": base.powers(table, "p_max", np.inf),
        "gen_q_min_mvar": base.powers(table, "q_min", -np.inf),
        "gen_q_max_mvar": base.powers(table, "q_max", np.inf),
        "gen_rating_mva": table.values("rating", 0.0),
        "gen_capability_points": np.array(table.texts("gen_capability_points"), str),
        "gen_cost_points": np.array(table.texts("gen_cost_points"), str),
        **{name: _costs(table, name) for name in COST_FIELDS},
    }


def _costs(table: Table, quantity: str) -> Floats:
    """A column of costs. It is NaN if it cannot be read, as a cost must not stop a load flow."""
    try:
        return table.values(quantity, 0.0)
    except InputError:
        return np.full(len(table), np.nan)


def _unmodelled_limits(source_table: Table | None) -> list[str]:
    cells = [] if source_table is None else source_table.texts("unmodelled_limits")
    return [phrase for cell in cells if cell for phrase in cell.split(PHRASE_SEPARATOR)]
