"""The result of a batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastrlf.compiled.types import CONVERGED, Array
from fastrlf.compiled.watch import WORST
from fastrlf.errors import ConvergenceError, InputError, listing, optional
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.result.solution import STATUSES

_STATUS_NAMES = np.array([str(status) for status in STATUSES])


class NotComputedError(InputError, AttributeError):
    """A result was read that the call did not ask for."""


def _ids(net: AnyNetwork, columns: str) -> Any:
    if columns == "controls":
        return [control.name for control in net.controls]
    return voltage_ids(net) if columns == "bus_ids" else getattr(net, columns, None)


class _Output:
    """An array of the batch. `columns` names the ids of its second axis, if it has one."""

    def __init__(self, group: str, columns: str = "", by_scenario: bool = True) -> None:
        self.group, self.columns, self.by_scenario = group, columns, by_scenario

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "BatchResult | None", owner: type) -> Any:
        if result is None:
            return self
        if self.name not in result._arrays:
            raise NotComputedError(f"{self.name} was not computed; add {self.group!r} to outputs")
        values, net = result._arrays[self.name], result.network
        if result.index is not None and self.columns:
            pandas, ids = optional("pandas", "tables"), _ids(net, self.columns)
            if self.by_scenario:
                return pandas.DataFrame(values, result.index, ids, copy=False)
            return pandas.Series(values, ids, name=self.name)
        return result._by_scenario(values, self.name)


OUTPUTS = ("voltages", "flows", "summary", "conductors")
# How the results that have no scenario axis are joined.
OVER_SCENARIOS = {
    "bus_vm_min_pu": np.fmin,
    "bus_vm_max_pu": np.fmax,
    "branch_max_loading_percent": np.fmax,
}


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
    undervoltage_pu = _Output("summary")
    """The furthest that a bus lies below its limit, or 0."""
    overvoltage_pu = _Output("summary")
    """The furthest that a bus lies above its limit, or 0."""
    bus_vm_min_pu = _Output("summary", "bus_ids", by_scenario=False)
    """The lowest voltage of each bus, over the scenarios that converged."""
    bus_vm_max_pu = _Output("summary", "bus_ids", by_scenario=False)
    """Likewise the highest."""
    branch_max_loading_percent = _Output("summary", "branch_ids", by_scenario=False)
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

    def __init__(self, network: AnyNetwork, arrays: Mapping[str, Any], index: Any = None) -> None:
        self.network, self.index, self._arrays = network, index, dict(arrays)
        self._arrays.pop(WORST, None)

    def __getstate__(self) -> dict[str, Any]:
        arrays = dict(self._arrays)
        status = _STATUS_NAMES[np.asarray(arrays.pop("code"))]
        return {"network": self.network, "index": self.index, "status": status, **arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrays = state.pop("_arrays", state)  # format 1 has them in a dict of their own
        self.network, self.index = state.pop("network"), state.pop("index")
        if "status" in arrays:
            arrays["code"] = (
                (arrays.pop("status")[:, None] == _STATUS_NAMES).argmax(1).astype(np.int8)
            )
        self._arrays = arrays

    @property
    def final_network(self) -> AnyNetwork:
        """After a series, the network as its last step left it. A later series goes on from it."""
        return self._arrays.get("final_network", self.network)

    def _by_scenario(self, values: Any, name: str) -> Any:
        if self.index is None:
            return values
        return optional("pandas", "tables").Series(values, self.index, name=name)

    @property
    def converged(self) -> Any:
        """Whether each scenario converged."""
        return self._by_scenario(self._arrays["code"] == CONVERGED, "converged")

    @property
    def status(self) -> Any:
        """For each scenario, the text of a `Status`, which compares equal to it."""
        code = self._arrays["code"]
        if isinstance(code, np.ndarray):
            return self._by_scenario(_STATUS_NAMES[code], "status")
        return code.map_blocks(_STATUS_NAMES.take, dtype=_STATUS_NAMES.dtype)

    @property
    def failed(self) -> Array:
        """The positions of the scenarios that did not converge."""
        return (np.asarray(self._arrays["code"]) != CONVERGED).nonzero()[0]

    def compute(self, **options: Any) -> "BatchResult":
        """Turn lazy results into arrays in one pass. The options go to `dask.compute`."""
        if isinstance(self._arrays["code"], np.ndarray):
            return self
        (arrays,) = optional("dask", "dask").compute(dict(self._arrays), **options)
        return BatchResult(self.network, arrays)

    def __repr__(self) -> str:
        code = self._arrays["code"]
        state = f"{len(self.failed):,} failed" if isinstance(code, np.ndarray) else "lazy"
        return f"<BatchResult: {len(code):,} scenarios, {state}>"


def require_converged(result: BatchResult, first: int = 0) -> None:
    failed = result.failed
    if len(failed):
        names = failed + first if result.index is None else result.index[failed]
        raise ConvergenceError(
            f"{len(failed):,} of {len(result.iterations):,} scenarios did not converge: "
            f"{listing(names, len(failed), 20)}. This error's result holds the others, and "
            "check=False returns them; solve one failed scenario alone to learn its cause",
            result,
        )
