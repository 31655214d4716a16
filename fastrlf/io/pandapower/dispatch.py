"""What an optimal power flow may move in a net, within which limits, and at what cost.

A network's generator without a range keeps its power. So a unit that is not controllable gets
none, and a controllable one that states no limits gets a range that is too wide to bind.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Floats
from fastrlf.io.pandapower.capability import Curve, curves_of, reactive_limits
from fastrlf.io.pandapower.costs import Costs
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import SIGNS
from fastrlf.io.pandapower.tables import Table

NO_LIMIT = 1e9  # MW or Mvar; pandapower puts this in place of a limit that is missing
_FLEXIBLE_TABLES = ("sgen", "load", "storage")

GeneratorColumns = dict[str, Array]


class Range(NamedTuple):
    """The least and the most of one power that each element may generate."""

    low: Floats
    high: Floats

    def with_far_limits(self, is_controllable: Booleans | bool) -> "Range":
        """The same, with a far limit for each controllable element that has none."""
        lacks_limits = np.isinf(self.low) & np.isinf(self.high)
        return Range(np.where(lacks_limits & is_controllable, -NO_LIMIT, self.low), self.high)


def _stated_range(table: Table, power: str) -> Range:
    """`power` is "p_mw" or "q_mvar". The limits of what a load draws are turned round."""
    low = table.number(f"min_{power}", -np.inf)
    high = table.number(f"max_{power}", np.inf)
    is_consumer = SIGNS.get(table.name, -1) > 0
    return Range(-high, -low) if is_consumer else Range(low, high)


def _range_columns(p: Range, q: Range) -> GeneratorColumns:
    return {
        "gen_p_min_mw": p.low,
        "gen_p_max_mw": p.high,
        "gen_q_min_mvar": q.low,
        "gen_q_max_mvar": q.high,
    }


class Dispatch:
    """The ranges, curves and costs of a net's elements, as columns of generators.

    `unmodelled_limits` has a phrase for all that those cannot hold, once they have been asked for.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._costs = Costs(grid.tables)
        self.unmodelled_limits = list(self._costs.faults)

    def unit_columns(self, name: str) -> GeneratorColumns:
        """The columns for the units of one table: ext_grid, gen, dcline or xward."""
        table = self._grid.tables[name]
        units = self._grid.units
        rows = units.rows[name]
        if name == "ext_grid":
            return self._external_grid_columns(table)
        if name == "gen":
            return self._generator_columns(table)
        if name == "dcline":
            self._report("the dispatch of {}", table, table.state("in_service"))
        return {"gen_q_min_mvar": units.q_min_mvar[rows], "gen_q_max_mvar": units.q_max_mvar[rows]}

    def _external_grid_columns(self, table: Table) -> GeneratorColumns:
        is_second_at_its_bus = ~np.isin(np.arange(table.size), self._grid.units.sources)
        p = _stated_range(table, "p_mw").with_far_limits(is_second_at_its_bus)
        return _range_columns(p, _stated_range(table, "q_mvar")) | self._costs.columns(table)

    def _generator_columns(self, table: Table) -> GeneratorColumns:
        """The limits of Q serve load flows too, so they are a curve's at the present P."""
        tables = self._grid.tables
        low, high = reactive_limits(tables, table, follow_curves=True)
        q = Range(low - tables.settings.delta_q, high + tables.settings.delta_q)
        curves = self._curves(table, self._grid.wiring.is_on("gen"))
        return {
            **_range_columns(self._generator_range(table), q),
            **self._costs.columns(table),
            "gen_capability_points": _curve_texts(curves, table.size),
        }

    def _generator_range(self, table: Table) -> Range:
        units = self._grid.units
        rows = units.rows["gen"]
        is_controllable = table.flag("controllable", True)
        is_slack = units.is_slack[rows]
        is_source = np.isin(np.arange(rows.start, rows.stop), units.sources)
        # Generators are controllable by default, so only a table with limits is meant for dispatch.
        has_limits = "min_p_mw" in table and "max_p_mw" in table
        stated = _stated_range(table, "p_mw").with_far_limits((is_slack | has_limits) & ~is_source)
        # Without a range, a slack would take the balance.
        fixed_low = np.where(is_slack, units.p_mw[rows], -np.inf)
        fixed_high = np.where(is_slack, units.p_mw[rows], np.inf)
        return Range(
            np.where(is_controllable, stated.low, fixed_low),
            np.where(is_controllable, stated.high, fixed_high),
        )

    def flexible_elements(self) -> dict[str, Booleans]:
        """The sgens, loads and storage that become generators, by the tables that have any."""
        flexible = {}
        for name in _FLEXIBLE_TABLES:
            table = self._grid.tables[name]
            is_flexible = table.flag("controllable") & self._grid.wiring.is_on(name)
            if name == "load" and self._grid.zip_shares is not None:
                follows_voltage = np.any(self._grid.zip_shares, axis=0)
                phrase = "the dispatch of {}, whose power depends on the voltage"
                self._report(phrase, table, is_flexible & follows_voltage)
                is_flexible &= ~follows_voltage
            if is_flexible.any():
                flexible[name] = is_flexible
        return flexible

    def flexible_columns(self, name: str, is_flexible: Booleans) -> GeneratorColumns:
        """The columns for all elements of such a table. Only those of the flexible ones count."""
        table = self._grid.tables[name]
        p = _stated_range(table, "p_mw").with_far_limits(True)
        q = _stated_range(table, "q_mvar").with_far_limits(True)
        curves = self._curves(table, is_flexible) if name == "sgen" else {}
        if curves:
            q = _widened_to_curves(q, curves)
        return {
            **_range_columns(p, q),
            **self._costs.columns(table),
            "gen_capability_points": _curve_texts(curves, table.size),
        }

    def _curves(self, table: Table, is_dispatched: Booleans) -> dict[int, Curve]:
        """The curves of the dispatched elements by their rows. Any that will not do is reported."""
        curves, faults = curves_of(self._grid.tables, table)
        styles = table.text("curve_style")
        for row, curve in curves.items():
            if curve.has_jump or (styles[row] == "constantYValue" and not curve.is_level):
                faults[row] = "has steps"
        self.unmodelled_limits += [
            f"the capability curve of {table.label(row)}, which {fault}"
            for row, fault in faults.items()
            if is_dispatched[row]
        ]
        return {row: curve for row, curve in curves.items() if row not in faults}

    def _report(self, phrase: str, table: Table, is_meant: Booleans) -> None:
        if is_meant.any():
            self.unmodelled_limits.append(phrase.format(table.listing(is_meant)))


def _curve_texts(curves: dict[int, Curve], count: int) -> Array:
    return np.array([curves[row].text() if row in curves else "" for row in range(count)], object)


def _widened_to_curves(q: Range, curves: dict[int, Curve]) -> Range:
    """A curve takes the place of the stated limits, so these become its extremes."""
    low = q.low.copy()
    high = q.high.copy()
    for row, curve in curves.items():
        low[row] = curve.q_min_mvar.min()
        high[row] = curve.q_max_mvar.max()
    return Range(low, high)


def voltage_limits(grid: Grid) -> Range:
    """The limits of each bus in per unit, tightened by those of its running generators."""
    buses = grid.tables["bus"]
    low = buses.number("min_vm_pu", 0).copy()
    high = buses.number("max_vm_pu", np.inf).copy()
    generators = grid.tables["gen"]
    if generators.size:
        is_on = grid.wiring.is_on("gen")
        nodes = grid.wiring.nodes("gen")[is_on]
        np.maximum.at(low, nodes, generators.number("min_vm_pu", 0)[is_on])
        np.minimum.at(high, nodes, generators.number("max_vm_pu", np.inf)[is_on])
    return Range(low, high)


def keeps_voltage(grid: Grid) -> Booleans:
    """For each source, whether a grid or a generator at its bus is not controllable."""
    units = grid.units
    is_fixed = np.zeros(len(units), bool)
    is_fixed[units.rows_of("ext_grid")] = ~grid.tables["ext_grid"].flag("controllable")
    is_fixed[units.rows_of("gen")] = ~grid.tables["gen"].flag("controllable", True)
    return np.isin(units.node[units.sources], units.node[is_fixed & units.is_on])
