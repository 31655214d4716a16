"""The tables that `timeseries` writes. Each function gives the rows for one chunk of steps."""

from collections.abc import Callable, Sequence

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.io.profiles.writers import Labels
from fastrlf.network import Inverter
from fastrlf.network.internal import id_lookup, voltage_ids, voltage_table
from fastrlf.result.batch import BatchResult
from fastrlf.result.solution import FLOWS

Table = dict[str, Array | Labels]


def summary_table(times: Array, result: BatchResult) -> Table:
    """A row for each step: its extremes, its totals and the states of the controls."""
    table: Table = {
        "time": times,
        "status": result.status,
        "iterations": result.iterations,
        "vm_min_pu": result.vm_min_pu,
        "vm_min_bus": _bus_labels(result, result.vm_min_bus),
        "vm_max_pu": result.vm_max_pu,
        "vm_max_bus": _bus_labels(result, result.vm_max_bus),
        "loss_mw": result.loss_mw,
        "p_source_mw": result.p_source_mw.sum(axis=1),
        "q_source_mvar": result.q_source_mvar.sum(axis=1),
        "max_loading_percent": result.max_loading_percent,
    }
    controls = result.network.controls
    if controls:
        table["curtailed_mw"] = result.curtailed_mw
    for control, states in zip(controls, result.control_state.T, strict=True):
        if not isinstance(control, Inverter):  # an inverter has no state
            table[f"state {control.name}"] = np.ascontiguousarray(states)
    # These come last, as programs may read the others by position.
    table["max_loading_branch"] = _branch_labels(result)
    table["unsupplied_mw"] = result.unsupplied_mw
    return table


def _bus_labels(result: BatchResult, bus_of_step: Array) -> Labels:
    """A bus or node id for each step, with an empty cell where the step failed."""
    net = result.network
    ids = voltage_ids(net)
    rows = id_lookup(net, voltage_table(net), ids).find(bus_of_step)
    return Labels(ids, np.where(result.converged, rows, -1))


def _branch_labels(result: BatchResult) -> Labels:
    """The id of the most loaded branch in each step, with an empty cell where there is none."""
    ids, positions = np.unique(result.max_loading_branch, return_inverse=True)
    return Labels(ids, np.where(result.max_loading_percent > 0, positions, -1))


def voltages_table(times: Array, result: BatchResult) -> Table:
    """A row for each step and bus, or each step and node."""
    net = result.network
    ids = voltage_ids(net)
    step, bus = _long_layout(len(times), len(ids))
    return {
        "time": Labels(times, step),
        voltage_table(net): Labels(ids, bus),
        **_flattened(result, ("vm_pu", "va_degree")),
    }


def flows_table(times: Array, result: BatchResult) -> Table:
    """A row for each step and branch. Branches that are only numbered get their two buses too."""
    net = result.network
    step, branch = _long_layout(len(times), len(net.branch_ids))
    table: Table = {
        "time": Labels(times, step),
        "branch": Labels(net.branch_ids, branch),
        **_flattened(result, FLOWS),
    }
    if np.issubdtype(net.branch_ids.dtype, np.number):
        table["from_bus"] = Labels(net.from_bus, branch)
        table["to_bus"] = Labels(net.to_bus, branch)
    return table


def _long_layout(step_count: int, element_count: int) -> tuple[Array, Array]:
    """The step and the element of each row. A column for each element would bloat Parquet."""
    steps = np.repeat(np.arange(step_count), element_count)
    elements = np.tile(np.arange(element_count), step_count)
    return steps, elements


def _flattened(result: BatchResult, names: Sequence[str]) -> Table:
    return {name: getattr(result, name).ravel() for name in names}


# By the group of `solve_series`'s outputs that each needs.
TABLES: dict[str, Callable[[Array, BatchResult], Table]] = {
    "summary": summary_table,
    "voltages": voltages_table,
    "flows": flows_table,
}
