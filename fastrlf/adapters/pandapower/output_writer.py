"""Fill the arrays of pandapower's OutputWriter from batches of steps."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.batches import Batch, Profiles, whole_column
from fastrlf.adapters.pandapower.generator_shares import Solution, generated_at_buses, unit_powers
from fastrlf.adapters.pandapower.results import RESULT_TABLES, ResultTables
from fastrlf.adapters.pandapower.solver_calls import options_of
from fastrlf.compiled.types import CONVERGED, Booleans, Floats, Integers
from fastrlf.io.pandapower.injections import Power
from fastrlf.io.pandapower.tables import HostObject, Net, Tables

_TABLES_WITH_UNITS = ("res_bus", "res_gen", "res_ext_grid", "res_dcline", "res_xward")


class _Variable(NamedTuple):
    """One thing that a writer logs. The fields are the arguments that pandapower keeps for it."""

    table: str  # such as "res_bus", or "load" for an input
    column: str
    net: Net
    index: HostObject  # of the elements that are logged
    function: Callable[[Floats], HostObject] | None  # which reduces the values of a step
    label: str | None

    @property
    def elements(self) -> str:
        """The table of the elements that it is about."""
        return self.table.removeprefix("res_")

    @property
    def is_bus_voltage(self) -> bool:
        return self.table == "res_bus" and self.column in ("vm_pu", "va_degree")

    @property
    def needs_unit_powers(self) -> bool:
        return self.table in _TABLES_WITH_UNITS and self.column.startswith(("p", "q"))


def writer_of(net: Net) -> HostObject:
    return net.output_writer.iat[0, 0]


class BatchLogger:
    """Solves batches, and logs them as the net's writer would log their steps."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._writer = writer_of(tables.net)
        self._variables = [_Variable(*logged.args) for logged in self._writer.output_list]

    def can_log_all(self) -> bool:
        """Whether the writer wants only numbers that a batch has, and saves only at the end."""
        net = self._tables.net
        return self._writer.write_time is None and all(
            variable.elements in RESULT_TABLES
            and variable.column in net[variable.table]
            and net[variable.table][variable.column].dtype.kind in "fiub"
            and np.isin(variable.index, net[variable.elements].index).all()
            for variable in self._variables
        )

    def log(self, batch: Batch, steps: Integers, profiles: Profiles) -> Booleans:
        """Solve and log a batch, and return which of its steps failed.

        `steps` are their positions in the whole series, and `profiles` are those of all steps.
        """
        results, has_failed = self._solve(batch)
        for variable in self._variables:
            if not self._tables[variable.elements].size:
                continue
            if variable.table == variable.elements:
                values = self._inputs(variable, steps, profiles)
            else:
                values = results.column(variable.elements, variable.column)
            self._write(variable, values, steps, has_failed)
        return has_failed

    def _solve(self, batch: Batch) -> tuple[ResultTables, Booleans]:
        """Work out no more than is logged."""
        options = options_of(batch.grid.settings)
        wants_flows = not all(variable.is_bus_voltage for variable in self._variables)
        arguments = {
            "outputs": ["voltages", "flows"] if wants_flows else ["voltages"],
            "tol": options.tol,
            "max_iter": options.max_iter,
        }
        solution = SimpleNamespace(**batch.solve(arguments, warns=False))
        if any(variable.needs_unit_powers for variable in self._variables):
            powers = _unit_powers(batch, solution)
        else:
            powers = Power(*np.zeros((2, len(batch.grid.units))))
        results = ResultTables(batch.grid, solution, cache(batch.rated_power), powers)
        return results, solution.code != CONVERGED

    def _inputs(self, variable: _Variable, steps: Integers, profiles: Profiles) -> Floats:
        """A column of an element table, as the controllers would leave it in each step."""
        stored = self._tables.with_all_columns(variable.table).number(variable.column)
        profile = profiles.get((variable.table, variable.column))
        return stored if profile is None else whole_column(stored, *profile.at(steps))

    def _write(
        self, variable: _Variable, values: Floats, steps: Integers, has_failed: Booleans
    ) -> None:
        ids = self._tables[variable.elements].ids
        values = np.broadcast_to(values, (len(steps), len(ids)))
        if not np.array_equal(variable.index, ids):
            values = values[:, host.pandas.Index(ids).get_indexer(variable.index)]
        target = self._writer.np_results[variable.label or f"{variable.table}.{variable.column}"]
        if variable.function is None:
            target[steps] = values
        else:
            for row in np.flatnonzero(~has_failed):
                target[steps[row]] = variable.function(values[row])
        target[steps[has_failed]] = np.nan


def _unit_powers(batch: Batch, solution: Solution) -> Power:
    all_steps = slice(0, batch.step_count)
    loads = Power._make(load.rows(all_steps) for load in batch.loads())
    at_buses = generated_at_buses(batch.grid, batch.network, solution, loads)
    units = batch.grid.units
    return unit_powers(units, batch.stated_unit_mw(), at_buses, holds_voltage=units.is_on)
