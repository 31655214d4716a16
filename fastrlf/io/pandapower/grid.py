"""All that a net's load flow depends on. The networks of both kinds are made from this."""

import numpy as np

from fastrlf.compiled.types import Integers
from fastrlf.io.pandapower.injections import SIGNS, Power, rated_power, shunts_of
from fastrlf.io.pandapower.tables import Tables
from fastrlf.io.pandapower.units import Units, units_of
from fastrlf.io.pandapower.unmodelled import report_unmodelled
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.io.pandapower.zip_loads import zip_shares_of


class Grid:
    """A net's elements, read and checked.

    Attributes:
        wiring: The nodes and branches.
        units: What holds a voltage.
        generator_units: The unit for which each generator of a balanced network stands.
        shunts: The constant impedances, by table.
        powers: The rated power of the other elements, by table.
        bus_loads: What those draw in all at each bus.
        zip_shares: How each element of the table of loads follows the voltage, if any does.
    """

    def __init__(self, tables: Tables, generator_units: Integers | None = None) -> None:
        """By default the units that run become generators."""
        report_unmodelled(tables)
        self.tables = tables
        self.settings = tables.settings
        name = tables.net.get("name")
        self.name = name if isinstance(name, str) else ""
        self.wiring = Wiring(tables)
        self.units = units_of(self.wiring)
        if generator_units is None:
            generator_units = _running_with_sources_first(self.units)
        self.generator_units = generator_units
        self.zip_shares = zip_shares_of(tables)
        self.shunts = shunts_of(self.wiring)
        self.powers = {
            name: rated_power(tables, name, self.wiring.is_on(name))
            for name in SIGNS
            if tables[name].size
        }
        self.bus_loads = self._sum_at_buses()

    def _sum_at_buses(self) -> Power:
        bus_count = self.wiring.bus_count
        p_mw = np.zeros(bus_count)
        q_mvar = np.zeros(bus_count)
        for name, power in self.powers.items():
            nodes = self.wiring.nodes(name)
            p_mw += SIGNS[name] * np.bincount(nodes, power.p_mw, bus_count)
            q_mvar += SIGNS[name] * np.bincount(nodes, power.q_mvar, bus_count)
        return Power(p_mw, q_mvar)


def _running_with_sources_first(units: Units) -> Integers:
    """A network's first generator at a source takes the balance, so that must be the slack."""
    running = np.flatnonzero(units.is_on)
    for source in units.sources.tolist():
        places = np.flatnonzero(units.node[running] == units.node[source])
        if running[places[0]] != source:
            running[places] = [source, *(unit for unit in running[places] if unit != source)]
    return running
