"""The result of one solve."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from fastrlf import moved
from fastrlf.compiled.types import CONVERGED, Array, Floats, Inputs
from fastrlf.errors import InputError, optional
from fastrlf.network.internal import AnyNetwork, voltage_ids, voltage_table
from fastrlf.result.solution import FLOWS, STATUSES, History, Solution, Status

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
Columns = dict[str, Array]


class Lazy(Generic[T]):
    """An attribute that the solver works out when it is first read, with the rest of its group."""

    def __init__(self, group: str) -> None:
        self._group = group

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type) -> T:
        if result is None:
            return self  # type: ignore[return-value]
        vars(result).update(result._solution.quantities(self._group))
        return vars(result)[self._name]


class Result:
    """An operating point, in the order and units of the network.

    Voltages are NaN at unsupplied buses, and every quantity is NaN if the solve failed. Flows
    point into the branch at both ends, and are worked out when first read.
    """

    __module__ = "fastrlf.result"  # the name in pickles

    network: AnyNetwork
    """The network that was solved."""
    vm_pu: Floats
    """The voltage magnitude of each bus."""
    va_degree: Floats
    """The voltage angle of each bus, between -180 and 180."""
    converged: bool
    """Whether the operating point was found."""
    status: Status
    """How the solve ended."""
    iterations: int
    """How many were made after the start point."""
    history: History | None = None
    """With `history=True`, the course of the iteration."""
    p_from_mw = Lazy[Floats]("flows")
    """The active power into each branch at its from end."""
    q_from_mvar = Lazy[Floats]("flows")
    """The reactive power into each branch at its from end."""
    p_to_mw = Lazy[Floats]("flows")
    """The active power into each branch at its to end."""
    q_to_mvar = Lazy[Floats]("flows")
    """The reactive power into each branch at its to end."""
    loss_mw = Lazy[float]("flows")
    """The active power lost in all branches."""
    p_source_mw = Lazy[Floats]("flows")
    """For each source, all the active power that is generated at its bus."""
    q_source_mvar = Lazy[Floats]("flows")
    """Likewise the reactive power."""
    p_gen_mw = Lazy[Floats]("generators")
    """The active power of each generator."""
    q_gen_mvar = Lazy[Floats]("generators")
    """The reactive power of each generator."""
    i_from_ka = Lazy[Floats]("currents")
    """The current at the from end of each branch. NaN where the bus has no `base_kv`."""
    i_to_ka = Lazy[Floats]("currents")
    """Likewise at the to end."""
    loading_percent = Lazy[Floats]("currents")
    """The highest use of any rating at either end. NaN for a branch with no rating."""
    control_state = Lazy[Floats]("controls")
    """For each of the network's controls: its tap position, closed steps or stored MWh."""
    operations = Lazy[Array]("controls")
    """For each control, how many steps it moved."""
    final_network = Lazy[AnyNetwork]("controls")
    """The network with its controls where this solve left them."""

    _explain: Callable[[], str] | None = None
    _call: tuple[Inputs, Any] | None = None  # the inputs and options of its solve

    def __init__(
        self,
        network: AnyNetwork,
        solution: Solution,
        explain: Callable[[], str] | None = None,
        call: tuple[Inputs, Any] | None = None,
    ) -> None:
        self.network, self._solution = network, solution
        self.vm_pu, self.va_degree = solution.vm_pu, solution.va_degree
        self.status, self.converged = STATUSES[solution.code], solution.code == CONVERGED
        self.iterations = solution.iterations
        self.history = solution.history
        self._explain, self._call = explain, call

    @cached_property
    def message(self) -> str:
        """The status in words. After a failure it gives the cause, which takes further solves."""
        if self._explain is not None:
            return self._explain()
        return f"{self.status} after {self.iterations} iterations"

    def __getstate__(self) -> dict[str, Any]:
        kinds = type(self).__mro__
        lazy = [key for kind in kinds for key, each in vars(kind).items() if isinstance(each, Lazy)]
        plain = ["network", "vm_pu", "va_degree", "converged", "status", "iterations", "history"]
        return {key: getattr(self, key) for key in [*plain, "message", *lazy]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_found" in state:
            state = moved.load("fastrlf.solving.format1:result_state")(state)
        vars(self).update(state)

    def bus_table(self) -> pd.DataFrame:
        """Voltages, by bus id."""
        return as_frame(voltage_columns(self))

    def branch_table(self) -> pd.DataFrame:
        """Flows, currents, losses and loading, by branch id."""
        return as_frame(branch_columns(self))

    def generator_table(self) -> pd.DataFrame:
        """The power of each generator."""
        return as_frame(generator_columns(self))

    def control_table(self) -> pd.DataFrame:
        """The state and the operations of each control, by its name."""
        return as_frame(control_columns(self))

    def __repr__(self) -> str:
        text = f"<{type(self).__name__}: {self.status}, {self.iterations} iterations"
        if self.converged:
            text += f", {np.nanmin(phase_vm(self)):.4f} to {np.nanmax(phase_vm(self)):.4f} p.u."
        return text + ">"


def phase_vm(result: Result) -> Floats:
    """The voltage magnitudes, with NaN for neutrals."""
    return np.where(getattr(result, "is_phase", True), result.vm_pu, np.nan)


def solution_of(result: Result) -> Solution | None:
    """A result that was unpickled has none."""
    return vars(result).get("_solution")


def call_of(result: Result) -> tuple[Inputs, Any]:
    if result._call is None:
        raise InputError("a result that was pickled does not know its loads; solve again")
    return result._call


def as_frame(columns: Columns) -> pd.DataFrame:
    """The first column becomes the index."""
    return optional("pandas", "tables").DataFrame(columns).set_index(next(iter(columns)))


def voltage_columns(result: Result) -> Columns:
    return {
        voltage_table(result.network): voltage_ids(result.network),
        "vm_pu": result.vm_pu,
        "va_degree": result.va_degree,
    }


def branch_columns(result: Result) -> Columns:
    net, loss = result.network, getattr(result, "branch_loss_mw", result.p_from_mw + result.p_to_mw)
    ids = {"branch": net.branch_ids, "from_bus": net.from_bus, "to_bus": net.to_bus}
    flows = {key: getattr(result, key) for key in (*FLOWS, "i_from_ka", "i_to_ka")}
    return ids | flows | {"loss_mw": loss, "loading_percent": result.loading_percent}


def generator_columns(result: Result) -> Columns:
    buses = result.network.gen_bus
    powers = {"p_mw": result.p_gen_mw, "q_mvar": result.q_gen_mvar}
    return {
        "generator": getattr(result.network, "gen_ids", np.arange(len(buses))),
        "bus": buses,
    } | powers


def control_columns(result: Result) -> Columns:
    controls = result.network.controls
    return {
        "control": np.array([each.name for each in controls], str),
        "kind": np.array([type(each).__name__ for each in controls], str),
        "state": result.control_state,
        "operations": result.operations,
    }
