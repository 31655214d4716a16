"""Make the host's output arrays, and fill them from solved batches."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastrlf.adapters.power_grid_model.appliances import AppliancePowers
from fastrlf.adapters.power_grid_model.host import HostObject, name_of, pgm
from fastrlf.adapters.power_grid_model.solving import SolvedBatch
from fastrlf.compiled.memory import result_array
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.io.grid_model import output_kernels
from fastrlf.io.grid_model.components import Dataset, DatasetError, HostError
from fastrlf.io.grid_model.fields import COMPONENTS, DEMAND_SIGNS, TAP_REGULATOR, THREE_WINDING
from fastrlf.io.grid_model.output_kernels import NOT_WANTED, TERMINAL, TINY, Targets
from fastrlf.network.field_roles import Role
from fastrlf.network.matrices import ROOT_3

Columns = Mapping[str, Array]  # of one component's output, each with a row for each scenario

_STATES = {"id", "energized"}
_VOLTAGES = {"u", "u_pu", "u_angle"}


def empty_outputs(
    dataset: Dataset, wanted: HostObject, symmetric: bool, scenario_count: int
) -> dict[str, HostObject]:
    """By component, an array of records or a dict of columns, as `output_component_types` asks."""
    if wanted is None or isinstance(wanted, pgm.ComponentAttributeFilterOptions):
        wanted = dict.fromkeys([name for name in dataset if dataset[name].size], wanted)
    elif isinstance(wanted, str):
        raise DatasetError("output_component_types must be a list or a dict", HostError.DATASET)
    elif not isinstance(wanted, Mapping):
        wanted = dict.fromkeys(wanted)

    meta_data = pgm.power_grid_meta_data["sym_output" if symmetric else "asym_output"]
    outputs: dict[str, HostObject] = {}
    for key, attributes in wanted.items():
        name = name_of(key)
        record = meta_data[name].dtype
        shape = scenario_count, dataset[name].size
        if not dataset[name].size or COMPONENTS[name].role is not Role.MODELLED:
            continue
        if attributes is None:
            outputs[name] = result_array(shape, record)
            continue
        if isinstance(attributes, pgm.ComponentAttributeFilterOptions):
            attributes = record.names
        outputs[name] = {
            attribute: result_array(shape, record[attribute])
            for attribute in map(name_of, attributes)
        }
    return outputs


def needs_flows(outputs: Mapping[str, Columns], symmetric: bool) -> bool:
    """Whether the solver must give the branches' flows, or the voltages alone will do."""
    from_voltages = {*DEMAND_SIGNS, "shunt", TAP_REGULATOR}
    if not symmetric:
        from_voltages |= {"node", "source"}
    return any(
        columns.keys() - _STATES - _VOLTAGES
        for name, columns in outputs.items()
        if name not in from_voltages
    )


class _TerminalTotals(NamedTuple):
    """(scenarios, terminals), over the phases."""

    apparent_va: Floats
    highest_amperes: Floats


def _with_phase_axis(target: Array) -> Array:
    return target if target.ndim == 3 else target[..., None]


class OutputWriter:
    """Writes the outputs of one solved batch."""

    def __init__(self, batch: SolvedBatch) -> None:
        self._batch = batch
        self._grid = batch.grid
        self._appliances = AppliancePowers(batch)

    def write(self, name: str, out: Columns) -> None:
        """Fill the wanted columns of one component."""
        is_appliance = name in self._grid.nodes_of
        if "id" in out:
            out["id"][:] = self._grid.dataset[name].ids
        if "energized" in out:
            is_on = self._batch.column((name, "status")) != 0 if is_appliance else True
            out["energized"][:] = self._batch.grid_network.energized(name) & is_on
        if out.keys() <= _STATES:
            return
        if name == "node":
            self._write_nodes(out)
        elif is_appliance:
            self._write_appliances(name, out)
        else:
            self._write_branches(name, out)

    def _write_scaled(self, values: Floats, scales: Floats | float, target: Array) -> None:
        table = values.reshape(self._batch.scenario_count, -1)
        output_kernels.write_scaled(
            table, np.full(target.shape[1], scales), _with_phase_axis(target)
        )

    def _write_nodes(self, out: Columns) -> None:
        batch = self._batch
        if "u_pu" in out:
            self._write_scaled(batch.vm_pu, 1.0, out["u_pu"])
        if "u" in out:  # line to line if symmetric, and else to earth
            volts = 1e3 * self._grid.kv[: self._grid.node_count]
            self._write_scaled(batch.vm_pu, volts if batch.symmetric else volts / ROOT_3, out["u"])
        if "u_angle" in out:
            self._write_scaled(batch.va_degree, np.pi / 180, out["u_angle"])
        for part in out.keys() & {"p", "q"}:
            self._write_scaled(self._appliances.injections(part), 1.0, out[part])

    def _write_appliances(self, name: str, out: Columns) -> None:
        batch = self._batch
        nodes = self._grid.nodes_of[name]
        p, q = (part.reshape(batch.scenario_count, -1) for part in self._appliances.of(name))
        terminals = self._terminals(nodes, batch.phase_count * np.arange(len(nodes)), 1.0)
        self._write_terminals(p, q, terminals, out)
        if "pf" in out:
            self._write_scaled(p / (np.sqrt(p * p + q * q) + TINY), 1.0, out["pf"])

    def _write_branches(self, name: str, out: Columns) -> None:
        component = self._grid.dataset[name]
        branches = np.arange(self._grid.branch_count)[self._grid.branch_rows[name]]
        if name == THREE_WINDING:
            arms = branches.reshape(3, -1)
            sides = {"1": (arms[0], 0), "2": (arms[1], 0), "3": (arms[2], 0)}
        else:
            sides = {"from": (branches, 0), "to": (branches, 1)}

        highest_loading = np.zeros(1)
        for side, (side_branches, end) in sides.items():
            totals = self._write_side(side_branches, end, side, out)
            if name in ("line", "asym_line"):
                loading = totals.highest_amperes / component.get("i_n")
            else:
                rating = f"sn_{side}" if name == THREE_WINDING else "sn"
                loading = totals.apparent_va / component.get(rating, np.inf)
            highest_loading = np.maximum(highest_loading, loading)
            if f"loading_{side}" in out:
                out[f"loading_{side}"][:] = loading
        if "loading" in out:
            out["loading"][:] = highest_loading

    def _write_side(self, branches: Integers, end: int, side: str, out: Columns) -> _TerminalTotals:
        flows = self._batch.terminal_flows(branches, end)
        nodes = self._grid.ends[end, branches]
        terminals = self._terminals(nodes, flows.columns, np.where(flows.is_on, 1e6, 0.0))
        wanted = {part: out[f"{part}_{side}"] for part in "pqsi" if f"{part}_{side}" in out}
        return self._write_terminals(flows.p_mw, flows.q_mvar, terminals, wanted)

    def _terminals(self, nodes: Integers, columns: Integers, to_watts: Floats | float) -> Array:
        volts = 1e3 * self._grid.kv[nodes]
        terminals = np.zeros(len(nodes), TERMINAL)
        terminals["to_watts"] = to_watts
        terminals["va_per_ampere"] = volts * ROOT_3 if self._batch.symmetric else volts / ROOT_3
        terminals["power_column"] = columns
        terminals["voltage_column"] = self._batch.phase_count * nodes
        return terminals

    def _write_terminals(
        self, p: Floats, q: Floats, terminals: Array, out: Columns
    ) -> _TerminalTotals:
        """Fill those of the columns p, q, s and i that are wanted."""
        batch = self._batch
        total_s, highest_i = np.empty((2, batch.scenario_count, len(terminals), 1))
        wanted = {part: _with_phase_axis(out.get(part, NOT_WANTED)) for part in "pqsi"}
        targets = Targets(**wanted, total_s=total_s, highest_i=highest_i)
        vm = batch.vm_pu.reshape(batch.scenario_count, -1)
        output_kernels.write_terminals(p, q, vm, terminals, batch.phase_count, targets)
        return _TerminalTotals(total_s[..., 0], highest_i[..., 0])
