"""Which buses are the sources: those that the user names, that the tables mark, or the root."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Integers
from fastrlf.errors import InputError, listing, warn
from fastrlf.io.tables.buses import NO_BUS, Buses
from fastrlf.io.tables.headers import squash
from fastrlf.io.tables.loads import demand
from fastrlf.io.tables.power_base import PowerBase
from fastrlf.io.tables.table import Table

_SLACK_CODE = "3"  # MATPOWER's
_LOAD_CODE = "1"
_OTHER_CODE = "0"  # it is not MATPOWER's, and so neither are the codes beside it
_SOURCE_TYPES = ("source", "slack", "swing", "ref", "reference", "substation", "sl", _SLACK_CODE)
_JUNCTION_TYPE = "junction"
_OTHER_TYPES = ("", "pq", "load", "b", "n", "m", "bus", "node", _LOAD_CODE, _JUNCTION_TYPE)


class BusTypes(NamedTuple):
    """What the type column says of each bus."""

    is_source: Booleans
    is_junction: Booleans


def bus_types(buses: Buses, base: PowerBase, is_source_named: bool) -> BusTypes:
    """Read the type column. Codes of doubtful meaning pass only if the source is named apart."""
    unmarked = BusTypes(np.zeros(len(buses), bool), np.zeros(len(buses), bool))
    table = buses.table
    if table is None or "type" not in table:
        return unmarked
    types = np.array([squash(text) for text in table.texts("type")])

    are_codes = np.isin(types, (_SLACK_CODE, _LOAD_CODE, _OTHER_CODE)).all()
    if are_codes and not _are_matpowers_codes(types, _is_loaded_or_fed(table, buses, base)):
        if is_source_named:
            return unmarked
        raise InputError(
            f"{table.place}the codes in the type column are not MATPOWER's (3 for the slack, "
            "1 for a load); write source and pq there, or name the slack with source= (--source)"
        )
    complaint = "must be source, pq or junction; a table of generators makes PV buses"
    table.require(np.isin(types, _SOURCE_TYPES + _OTHER_TYPES), "type", complaint)
    return BusTypes(np.isin(types, _SOURCE_TYPES), types == _JUNCTION_TYPE)


def _is_loaded_or_fed(table: Table, buses: Buses, base: PowerBase) -> Booleans:
    """Which buses have a load, or a line that ends at them. A slack mostly has neither."""
    is_loaded_or_fed: Booleans = (demand(table, base) != 0).any(axis=0)
    is_loaded_or_fed[buses.end] = True
    return is_loaded_or_fed


def _are_matpowers_codes(codes: Array, is_loaded_or_fed: Booleans) -> bool:
    """In MATPOWER 3 is the slack and 1 a load. Many textbooks have 1 for the slack."""
    is_slack = codes == _SLACK_CODE
    if (codes == _OTHER_CODE).any() or 2 * is_slack.sum() > len(codes):
        return False
    looks_swapped = (
        is_slack.any()
        and is_loaded_or_fed[is_slack].all()
        and (~is_slack).sum() == 1
        and not is_loaded_or_fed[~is_slack].any()
    )
    return not looks_swapped


def source_rows(
    buses: Buses,
    is_typed_source: Booleans,
    source_table: Table | None,
    named_source: str | int | None,
    is_closed: Booleans,
) -> Integers:
    """The rows of the source buses. One that the user names takes the place of all marked ones."""
    is_marked = is_typed_source
    if buses.table is not None:
        is_marked = is_marked | buses.table.flags("source", False)
    rows = np.flatnonzero(is_marked)
    if source_table is not None:
        listed_rows = buses.rows_in(source_table, "bus")
        rows = np.concatenate([listed_rows, np.setdiff1d(rows, listed_rows)])

    if named_source is not None:
        row = buses.row_of(str(named_source))
        if row == NO_BUS:
            raise InputError(f"the source {named_source!r} is none of the buses; correct it")
        return np.array([row])
    return rows if len(rows) else _only_root(buses, is_closed)


def _only_root(buses: Buses, is_closed: Booleans) -> Integers:
    """The one bus that lines leave and none enters."""
    roots = np.setdiff1d(buses.start[is_closed], buses.end[is_closed])
    if len(roots) != 1:
        reason = "a line enters every bus"
        if len(roots):
            reason = f"no line enters the buses {listing(buses.ids[roots], len(roots))}"
        raise InputError(f"no source is marked, and {reason}; name it with source= (--source)")
    warn(f"no source is marked; taking bus {buses.ids[roots[0]]}, which no line enters")
    return roots


def source_columns(buses: Buses, rows: Integers, source_table: Table | None) -> dict[str, Array]:
    """The arguments of `Network` for the sources. Their own table overrules that of the buses."""
    vm_pu = np.ones(len(buses))
    va_degree = np.zeros(len(buses))
    is_fixed = np.zeros(len(buses), bool)
    if buses.table is not None:
        vm_pu = buses.table.values("vm", 1.0)
        va_degree = buses.table.values("va", 0.0)
    if source_table is not None:
        listed_rows = buses.rows_in(source_table, "bus")
        is_fixed[listed_rows] = source_table.flags("fixed", False)
        if "vm" in source_table:
            vm_pu[listed_rows] = source_table.values("vm", 1.0)
        if "va" in source_table:
            va_degree[listed_rows] = source_table.values("va", 0.0)
    return {
        "source_bus": buses.ids[rows],
        "source_vm_pu": vm_pu[rows],
        "source_va_degree": va_degree[rows],
        "source_vm_fixed": is_fixed[rows],
    }
