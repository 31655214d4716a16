"""The class that stands in for power-grid-model's own."""

import copy
from collections.abc import Mapping
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.adapters.power_grid_model import host
from fastrlf.adapters.power_grid_model.calculation import Calculation
from fastrlf.adapters.power_grid_model.host import HostObject, pgm, raising_host_errors
from fastrlf.adapters.power_grid_model.networks import Networks
from fastrlf.adapters.power_grid_model.outputs import empty_outputs
from fastrlf.adapters.power_grid_model.solving import SolverOptions
from fastrlf.adapters.power_grid_model.taps import Strategy, regulators_of
from fastrlf.adapters.power_grid_model.updates import Updates, in_scenario, product, updates_of
from fastrlf.compiled.types import Integers
from fastrlf.errors import UnsupportedError
from fastrlf.io.grid_model.components import Dataset, DatasetError, HostError
from fastrlf.solving.threads import usable_cores

HostDataset = Mapping[HostObject, HostObject]

_METHODS = ["linear", "newton_raphson", "iterative_linear", "iterative_current", "linear_current"]
# The host's last Newton step leaves far less error than its tolerance, so a loose one is tightened.
_LOOSEST_TOL = 1e-6
_TIGHTEST_TOL = 1e-11  # rounding keeps a large grid from reaching less
# So few node solves cost so little that they go on to rounding, as the host's do.
_FEW_NODE_SOLVES = 2000
_ROUNDING_TOL = 1e-14


class PowerGridModel:
    """A grid that is calculated as `power_grid_model.PowerGridModel` would, by fastrlf's solvers.

    Args:
        input_data: The host's input dataset, row-based or columnar. It is copied.
        system_frequency: In Hz.
    """

    batch_error: HostObject = None
    """After a batch with `continue_on_batch_error`, the error for its failed scenarios."""

    def __init__(self, input_data: HostDataset, system_frequency: float = 50.0) -> None:
        with raising_host_errors():
            tables = {
                host.name_of(key): host.columns_of(table) for key, table in input_data.items()
            }
            dataset = Dataset.from_input(tables)
            regulators_of(dataset)  # the host checks them here too
            self._networks = Networks(
                dataset, checks.positive("system_frequency", system_frequency)
            )

    @property
    def _dataset(self) -> Dataset:
        return self._networks.dataset

    @property
    def all_component_count(self) -> dict[HostObject, int]:
        """The number of elements of each component that has any."""
        return {
            pgm.ComponentType(name): component.size
            for name, component in self._dataset.items()
            if component.size
        }

    def copy(self) -> "PowerGridModel":
        """A model that can be updated on its own."""
        return copy.copy(self)

    def get_indexer(self, component_type: HostObject, ids: ArrayLike) -> Integers:
        """The positions of some ids in their component."""
        with raising_host_errors():
            return self._dataset.rows(host.name_of(component_type), np.asarray(ids))

    def update(self, *, update_data: HostDataset) -> None:
        """Change the model for good. If that fails, it stays as it was."""
        with raising_host_errors():
            updates = updates_of(self._dataset, update_data)
            if updates.scenario_count > 1:
                raise DatasetError(
                    "update takes one scenario; give batches to calculate_power_flow",
                    HostError.DATASET,
                )
            if updates.errors:
                raise updates.errors[0]
            dataset = in_scenario(self._dataset, updates.changes, 0)
            self._networks = Networks(dataset, self._networks.frequency_hz)

    def calculate_power_flow(
        self,
        *,
        symmetric: bool = True,
        error_tolerance: float = 1e-8,
        max_iterations: int = 20,
        calculation_method: HostObject = "newton_raphson",
        update_data: HostDataset | list[HostDataset] | None = None,
        threading: int = -1,
        output_component_types: HostObject = None,
        continue_on_batch_error: bool = False,
        decode_error: bool = True,
        tap_changing_strategy: HostObject = "disabled",
    ) -> dict[HostObject, HostObject]:
        """Solve the model, or each scenario of `update_data`, with the host's arguments.

        Every `calculation_method` gives the exact solution, and `max_iterations` has no effect.
        The rows of a failed scenario are NaN.
        """
        self.batch_error = None
        with raising_host_errors():
            _check_method(calculation_method)
            strategy = _strategy(tap_changing_strategy)
            updates = self._updates(update_data)
            count = updates.scenario_count
            options = _solver_options(
                error_tolerance, threading, count * self._dataset["node"].size
            )
            outputs = empty_outputs(self._dataset, output_component_types, symmetric, count)
            calculation = Calculation(self._networks, updates, symmetric, options)
            columns = {name: host.columns_of(table) for name, table in outputs.items()}
            calculation.fill(columns, strategy)

        if update_data is None:
            if calculation.errors:
                raise calculation.errors[0]
            outputs = {name: _first_scenario(table) for name, table in outputs.items()}
        elif calculation.errors:
            error = host.batch_error(calculation.errors, count)
            if not continue_on_batch_error:
                raise error
            self.batch_error = error
        return {pgm.ComponentType(name): table for name, table in outputs.items()}

    def _updates(self, update_data: HostDataset | list[HostDataset] | None) -> Updates:
        if update_data is None:
            update_data = []
        batches = update_data if isinstance(update_data, list) else [update_data]
        return product([updates_of(self._dataset, batch) for batch in batches])

    def calculate_state_estimation(self, **_: object) -> None:
        """Raise an error, as fastrlf has no state estimation."""
        _refuse("state estimation")

    def calculate_short_circuit(self, **_: object) -> None:
        """Raise an error, as fastrlf calculates no short circuits."""
        _refuse("short circuit calculation")


def _refuse(calculation: str) -> NoReturn:
    message = f"fastrlf has no {calculation}; use power-grid-model for it"
    raise host.as_host_error(UnsupportedError(message))


def _check_method(method: HostObject) -> None:
    argument = "calculation_method"
    host.option_name(argument, method, pgm.CalculationMethod, _METHODS, HostError.INVALID_METHOD)


def _strategy(strategy: HostObject) -> Strategy:
    choices = [member.value for member in Strategy]
    name = host.option_name(
        "tap_changing_strategy", strategy, pgm.TapChangingStrategy, choices, HostError.UNKNOWN_CODE
    )
    return Strategy(name)


def _solver_options(error_tolerance: float, threading: int, node_solves: int) -> SolverOptions:
    """As in the host, a negative `threading` is one thread, and 0 is one for each core."""
    tol = min(max(checks.positive("error_tolerance", error_tolerance), _TIGHTEST_TOL), _LOOSEST_TOL)
    return SolverOptions(
        tol=_ROUNDING_TOL if node_solves < _FEW_NODE_SOLVES else tol,
        threads=1 if threading < 0 else threading or usable_cores(),
    )


def _first_scenario(table: HostObject) -> HostObject:
    if isinstance(table, dict):
        return {attribute: column[0] for attribute, column in table.items()}
    return table[0]
