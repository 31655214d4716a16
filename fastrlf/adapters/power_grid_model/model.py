"""The host's interface."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.adapters.power_grid_model.outputs import write_outputs
from fastrlf.adapters.power_grid_model.solving import Models, Solved
from fastrlf.adapters.power_grid_model.taps import STRATEGIES, Search, regulators_of
from fastrlf.adapters.power_grid_model.updates import (
    Change,
    Key,
    Updates,
    dataset_of,
    in_scenario,
    name_of,
    product,
    updates_of,
)
from fastrlf.compiled.memory import result_array
from fastrlf.compiled.types import Array
from fastrlf.errors import (
    ConvergenceError,
    FastrlfError,
    InputError,
    UnsupportedError,
    listing,
    optional,
)
from fastrlf.io.grid_model.components import MODELLED, REGULATOR, SIGNS, FaultyError
from fastrlf.solving.engine import usable_cores

_host = optional("power_grid_model", "power-grid-model")
_errors = optional("power_grid_model.errors", "power-grid-model")
_METHODS = ("linear", "newton_raphson", "iterative_linear", "iterative_current", "linear_current")
_FEW = 2000  # node solves, which cost so little that they go on to rounding, as the host's do
_NODE_SOLVES_A_CHUNK = 100_000  # so that the outputs are worked out in the cache


@cache
def _error_class(name: str, own: type) -> type:
    return type(name, (getattr(_errors, name), own), {"__module__": __name__})


def _as_hosts(error: FastrlfError) -> Any:
    """An error of both libraries."""
    if isinstance(error, UnsupportedError):
        return _error_class("PowerGridNotImplementedError", UnsupportedError)(str(error))
    return _error_class(getattr(error, "kind", "PowerGridError"), InputError)(str(error))


@contextmanager
def _hosts_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise _as_hosts(error) from None


def _option(name: str, given: Any, known: tuple[str, ...], kind: str) -> str:
    if (found := getattr(given, "name", given)) not in known:
        raise FaultyError(f"{name} is {found!r}; choose one of {', '.join(known)}", kind)
    return str(found)


class _Run:
    """One calculation."""

    def __init__(
        self, models: Models, updates: Updates, symmetric: bool, options: dict[str, Any]
    ) -> None:
        self._models = models
        self._updates = updates
        self._symmetric = symmetric
        self._options = options
        self.errors: dict[int, Any] = {
            row: _as_hosts(error) for row, error in updates.errors.items()
        }
        self._with_flows = True

    def _open(self, scenarios: Array) -> Array:
        return scenarios[~np.isin(scenarios, list(self.errors))] if self.errors else scenarios

    def _batches(
        self, changes: Mapping[Key, Change], scenarios: Array
    ) -> Iterator[tuple[Array, Solved]]:
        nodes = max(self._models.data["node"].size, 1) * (1 if self._symmetric else 3)
        threads = self._options["threads"]
        height = (
            8 * max(_NODE_SOLVES_A_CHUNK // nodes // 8, 2) * (4 * threads if threads > 1 else 1)
        )
        for group, prepare in self._models.groups(changes, self._open(scenarios), self._symmetric):
            for rows in np.split(group, range(height, len(group), height)):
                try:
                    solved = Solved(prepare(), changes, rows, self._with_flows, self._options)
                except InputError as error:
                    self.errors |= dict.fromkeys(rows.tolist(), _as_hosts(error))
                    continue
                for row in rows[solved.failed].tolist():
                    self.errors[row] = _error_class("IterationDiverge", ConvergenceError)(
                        "no solution was found; the load may be more than the grid can carry"
                    )
                yield rows, solved

    def _require_powers(self) -> None:
        data = self._models.data
        for key in ((name, column) for name in SIGNS for column in ("p_specified", "q_specified")):
            own = data[key[0]]
            values = own.get(key[1])
            is_stated: Any = ~np.isnan(values).any(axis=tuple(range(1, values.ndim)))
            if key in self._updates.changes:
                is_stated[self._updates.changes[key].rows] = True
            own.require(is_stated, f"{key[1]} must be a number, in the input or in the update")

    def fill(self, outputs: dict[str, Any], strategy: str) -> None:
        self._require_powers()
        data = self._models.data
        changes = self._updates.changes
        every = np.arange(self._updates.size)
        taps: dict[str, Any] = {"energized": 0, "tap_pos": -128}
        if strategy != "disabled" and data[REGULATOR].size:
            search = Search(data, changes, len(every), self._batches)
            search.run(every, strategy)
            for row in np.flatnonzero(search.hunting).tolist():
                self.errors[row] = _error_class("MaxIterationReached", ConvergenceError)(
                    "the taps hunt, as no position lies within a band; widen u_band"
                )
            changes = search.changes
            taps = {"energized": search.acts, "tap_pos": np.where(search.acts, search.taps, -128)}
        tables = {
            name: own if isinstance(own, dict) else {key: own[key] for key in own.dtype.names}
            for name, own in outputs.items()
        }
        plain = {"id", "energized", "u", "u_pu", "u_angle"}
        by_voltage = {*SIGNS, "shunt", REGULATOR, *(() if self._symmetric else ("node", "source"))}
        self._with_flows = any(tables[name].keys() - plain for name in tables.keys() - by_voltage)
        for key, target in tables.get(REGULATOR, {}).items():
            target[:] = (taps | {"id": data[REGULATOR].ids})[key]
        for rows, solved in self._batches(changes, every):
            is_run = rows[-1] - rows[0] < len(rows)
            place = slice(rows[0], rows[-1] + 1) if is_run else rows
            for name in tables.keys() - {REGULATOR}:
                part = {key: target[place] for key, target in tables[name].items()}
                write_outputs(solved, name, part)
                for key, target in () if is_run else tables[name].items():
                    target[place] = part[key]
        for name, own in tables.items() if self.errors else ():
            for key, target in own.items():
                blank = np.nan if target.dtype.kind == "f" else -128
                target[list(self.errors)] = data[name].ids if key == "id" else blank


class PowerGridModel:
    """A grid that is calculated as `power_grid_model.PowerGridModel` would, by fastrlf's solvers.

    Args:
        input_data: The host's input dataset, row-based or columnar. It is copied.
        system_frequency: In Hz.
    """

    batch_error: Any = None
    """After a batch with `continue_on_batch_error`, the error for its failed scenarios."""

    def __init__(self, input_data: Mapping[Any, Any], system_frequency: float = 50.0) -> None:
        with _hosts_errors():
            data = dataset_of(input_data)
            regulators_of(data)
            self._models = Models(data, checks.positive("system_frequency", system_frequency))

    @property
    def all_component_count(self) -> dict[Any, int]:
        """The number of elements of each component that has any."""
        return {
            _host.ComponentType(name): own.size
            for name, own in self._models.data.items()
            if own.size
        }

    def copy(self) -> "PowerGridModel":
        """A model that can be updated on its own."""
        return copy.copy(self)

    def get_indexer(self, component_type: Any, ids: Any) -> Array:
        """The positions of some ids in their component."""
        with _hosts_errors():
            return self._models.data.rows(name_of(component_type), np.asarray(ids))

    def update(self, *, update_data: Mapping[Any, Any]) -> None:
        """Change the model for good. If that fails, it stays as it was."""
        with _hosts_errors():
            found = updates_of(self._models.data, update_data)
            for error in found.errors.values():
                raise error
            if found.size > 1:
                raise FaultyError(
                    "update takes one scenario; give batches to calculate_power_flow",
                    "PowerGridDatasetError",
                )
            self._models = Models(
                in_scenario(self._models.data, found.changes, 0), self._models.hertz
            )

    def _outputs(self, wanted: Any, symmetric: bool, count: int) -> dict[str, Any]:
        data = self._models.data
        if wanted is None or isinstance(wanted, _host.ComponentAttributeFilterOptions):
            wanted = dict.fromkeys(data, wanted)
        chosen = wanted if isinstance(wanted, Mapping) else dict.fromkeys(wanted)
        known = _host.power_grid_meta_data["sym_output" if symmetric else "asym_output"]
        found = dict[str, Any]()
        for name, keys in ((name_of(key), keys) for key, keys in chosen.items()):
            kind, shape = known[name].dtype, (count, data[name].size)
            if name in MODELLED and shape[1]:
                is_all = isinstance(keys, _host.ComponentAttributeFilterOptions)
                if keys is None:
                    found[name] = result_array(shape, kind)
                else:
                    names = kind.names if is_all else map(name_of, keys)
                    found[name] = {key: result_array(shape, kind[key]) for key in names}
        return found

    def calculate_power_flow(
        self,
        *,
        symmetric: bool = True,
        error_tolerance: float = 1e-8,
        max_iterations: int = 20,
        calculation_method: Any = "newton_raphson",
        update_data: Any = None,
        threading: int = -1,
        output_component_types: Any = None,
        continue_on_batch_error: bool = False,
        decode_error: bool = True,
        tap_changing_strategy: Any = "disabled",
    ) -> dict[Any, Any]:
        """Solve the model, or each scenario of `update_data`, with the host's arguments.

        Every `calculation_method` gives the exact solution, and `max_iterations` has no effect.
        The rows of a failed scenario are NaN.
        """
        self.batch_error, data = None, self._models.data
        with _hosts_errors():
            _option("calculation_method", calculation_method, _METHODS, "InvalidCalculationMethod")
            named = "tap_changing_strategy", tap_changing_strategy
            strategy = _option(*named, STRATEGIES, "MissingCaseForEnumError")
            parts = [] if update_data is None else [update_data]
            parts = update_data if isinstance(update_data, list) else parts
            updates = product(data, [updates_of(data, each) for each in parts])
            tol = min(max(checks.positive("error_tolerance", error_tolerance), 1e-11), 1e-6)
            if updates.size * data["node"].size < _FEW:
                tol = 1e-14
            threads = 1 if threading < 0 else threading or usable_cores()
            run = _Run(self._models, updates, symmetric, {"tol": tol, "threads": threads})
            outputs = self._outputs(output_component_types, symmetric, updates.size)
            run.fill(outputs, strategy)
        if run.errors and not parts:
            raise run.errors[0]
        if run.errors:
            failed = sorted(run.errors)
            error = _errors.PowerGridBatchError(
                f"{len(failed):,} scenarios failed: "
                f"{listing((f'{k} ({run.errors[k]})' for k in failed), len(failed), 3)}"
            )
            error.failed_scenarios = np.array(failed)
            error.succeeded_scenarios = np.setdiff1d(np.arange(updates.size), failed)
            error.error_messages = [str(run.errors[k]) for k in failed]
            error.errors = [run.errors[k] for k in failed]
            if not continue_on_batch_error:
                raise error
            self.batch_error = error
        row: Any = slice(None) if parts else 0
        return {
            _host.ComponentType(name): {k: v[row] for k, v in own.items()}
            if isinstance(own, dict)
            else own[row]
            for name, own in outputs.items()
        }

    def calculate_state_estimation(self, **_: Any) -> None:
        """Refused."""
        raise _as_hosts(
            UnsupportedError("fastrlf has no state estimation; use power-grid-model for it")
        )

    def calculate_short_circuit(self, **_: Any) -> None:
        """Refused."""
        raise _as_hosts(
            UnsupportedError(
                "fastrlf has no short circuit calculation; use power-grid-model for it"
            )
        )
