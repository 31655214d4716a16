"""One call of `calculate_power_flow`: search the taps, solve in batches and fill the outputs."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastrlf.adapters.power_grid_model.host import as_host_error, convergence_error
from fastrlf.adapters.power_grid_model.networks import Networks
from fastrlf.adapters.power_grid_model.outputs import Columns, OutputWriter, needs_flows
from fastrlf.adapters.power_grid_model.solving import SolvedBatch, SolverOptions
from fastrlf.adapters.power_grid_model.taps import Strategy, TapSearch
from fastrlf.adapters.power_grid_model.updates import (
    Changes,
    Updates,
    as_selection,
    set_point_errors,
    without_gaps,
)
from fastrlf.compiled.types import WIDTH, Integers
from fastrlf.errors import FastrlfError, InputError
from fastrlf.io.grid_model.components import HostError
from fastrlf.io.grid_model.fields import TAP_REGULATOR, UNSET_CODE

_NODE_SOLVES_A_BATCH = 100_000  # so that the outputs are worked out in the processor's cache
_BATCHES_A_THREAD = 4  # as one batch, so that starting the threads pays


class Calculation:
    """Solves all scenarios of one call. After `fill`, `errors` has each failed one's error."""

    def __init__(
        self, networks: Networks, updates: Updates, symmetric: bool, options: SolverOptions
    ) -> None:
        self._networks = networks
        self._dataset = networks.dataset
        self._symmetric = symmetric
        self._options = options
        self._scenarios = np.arange(updates.scenario_count)
        self._changes = without_gaps(self._dataset, updates.changes)
        self.errors: dict[int, FastrlfError] = {}
        for scenario, error in (set_point_errors(self._dataset, updates) | updates.errors).items():
            self.errors[scenario] = as_host_error(error)

    def fill(self, outputs: Mapping[str, Columns], strategy: Strategy) -> None:
        """Write every scenario's row of the outputs."""
        self._regulate(strategy, outputs.get(TAP_REGULATOR, {}))
        solved_outputs = {name: out for name, out in outputs.items() if name != TAP_REGULATOR}
        with_flows = needs_flows(outputs, self._symmetric)
        for batch in self._batches(self._changes, self._scenarios, with_flows):
            _write_batch(batch, solved_outputs)
        if self.errors:
            self._blank_failed(outputs)

    def _regulate(self, strategy: Strategy, out: Columns) -> None:
        """Put the taps that the regulators choose into the changes, and write their outputs."""
        regulators = self._dataset[TAP_REGULATOR]
        results = {"id": regulators.ids, "energized": 0, "tap_pos": UNSET_CODE}
        if strategy is not Strategy.DISABLED and regulators.size:
            search = TapSearch(self._dataset, self._changes, len(self._scenarios), self._batches)
            search.run(strategy)
            self.errors |= search.errors
            self._changes = search.changes
            results["energized"] = search.is_acting
            results["tap_pos"] = np.where(search.is_acting, search.positions, UNSET_CODE)
        for attribute, column in out.items():
            column[:] = results[attribute]

    def _batch_size(self) -> int:
        """How many scenarios are solved at once. The solver takes them `WIDTH` at a time."""
        node_count = max(self._dataset["node"].size, 1) * (1 if self._symmetric else 3)
        size = WIDTH * max(_NODE_SOLVES_A_BATCH // node_count // WIDTH, 2)
        threads = self._options.threads
        return size * _BATCHES_A_THREAD * threads if threads > 1 else size

    def _batches(
        self, changes: Changes, scenarios: Integers, with_flows: bool = True
    ) -> Iterator[SolvedBatch]:
        """Solve those of the scenarios that have not failed yet, and note any that do."""
        if self.errors:
            scenarios = scenarios[~np.isin(scenarios, list(self.errors))]
        size = self._batch_size()
        for group in self._networks.groups(changes, scenarios):
            for start in range(0, len(group), size):
                members = group[start : start + size]
                try:
                    network = self._networks.network_for(changes, members[0], self._symmetric)
                    batch = SolvedBatch(network, changes, members, self._options, with_flows)
                except InputError as error:
                    self.errors |= dict.fromkeys(members.tolist(), as_host_error(error))
                    continue
                for scenario in members[batch.has_failed].tolist():
                    self.errors[scenario] = convergence_error(
                        HostError.DIVERGED,
                        "no solution was found; the load may be more than the grid can carry",
                    )
                yield batch

    def _blank_failed(self, outputs: Mapping[str, Columns]) -> None:
        failed = list(self.errors)
        for name, columns in outputs.items():
            for attribute, column in columns.items():
                if attribute == "id":
                    column[failed] = self._dataset[name].ids
                else:
                    column[failed] = np.nan if column.dtype.kind == "f" else UNSET_CODE


def _write_batch(batch: SolvedBatch, outputs: Mapping[str, Columns]) -> None:
    writer = OutputWriter(batch)
    selection = as_selection(batch.scenarios)
    for name, columns in outputs.items():
        selected = {attribute: column[selection] for attribute, column in columns.items()}
        writer.write(name, selected)
        if not isinstance(selection, slice):  # those were copies
            for attribute, column in columns.items():
                column[selection] = selected[attribute]
