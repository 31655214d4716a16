"""The result of one solve."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar, overload

import numpy as np

from fastrlf.compiled.types import CONVERGED, Array, Floats, Inputs, Integers
from fastrlf.errors import InputError, optional, warn
from fastrlf.network.internal import AnyNetwork, voltage_ids, voltage_table
from fastrlf.network.limits import (
    LimitKind,
    Violation,
    WorstValues,
    find_violations,
    lost_load_mw,
    unstated_limits,
    worst_first,
)
from fastrlf.options import Options
from fastrlf.result.limits import load_voltages, violation_table, voltage_checks
from fastrlf.result.solution import STATUSES, Group, History, Solution, Status

if TYPE_CHECKING:
    import pandas as pd

Value = TypeVar("Value")
Columns = dict[str, Array]
Call = tuple[Inputs, Options]  # what a solve was given


class Lazy(Generic[Value]):
    """An attribute that the solver works out when it is first read, with the rest of its group."""

    def __init__(self, group: Group) -> None:
        self._group: Group = group

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...
    @overload
    def __get__(self, result: Result, owner: type) -> Value: ...
    def __get__(self, result: Result | None, owner: type) -> Self | Value:
        if result is None:
            return self
        attributes = vars(result)
        for name, value in result._solution.quantities(self._group).items():
            if isinstance(getattr(owner, name, None), Lazy):  # the others are not public
                attributes.setdefault(name, value)
        return attributes[self._name]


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
    """The number of iterations after the start point."""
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
    """For each source, all the reactive power that is generated at its bus."""
    p_gen_mw = Lazy[Floats]("generators")
    """The active power of each generator."""
    q_gen_mvar = Lazy[Floats]("generators")
    """The reactive power of each generator."""
    i_from_ka = Lazy[Floats]("currents")
    """The current at the from end of each branch. NaN where the bus has no `base_kv`."""
    i_to_ka = Lazy[Floats]("currents")
    """The current at the to end of each branch. NaN where the bus has no `base_kv`."""
    loading_percent = Lazy[Floats]("currents")
    """The highest use of any rating at either end. NaN for a branch with no rating."""
    control_state = Lazy[Floats]("controls")
    """For each of the network's controls: its tap position, closed steps or stored MWh."""
    operations = Lazy[Integers]("controls")
    """For each control, how many steps it moved."""
    final_network = Lazy[AnyNetwork]("controls")
    """The network with its controls where this solve left them."""

    # A pickle holds these and the lazy attributes, and nothing of the solver.
    _PICKLED: ClassVar[tuple[str, ...]] = (
        "network",
        "vm_pu",
        "va_degree",
        "converged",
        "status",
        "iterations",
        "history",
        "message",
    )
    _explain: Callable[[], str] | None = None
    _call: Call | None = None
    _cut_off_mw: Floats | None = None  # of an unpickled result, which has no call

    def __init__(
        self,
        network: AnyNetwork,
        solution: Solution,
        explain: Callable[[], str] | None = None,
        call: Call | None = None,
    ) -> None:
        self.network = network
        self.vm_pu = solution.vm_pu
        self.va_degree = solution.va_degree
        self.status = STATUSES[solution.code]
        self.converged = solution.code == CONVERGED
        self.iterations = solution.iterations
        self.history = solution.history
        self._solution = solution
        self._explain = explain
        self._call = call

    @cached_property
    def message(self) -> str:
        """The status in words. After a failure it gives the cause, which takes further solves."""
        if self._explain is not None:
            return self._explain()
        return f"{self.status} after {self.iterations} iterations"

    @cached_property
    def load_vm_pu(self) -> Floats:
        """The voltage across each load's own terminals, per unit of its nominal value there.

        It has an entry for each entry of `p_load_mw`, and is NaN where a node of that is
        unsupplied. Of a load with several legs, it is the voltage that lies furthest from 1 p.u.
        """
        checks = voltage_checks(self.network)
        return load_voltages(self.network, checks, self.vm_pu, self.va_degree)

    @property
    def unsupplied_mw(self) -> float:
        """The load that no source reaches."""
        return float(np.nansum(self._lost_loads_mw())) if self.converged else np.nan

    @property
    def unchecked_limits(self) -> tuple[str, ...]:
        """The kinds of violation that could not be looked for, as the network states no limits.

        After a failed solve, that is all of them.
        """
        return tuple(map(str, unstated_limits(self.network) if self.converged else LimitKind))

    def violations(self) -> pd.DataFrame:
        """The broken limits, the worst of each kind first: `kind`, `element`, `value`, `limit`.

        The kinds are "undervoltage" and "overvoltage" in p.u., "overload" in percent, and
        "unsupplied" in MW. The table's `attrs["unchecked"]` lists the `unchecked_limits`.
        """
        return violation_table(violations_of(self), self.unchecked_limits)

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

    def _phase_vm(self) -> Floats:
        return self.vm_pu.copy()

    def _branch_losses_mw(self) -> Floats:
        return self.p_from_mw + self.p_to_mw

    def _cut_off_shares(self) -> Floats:
        """For each load, how much of it no source reaches, from 0 to 1."""
        return np.isnan(self.vm_pu).astype(float)

    def _lost_loads_mw(self) -> Floats:
        """For each load, the MW that were cut off. NaN if it is supplied or idle."""
        if self._cut_off_mw is not None:
            return self._cut_off_mw
        shares = self._cut_off_shares() * self.converged
        if self._call is not None:
            return lost_load_mw(self._call[0].p * shares)
        if shares.any():
            warn(
                "this result was stored without the loads of its solve, so the network's own "
                "stand in for those that are unsupplied; solve again if they differed"
            )
        return lost_load_mw(self.network.p_load_mw * shares)

    def __getstate__(self) -> dict[str, object]:
        lazy_names = [
            name for name in dir(type(self)) if isinstance(getattr(type(self), name), Lazy)
        ]
        state = {name: getattr(self, name) for name in (*self._PICKLED, *lazy_names)}
        if self._call is not None or self._cut_off_mw is not None:
            state["cut_off_mw"] = self._lost_loads_mw()
        return state

    def __setstate__(self, state: Mapping[str, object]) -> None:
        if "_found" in state:  # format 1 held the solver's work arrays
            state = importlib.import_module("fastrlf.solving.format1").result_state(state)
        attributes = vars(self)
        attributes.update(state)
        attributes["_cut_off_mw"] = attributes.pop("cut_off_mw", None)

    def __repr__(self) -> str:
        text = f"{type(self).__name__}: {self.status}, {self.iterations} iterations"
        if self.converged:
            vm_pu = self._phase_vm()
            text += f", {np.nanmin(vm_pu):.4f} to {np.nanmax(vm_pu):.4f} p.u."
        return f"<{text}>"


def phase_vm(result: Result) -> Floats:
    """The voltage magnitudes, with NaN for neutrals."""
    return result._phase_vm()


def worst_values(result: Result) -> WorstValues:
    """The values of a result that limits apply to."""
    lowest, highest = voltage_checks(result.network).site_range(result.vm_pu, result.va_degree)
    return WorstValues(lowest, highest, result.loading_percent, result._lost_loads_mw())


def curtailed_mw(result: Result) -> float:
    """The available power that inverters did not supply."""
    return float(np.asarray(result._solution.quantities("generators").get("curtailed_mw", 0.0)))


def lost_loads_mw(result: Result) -> Floats:
    """For each load, the MW that were cut off. NaN if it is supplied or idle."""
    return result._lost_loads_mw()


def violations_of(result: Result) -> list[Violation]:
    """`result.violations()` as records, which need no pandas. A failed result has none."""
    return find_violations(result.network, worst_values(result))


def violating_nodes(result: Result, kind: LimitKind) -> list[int]:
    """The buses or nodes at which the voltages that break this limit start, the worst first."""
    checks = voltage_checks(result.network)
    vm_pu = checks.magnitudes(result.vm_pu, result.va_degree)
    if kind is LimitKind.UNDERVOLTAGE:
        excess = checks.vm_min_pu[checks.site] - vm_pu
    else:
        excess = vm_pu - checks.vm_max_pu[checks.site]
    return list(dict.fromkeys(checks.nodes[worst_first(excess), 0].tolist()))


def solution_of(result: Result) -> Solution | None:
    """The solver's side of a result. One that was unpickled has none."""
    return vars(result).get("_solution")


def call_of(result: Result) -> Call:
    """The inputs and the options with which a result was solved."""
    if result._call is None:
        raise InputError("a result that was pickled does not know its loads; solve again")
    return result._call


def as_frame(columns: Columns) -> pd.DataFrame:
    """A DataFrame of these columns, of which the first is the index."""
    index_name = next(iter(columns))
    return optional("pandas", "tables").DataFrame(columns).set_index(index_name)


def voltage_columns(result: Result) -> Columns:
    """The table of the buses' voltages, or of the nodes' in an unbalanced network."""
    return {
        voltage_table(result.network): voltage_ids(result.network),
        "vm_pu": result.vm_pu,
        "va_degree": result.va_degree,
    }


def branch_columns(result: Result) -> Columns:
    """The columns of `Result.branch_table`."""
    return {
        "branch": result.network.branch_ids,
        "from_bus": result.network.from_bus,
        "to_bus": result.network.to_bus,
        "p_from_mw": result.p_from_mw,
        "q_from_mvar": result.q_from_mvar,
        "p_to_mw": result.p_to_mw,
        "q_to_mvar": result.q_to_mvar,
        "i_from_ka": result.i_from_ka,
        "i_to_ka": result.i_to_ka,
        "loss_mw": result._branch_losses_mw(),
        "loading_percent": result.loading_percent,
    }


def generator_columns(result: Result) -> Columns:
    """The columns of `Result.generator_table`. A balanced network's generators go by position."""
    net = result.network
    return {
        "generator": getattr(net, "gen_ids", np.arange(len(net.gen_bus))),
        "bus": net.gen_bus,
        "p_mw": result.p_gen_mw,
        "q_mvar": result.q_gen_mvar,
    }


def control_columns(result: Result) -> Columns:
    """The columns of `Result.control_table`."""
    controls = result.network.controls
    return {
        "control": np.array([control.name for control in controls], str),
        "kind": np.array([type(control).__name__ for control in controls], str),
        "state": result.control_state,
        "operations": result.operations,
    }
