"""The units that hold a voltage: external grids, generators, ends of DC lines, extended wards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.io.pandapower.capability import reactive_limits
from fastrlf.io.pandapower.injections import active_power
from fastrlf.io.pandapower.tables import Table
from fastrlf.io.pandapower.wiring import Wiring

DC_ENDS = ("to", "from")  # the two units of a DC line, in pandapower's order
_SAME_SET_POINT = 1e-8  # per unit or degrees; set points that differ by less are one


@dataclass(eq=False)
class Units:
    """Columns with a value for each unit. The external grids come first.

    Units whose buses are joined by closed switches all stand at one of those buses.
    """

    tables: dict[str, Table]  # those that have any
    rows: dict[str, slice]  # the units of each table
    node: Integers
    is_on: Booleans
    is_slack: Booleans
    slack_weight: Floats
    p_mw: Floats
    vm_pu: Floats
    va_degree: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats

    def __len__(self) -> int:
        return len(self.node)

    def rows_of(self, name: str) -> slice:
        """The units of a table, which may have none."""
        return self.rows.get(name, slice(0, 0))

    def labels(self) -> list[str]:
        """The name of each unit, such as "gen 3" or "dcline 0 to"."""
        labels = []
        for name, table in self.tables.items():
            if name == "dcline":
                labels += [f"{label} {end}" for label in table.labels() for end in DC_ENDS]
            else:
                labels += table.labels()
        return labels

    @cached_property
    def sources(self) -> Integers:
        """The first running slack of each bus that has one, in the order of the buses."""
        slacks = np.flatnonzero(self.is_on & self.is_slack)
        if len(slacks) == 1:
            return slacks
        _, firsts = np.unique(self.node[slacks], return_index=True)
        return slacks[firsts]

    @cached_property
    def is_at_source(self) -> Booleans:
        """Which units stand at the bus of a source."""
        return (self.node[:, None] == self.node[self.sources]).any(axis=1)


def units_of(wiring: Wiring) -> Units:
    """Read the units of a net, and check that those at one bus agree on its voltage."""
    tables = {name: wiring.tables[name] for name in _READERS if wiring.tables[name].size}
    rows = {}
    count = 0
    for name, table in tables.items():
        size = table.size * (len(DC_ENDS) if name == "dcline" else 1)
        rows[name] = slice(count, count + size)
        count += size
    units = Units(
        tables,
        rows,
        node=np.zeros(count, np.int64),
        is_on=np.zeros(count, bool),
        is_slack=np.zeros(count, bool),
        slack_weight=np.zeros(count),
        p_mw=np.zeros(count),
        vm_pu=np.zeros(count),
        va_degree=np.zeros(count),
        q_min_mvar=np.full(count, -np.inf),
        q_max_mvar=np.full(count, np.inf),
    )
    for name, table in tables.items():
        _READERS[name](wiring, table, units, rows[name])
    if not (units.is_on & units.is_slack).any():
        raise InputError(
            "the net has no source in service; add an ext_grid, or a gen with slack=True"
        )
    _gather_at_joined_buses(units, wiring.leader)
    return units


def _read_voltage_holders(wiring: Wiring, table: Table, units: Units, rows: slice) -> None:
    """Fill the columns that external grids, generators and extended wards have in common."""
    units.node[rows] = wiring.nodes(table.name)
    units.is_on[rows] = wiring.is_on(table.name)
    units.vm_pu[rows] = table.required("vm_pu", units.is_on[rows], positive=True)
    units.slack_weight[rows] = table.number("slack_weight", table.name == "ext_grid")


def _read_external_grids(wiring: Wiring, table: Table, units: Units, rows: slice) -> None:
    _read_voltage_holders(wiring, table, units, rows)
    units.is_slack[rows] = True
    units.va_degree[rows] = table.required("va_degree", units.is_on[rows]) * wiring.has_angles
    # pandapower's load flow shares a bus's Q by range, and gives a grid none.
    units.q_min_mvar[rows] = 0
    units.q_max_mvar[rows] = 0


def _read_generators(wiring: Wiring, table: Table, units: Units, rows: slice) -> None:
    _read_voltage_holders(wiring, table, units, rows)
    settings = wiring.tables.settings
    is_on = units.is_on[rows]
    units.is_slack[rows] = table.flag("slack")
    units.p_mw[rows] = active_power(wiring.tables, table, is_on) * table.required("scaling", is_on)
    low, high = reactive_limits(wiring.tables, table, follow_curves=settings.enforce_q_lims)
    units.q_min_mvar[rows] = low - settings.delta_q
    units.q_max_mvar[rows] = high + settings.delta_q


def _read_dc_lines(wiring: Wiring, table: Table, units: Units, rows: slice) -> None:
    in_service = table.state("in_service")
    stated_mw = table.required("p_mw", in_service)
    sent_mw = np.abs(stated_mw)
    efficiency = 1 - table.required("loss_percent", in_service) / 100
    received_mw = sent_mw * efficiency - table.required("loss_mw", in_service)
    receives = {"to": stated_mw > 0, "from": stated_mw <= 0}
    for offset, end in enumerate(DC_ENDS):
        ends = slice(rows.start + offset, rows.stop, len(DC_ENDS))
        nodes = wiring.nodes("dcline", f"{end}_bus")
        units.node[ends] = nodes
        units.is_on[ends] = in_service & wiring.bus_is_on[nodes]
        units.p_mw[ends] = np.where(receives[end], received_mw, -sent_mw)
        units.vm_pu[ends] = table.number(f"vm_{end}_pu")
        units.q_min_mvar[ends] = table.number(f"min_q_{end}_mvar", -np.inf)
        units.q_max_mvar[ends] = table.number(f"max_q_{end}_mvar", np.inf)


def _read_extended_wards(wiring: Wiring, table: Table, units: Units, rows: slice) -> None:
    _read_voltage_holders(wiring, table, units, rows)
    units.node[rows] = wiring.inner_nodes["xward"]


_READERS = {
    "ext_grid": _read_external_grids,
    "gen": _read_generators,
    "dcline": _read_dc_lines,
    "xward": _read_extended_wards,
}


def _gather_at_joined_buses(units: Units, leader: Integers) -> None:
    """Move each running unit to the bus of the first one that closed switches join it to."""
    first_units: dict[int, int] = {}
    grid_count = units.rows_of("ext_grid").stop
    for unit in np.flatnonzero(units.is_on).tolist():
        first = first_units.setdefault(int(leader[units.node[unit]]), unit)
        gap = abs(units.vm_pu[unit] - units.vm_pu[first])
        if unit < grid_count:
            gap = max(gap, abs(units.va_degree[unit] - units.va_degree[first]))
        if gap > _SAME_SET_POINT:
            labels = units.labels()
            raise InputError(
                f"{labels[first]} and {labels[unit]} hold one bus at different voltages; make "
                "them equal"
            )
        units.node[unit] = units.node[first]
        units.va_degree[unit] = units.va_degree[first]
