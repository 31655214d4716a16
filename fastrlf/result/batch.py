"""The result of a batch."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fastrlf.compiled.types import CONVERGED, Floats, Integers
from fastrlf.errors import ConvergenceError, InputError, listing, optional
from fastrlf.labels import Index
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, load_table, voltage_ids
from fastrlf.network.limits import (
    MARGIN,
    LimitKind,
    WorstValues,
    find_violations,
    unstated_limits,
)
from fastrlf.network.voltage_checks import site_limits
from fastrlf.result.limits import load_voltages, violation_table, voltage_checks
from fastrlf.result.single import Result, lost_loads_mw
from fastrlf.result.solution import FLOWS, STATUSES
from fastrlf.result.summary import (
    LIMIT_USE,
    LOST_LOADS,
    OVER_SCENARIOS,
    SITE_MAX,
    SITE_MIN,
    summary_of,
)

if TYPE_CHECKING:
    import pandas as pd

# A NumPy array, a pandas object or a Dask array, as the inputs were.
Values: TypeAlias = Any
# The arrays by the names of a BatchResult's attributes, with "code" for the status. A series also
# has its "final_network" here.
BatchArrays: TypeAlias = dict[str, Values]

OUTPUTS = ("voltages", "flows", "summary", "conductors")
_STATUS_NAMES = np.array([str(status) for status in STATUSES])
_SUPPLY = ("loss_mw", "p_source_mw", "q_source_mvar")
# The attributes of a single result that a batch has too, by their group.
_OF_SINGLE_RESULTS = {
    "voltages": ("vm_pu", "va_degree", "load_vm_pu"),
    "flows": (*FLOWS, *_SUPPLY, "p_gen_mw", "q_gen_mvar", "p_load_mw", "q_load_mvar"),
    "summary": (*_SUPPLY, "unsupplied_mw"),
    "conductors": ("p_mw", "q_mvar", "i_ka", "i_degree"),
}


class NotComputedError(InputError, AttributeError):
    """A result was read that the call did not ask for."""


class _Output:
    """An array of the batch, which needs a `group` among its outputs.

    `columns` names the ids along its last axis, if that is not the one of the scenarios.
    """

    def __init__(self, group: str, columns: str = "") -> None:
        self._group = group
        self._columns = columns

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: BatchResult | None, owner: type) -> Values:
        if result is None:
            return self
        return result._labelled(self._name, result._array(self._name, self._group), self._columns)


class BatchResult:
    """Results with a leading scenario axis. A failed scenario has NaN.

    They are arrays for array inputs, pandas objects with the input's index for DataFrames, and
    lazy arrays for Dask arrays. In an unbalanced network, nodes take the place of the buses, and
    the summary covers its phases. Each needs its group in the `outputs` of `solve_batch`.
    """

    network: AnyNetwork
    """The network that was solved."""
    iterations = _Output("")
    """How many each scenario took."""
    vm_pu = _Output("voltages", "bus_ids")
    """The voltage magnitude of each bus."""
    va_degree = _Output("voltages", "bus_ids")
    """The voltage angle of each bus."""
    p_from_mw = _Output("flows", "branch_ids")
    """The active power into each branch at its from end."""
    q_from_mvar = _Output("flows", "branch_ids")
    """The reactive power into each branch at its from end."""
    p_to_mw = _Output("flows", "branch_ids")
    """The active power into each branch at its to end."""
    q_to_mvar = _Output("flows", "branch_ids")
    """The reactive power into each branch at its to end."""
    p_gen_mw = _Output("flows", "gen_ids")
    """The active power of each generator."""
    q_gen_mvar = _Output("flows", "gen_ids")
    """The reactive power of each generator."""
    loss_mw = _Output("summary")
    """The active power lost in all branches. It comes with the flows too."""
    p_source_mw = _Output("summary", "source_bus")
    """The active power of each source. It comes with the flows too."""
    q_source_mvar = _Output("summary", "source_bus")
    """The reactive power of each source. It comes with the flows too."""
    vm_min_pu = _Output("summary")
    """The lowest voltage."""
    vm_max_pu = _Output("summary")
    """The highest voltage."""
    vm_min_bus = _Output("summary")
    """The id of the bus with the lowest voltage."""
    vm_max_bus = _Output("summary")
    """The id of the bus with the highest voltage."""
    max_loading_percent = _Output("summary")
    """The highest loading of any branch."""
    max_loading_branch = _Output("summary")
    """The id of that branch; "" or -1 if no rated branch carries anything."""
    undervoltage_pu = _Output("summary")
    """The furthest that a bus or a customer lies below its limit, or 0. See `unchecked_limits`."""
    overvoltage_pu = _Output("summary")
    """The furthest that one lies above its limit, or 0."""
    unsupplied_mw = _Output("summary")
    """The load that no source reaches. The other figures leave those customers out."""
    bus_vm_min_pu = _Output("summary", "bus_ids")
    """The lowest voltage of each bus, over the scenarios that converged."""
    bus_vm_max_pu = _Output("summary", "bus_ids")
    """Likewise the highest."""
    branch_max_loading_percent = _Output("summary", "branch_ids")
    """Likewise the highest loading of each branch."""
    curtailed_mw = _Output("summary")
    """The available power that inverters did not supply."""
    control_state = _Output("", "controls")
    """For each control: its tap position, closed steps or stored MWh."""
    operations = _Output("", "controls")
    """For each control, how many steps it moved."""
    p_load_mw = _Output("flows", "load_ids")
    """In an unbalanced network, the active power that each load draws."""
    q_load_mvar = _Output("flows", "load_ids")
    """Likewise the reactive power."""
    p_mw = _Output("conductors", "conductor_ids")
    """In an unbalanced network, the active power of each conductor."""
    q_mvar = _Output("conductors", "conductor_ids")
    """The reactive power of each conductor."""
    i_ka = _Output("conductors", "conductor_ids")
    """The current of each conductor."""
    i_degree = _Output("conductors", "conductor_ids")
    """The angle of that current."""

    def __init__(
        self, network: AnyNetwork, arrays: Mapping[str, Values], index: Index | None = None
    ) -> None:
        self.network = network
        self.index = index
        self._arrays = dict(arrays)

    @property
    def final_network(self) -> AnyNetwork:
        """After a series, the network as its last step left it. A later series goes on from it."""
        return self._arrays.get("final_network", self.network)

    @property
    def converged(self) -> Values:
        """Whether each scenario converged."""
        return self._labelled("converged", self._arrays["code"] == CONVERGED)

    @property
    def status(self) -> Values:
        """For each scenario, the text of a `Status`, which compares equal to it."""
        codes = self._arrays["code"]
        if self._is_lazy:
            return codes.map_blocks(_STATUS_NAMES.take, dtype=_STATUS_NAMES.dtype)
        return self._labelled("status", _STATUS_NAMES[codes])

    @property
    def failed(self) -> Integers:
        """The positions of the scenarios that did not converge."""
        return (np.asarray(self._arrays["code"]) != CONVERGED).nonzero()[0]

    @property
    def load_vm_pu(self) -> Values:
        """The voltage across each load's own terminals, as in `Result`. It needs "voltages"."""
        return self._labelled("load_vm_pu", self._load_voltages(), "loads")

    @property
    def unchecked_limits(self) -> tuple[str, ...]:
        """The kinds of violation that could not be looked for, as the network states no limits.

        If no scenario converged, that is all of them.
        """
        is_any_solved = len(self.failed) < len(self._arrays["code"])
        unchecked = list(unstated_limits(self.network) if is_any_solved else LimitKind)
        loadings = self._arrays.get("branch_max_loading_percent", np.nan)
        if LimitKind.OVERLOAD in unchecked and np.isfinite(loadings).any():
            unchecked.remove(LimitKind.OVERLOAD)  # a control of the user's has set ratings
        return tuple(map(str, unchecked))

    def violations(self) -> pd.DataFrame:
        """The limits that any scenario breaks, with the worst values, as in `Result`.

        It needs "summary". Failed scenarios were not checked, and a warning says so.
        """
        violations = find_violations(self.network, worst_values(self.compute()))
        return violation_table(violations, self.unchecked_limits, len(self.failed))

    def compute(self, **options: object) -> BatchResult:
        """Turn lazy results into arrays in one pass. The options go to `dask.compute`."""
        if not self._is_lazy:
            return self
        (arrays,) = optional("dask", "dask").compute(dict(self._arrays), **options)
        return BatchResult(self.network, arrays)

    @property
    def _is_lazy(self) -> bool:
        return not isinstance(self._arrays["code"], np.ndarray)

    def _array(self, name: str, group: str) -> Values:
        if name not in self._arrays:
            raise NotComputedError(f"{name} was not computed; solve with {group!r} in outputs")
        return self._arrays[name]

    def _labelled(self, name: str, values: Values, columns: str = "") -> Values:
        """The values as a pandas object, if the inputs were such."""
        if self.index is None:
            return values
        pandas = optional("pandas", "tables")
        if not columns:
            return pandas.Series(values, self.index, name=name)
        ids = _column_ids(self.network, columns)
        if name in OVER_SCENARIOS:
            return pandas.Series(values, ids, name=name)
        return pandas.DataFrame(values, self.index, ids, copy=False)

    def _load_voltages(self) -> Values:
        net = self.network
        if "load_vm_pu" in self._arrays or "vm_pu" not in self._arrays:
            return self._array("load_vm_pu", "voltages")
        vm_pu = self._arrays["vm_pu"]
        if isinstance(net, Network):
            return vm_pu
        across_loads = partial(load_voltages, net, voltage_checks(net))
        if not self._is_lazy:
            self._arrays["load_vm_pu"] = across_loads(vm_pu, self._arrays["va_degree"])
            return self._arrays["load_vm_pu"]
        chunks = vm_pu.chunks[0], (len(net.load_ids),)
        return vm_pu.map_blocks(across_loads, self._arrays["va_degree"], chunks=chunks, dtype=float)

    def __getstate__(self) -> dict[str, object]:
        arrays = dict(self._arrays)
        status = _STATUS_NAMES[np.asarray(arrays.pop("code"))]
        return {"network": self.network, "index": self.index, "status": status, **arrays}

    def __setstate__(self, state: BatchArrays) -> None:
        self.network = state.pop("network")
        self.index = state.pop("index")
        self._arrays = state.pop("_arrays", state)  # format 1 has them in a dict of their own
        if "status" in self._arrays:
            is_status = self._arrays.pop("status")[:, None] == _STATUS_NAMES
            self._arrays["code"] = is_status.argmax(axis=1).astype(np.int8)

    def __repr__(self) -> str:
        state = "lazy" if self._is_lazy else f"{len(self.failed):,} failed"
        return f"<BatchResult: {len(self._arrays['code']):,} scenarios, {state}>"


def _column_ids(net: AnyNetwork, columns: str) -> object:
    """The labels of a result's columns. A balanced network's generators have none."""
    if columns == "controls":
        return [control.name for control in net.controls]
    if columns == "loads":
        return load_table(net)[1]
    return voltage_ids(net) if columns == "bus_ids" else getattr(net, columns, None)


def worst_values(result: BatchResult) -> WorstValues:
    """The worst of each value that a limit applies to, over the scenarios."""
    loading = result._array("branch_max_loading_percent", "summary")
    arrays = result._arrays
    if LOST_LOADS not in arrays:
        raise NotComputedError("this result was stored without its violations; solve again")
    lowest: Floats = arrays["bus_vm_min_pu"]
    highest: Floats = arrays["bus_vm_max_pu"]
    if not isinstance(result.network, Network):
        unwatched = np.nan * site_limits(result.network)[0]  # as without voltage limits
        lowest = arrays.get(SITE_MIN, unwatched)
        highest = arrays.get(SITE_MAX, unwatched)
    return WorstValues(lowest, highest, loading, arrays[LOST_LOADS])


def excesses(result: BatchResult) -> dict[LimitKind, Floats]:
    """For each scenario, how far it goes beyond each kind of limit: 0 within, NaN if it failed."""
    arrays = result._arrays
    beyond = {
        LimitKind.UNDERVOLTAGE: arrays["undervoltage_pu"],
        LimitKind.OVERVOLTAGE: arrays["overvoltage_pu"],
        LimitKind.OVERLOAD: 100 * (arrays[LIMIT_USE] - 1),
        LimitKind.UNSUPPLIED: arrays["unsupplied_mw"],
    }
    return {kind: np.where(excess <= MARGIN, 0.0, excess) for kind, excess in beyond.items()}


def as_batch_row(result: Result, wanted: Collection[str]) -> BatchArrays:
    """A single result as the arrays of a batch of one scenario, with the `wanted` outputs."""
    names = {name for group in wanted for name in _OF_SINGLE_RESULTS[group]}
    if isinstance(result.network, Network):
        names -= {"load_vm_pu", "p_load_mw", "q_load_mvar"}
    names |= {"iterations", "control_state", "operations"}
    arrays: BatchArrays = {name: np.array([getattr(result, name)]) for name in names}
    arrays["code"] = np.array([STATUSES.index(result.status)], np.int8)
    if "summary" in wanted:
        arrays |= summary_of(result)
        arrays[LOST_LOADS] = lost_loads_mw(result)
    return arrays


def merge_rows(whole: BatchArrays, count: int, rows: Integers, part: BatchArrays) -> None:
    """Put the results of some `rows` into those of a batch of `count` scenarios."""
    for name, values in part.items():
        if name in OVER_SCENARIOS:
            whole[name] = OVER_SCENARIOS[name](whole[name], values) if name in whole else values
        elif name != "final_network":
            if name not in whole:
                whole[name] = np.empty((count, *values.shape[1:]), values.dtype)
            whole[name][rows] = values


def require_converged(result: BatchResult, first: int = 0) -> None:
    """Raise an error that lists the failed scenarios. `first` is the number of the first row."""
    failed = result.failed
    if len(failed):
        names = failed + first if result.index is None else result.index[failed]
        raise ConvergenceError(
            f"{len(failed):,} of {len(result.iterations):,} scenarios did not converge: "
            f"{listing(names, len(failed), 20)}. This error's result holds the others, and "
            "check=False returns them; solve one failed scenario alone to learn its cause",
            result,
        )
