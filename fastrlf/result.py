"""The result of one solve."""

from __future__ import annotations

from collections.abc import Callable
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastrlf.errors import optional
from fastrlf.generators import generator_power
from fastrlf.kernels import layout
from fastrlf.kernels.layout import POINT, Floats, Outputs
from fastrlf.network import Network
from fastrlf.units import mva_per_ka

if TYPE_CHECKING:
    import pandas as pd

    from fastrlf.plans import Reduction


class Status(StrEnum):
    """How a solve ended."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"  # no step lowers the cost, as when the load is beyond the limit
    LOW_VOLTAGE = "low-voltage solution"  # solves the equations, but is no operating point


STATUSES = tuple(Status)  # in the order of the kernels' codes


class History(NamedTuple):
    """One entry for the start point, and one for each iteration."""

    cost: Floats
    gradient_norm: Floats
    step_length: Floats  # NaN at the start point
    voltage_change: Floats  # the largest change of a magnitude; NaN at the start point


class Result:
    """An operating point, in the order and units of the network.

    Voltages are NaN at unsupplied buses, and every quantity is NaN if the solve failed. Flows
    point into the branch at both ends, and are worked out when first read.
    """

    history: History | None = None
    _explain: Callable[[], str] | None = None

    def __init__(
        self,
        network: Network,
        work: Floats,
        point: int,
        code: int,
        iterations: int,
        vm_pu: Floats,
        va_degree: Floats,
        reduction: Reduction | None = None,
    ) -> None:
        self.network = network
        self.vm_pu = vm_pu
        self.va_degree = va_degree
        self.iterations = iterations
        self.converged = code == layout.CONVERGED
        self._code = code
        self._found = work, point, reduction

    @property
    def status(self) -> Status:
        return STATUSES[self._code]

    @cached_property
    def message(self) -> str:
        """The status in words. After a failure it gives the cause, which takes further solves."""
        if self._explain is not None:
            return self._explain()
        return f"{self.status} after {self.iterations} iterations"

    @cached_property
    def _state(self) -> tuple[Floats, int]:
        """A work array of the whole forest, and the offset of the last iterate in it."""
        work, point, reduction = self._found
        if reduction is None:
            return work, point
        return reduction.expand(self.network._tree.plan, work, point), 0

    def _node_field(self, field: int) -> Floats:
        """A field of the last iterate for each node, and NaN for the spare one."""
        work, point = self._state
        end = point + POINT * len(self.network._tree.nodes)
        return np.append(work[point + field : end : POINT], np.nan)

    @cached_property
    def _flows(self) -> Outputs:
        from fastrlf.kernels.outputs import flows_of_one

        net, tree = self.network, self.network._tree
        p_from, q_from, p_to, q_to = np.empty((4, len(net.from_bus)))
        supply = np.empty(2 * tree.roots + len(tree.borders.records))
        none = np.empty(0)
        out = Outputs(
            none, none, p_from, q_from, p_to, q_to, supply, np.empty(layout.SUMMARY), none
        )
        branches = tree.branches(net)
        flows_of_one(tree.plan, tree.extras, branches, *self._state, self.converged, out)
        return out

    @property
    def p_from_mw(self) -> Floats:
        return self._flows.p_from

    @property
    def q_from_mvar(self) -> Floats:
        return self._flows.q_from

    @property
    def p_to_mw(self) -> Floats:
        return self._flows.p_to

    @property
    def q_to_mvar(self) -> Floats:
        return self._flows.q_to

    @property
    def loss_mw(self) -> float:
        """The active power lost in all branches."""
        return float(self._flows.summary[layout.LOSS])

    @property
    def p_source_mw(self) -> Floats:
        """For each source, all that is generated at its bus."""
        return self._flows.supply[: 2 * len(self.network.source_bus) : 2]

    @property
    def q_source_mvar(self) -> Floats:
        return self._flows.supply[1 : 2 * len(self.network.source_bus) : 2]

    @cached_property
    def _generators(self) -> tuple[Floats, Floats]:
        return generator_power(self.network, self._flows.supply)

    @property
    def p_gen_mw(self) -> Floats:
        return self._generators[0]

    @property
    def q_gen_mvar(self) -> Floats:
        return self._generators[1]

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        """Current in kA and loading in percent, with a row for each end of the branches."""
        from fastrlf.kernels.outputs import squared_loading

        net, tree = self.network, self.network._tree
        records = tree.branches(net)
        v = self._node_field(layout.V)[tree.node_of[[net._from, net._to]]]
        v[:, records["node"] < 0] = 1.0
        p, q = np.array([[self.p_from_mw, self.p_to_mw], [self.q_from_mvar, self.q_to_mvar]])
        per_current = np.array([records["per_current_from"], records["per_current_to"]])
        uses = squared_loading(p, q, v, records["per_power"], per_current)
        rated = records["per_power"] + per_current.sum(axis=0) > 0
        loading = np.where(rated, 100 / tree.base_mva * np.sqrt(np.maximum(*uses)), np.nan)
        base = np.array(mva_per_ka(net))
        return np.hypot(p, q) / np.sqrt(np.abs(v)) / np.where(base > 0, base, np.nan), loading

    @property
    def i_from_ka(self) -> Floats:
        """NaN where the bus has no base_kv."""
        return self._ends[0][0]

    @property
    def i_to_ka(self) -> Floats:
        return self._ends[0][1]

    @property
    def loading_percent(self) -> Floats:
        """The highest use of any rating at either end. NaN for a branch with no rating."""
        return self._ends[1].max(axis=0)

    def _columns(self, table: str) -> dict[str, Any]:
        """A table's columns by name. The first is its index."""
        net = self.network
        if table == "bus":
            return {"bus": net.bus_ids, "vm_pu": self.vm_pu, "va_degree": self.va_degree}
        if table == "generator":
            ids = {"generator": np.arange(len(net.gen_bus)), "bus": net.gen_bus}
            return ids | {"p_mw": self.p_gen_mw, "q_mvar": self.q_gen_mvar}
        ids = {"branch": net.branch_ids, "from_bus": net.from_bus, "to_bus": net.to_bus}
        flows = {key: getattr(self, key) for key in (*FLOWS, "i_from_ka", "i_to_ka")}
        loss = self.p_from_mw + self.p_to_mw
        return ids | flows | {"loss_mw": loss, "loading_percent": self.loading_percent}

    def _table(self, table: str) -> pd.DataFrame:
        return optional("pandas", "tables").DataFrame(self._columns(table)).set_index(table)

    def bus_table(self) -> pd.DataFrame:
        """Voltages, by bus id."""
        return self._table("bus")

    def branch_table(self) -> pd.DataFrame:
        """Flows, currents, losses and loading, by branch id."""
        return self._table("branch")

    def generator_table(self) -> pd.DataFrame:
        """The power of each generator."""
        return self._table("generator")

    def __repr__(self) -> str:
        text = f"<Result: {self.status}, {self.iterations} iterations"
        if self.converged:
            text += f", {np.nanmin(self.vm_pu):.4f} to {np.nanmax(self.vm_pu):.4f} p.u."
        return text + ">"


FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
