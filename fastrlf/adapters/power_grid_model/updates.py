"""The changes that an update makes in each scenario, from any of the host's forms.

An update has entries for each scenario. Each entry names an element by its id, unless there is one
for every element in order. A value that is not given leaves the element's as it is.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.adapters.power_grid_model.host import HostObject, columns_of, name_of
from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.io.grid_model.components import (
    NO_ROW,
    Dataset,
    DatasetError,
    HostError,
    as_floats,
    fields_of,
    modelled_columns,
)
from fastrlf.io.grid_model.fields import UNSET_CODE, UNSET_ID, value_shape
from fastrlf.io.grid_model.grid import SET_POINTS, stated_column

Key = tuple[str, str]  # a component and one of its attributes
Selection = slice | Integers  # of scenarios


class Change(NamedTuple):
    """New values for some rows of one column."""

    rows: Integers
    values: Floats  # (scenarios, rows), and then any phases
    has_gaps: bool = False  # whether some may be NaN, which is no change

    def applied_to(self, stored: Floats, scenarios: Selection) -> Floats:
        """The whole column in each of some scenarios. It may be a view of the caller's data."""
        values = self.values[scenarios]
        if self.has_gaps:
            values = np.where(np.isnan(values), stored[self.rows], values)
        if np.array_equal(self.rows, np.arange(len(stored))):
            return values
        column = np.repeat(stored[None], len(values), axis=0)
        column[:, self.rows] = values
        return column


Changes = Mapping[Key, Change]


class Updates(NamedTuple):
    scenario_count: int
    changes: dict[Key, Change]
    errors: dict[int, DatasetError]  # by scenario

    def column(self, dataset: Dataset, key: Key) -> Floats:
        """An attribute in every scenario, with NaN where nothing gives it."""
        name, attribute = key
        stored = dataset[name].get(attribute)
        if key in self.changes:
            return self.changes[key].applied_to(stored, slice(None))
        return np.broadcast_to(stored, (self.scenario_count, *stored.shape))


class _Entries(NamedTuple):
    """The update of one component.

    Dense arrays are (scenarios, entries). Sparse ones have the entries of all scenarios in turn.
    """

    ids: Array | None
    columns: dict[str, Array]
    counts: Integers  # of entries, in each scenario
    is_dense: bool


def _malformed(message: str) -> DatasetError:
    return DatasetError(message, HostError.DATASET)


def _entries_shape(name: str, columns: Mapping[str, Array]) -> tuple[int, ...]:
    """The shape that all columns share, without the phases."""
    shapes = set()
    for attribute in columns.keys() & fields_of(name).updatable:
        shape = columns[attribute].shape
        if value_shape(name, attribute):
            if shape[-1:] != (3,):
                raise _malformed(f"an update of {name} must have three phases in {attribute}")
            shape = shape[:-1]
        shapes.add(shape)
    if len(shapes) != 1:
        raise _malformed(f"an update of {name} must have columns, all of one shape")
    return shapes.pop()


def _entries(name: str, table: HostObject) -> _Entries:
    is_sparse = isinstance(table, Mapping) and "indptr" in table
    stated = columns_of(table.get("data") if is_sparse else table)
    columns = modelled_columns(name, stated, is_update=True)
    shape = _entries_shape(name, stated)

    if is_sparse:
        starts = np.asarray(table["indptr"], np.int64).ravel()
        counts = np.diff(starts)
        if starts[:1].tolist() != [0] or shape != (starts[-1],) or (counts < 0).any():
            raise _malformed(f"indptr of {name} must rise from 0 to the length of its data")
    elif len(shape) == 1:  # one scenario
        columns = {attribute: values[None] for attribute, values in columns.items()}
        counts = np.array(shape)
    elif len(shape) == 2:
        counts = np.full(shape[0], shape[1])
    else:
        raise _malformed(f"an update of {name} must have the shape (scenarios, elements)")

    ids = columns.pop("id", None)
    if ids is not None and (ids == UNSET_ID).all():
        ids = None
    return _Entries(ids, columns, counts, is_dense=not is_sparse)


def _stated_columns(name: str, entries: _Entries) -> dict[str, Floats]:
    """The columns as floats, less those of codes that are all unset, as most are in records."""
    return {
        attribute: as_floats(name, attribute, values)
        for attribute, values in entries.columns.items()
        if values.dtype != np.int8 or values.max(initial=UNSET_CODE) != UNSET_CODE
    }


def _common_rows(dataset: Dataset, name: str, entries: _Entries) -> Integers | None:
    """The rows that every scenario updates, if all name the same elements once and in one order."""
    if not entries.is_dense or not len(entries.counts):
        return None
    if entries.ids is None:
        return np.arange(entries.counts[0])
    rows = dataset[name].rows_of(entries.ids[0])
    is_each_known_once = (rows != NO_ROW).all() and len(np.unique(rows)) == len(rows)
    return rows if is_each_known_once and (entries.ids == entries.ids[0]).all() else None


def _scattered(
    dataset: Dataset, name: str, entries: _Entries, errors: dict[int, DatasetError]
) -> tuple[Integers, dict[str, Floats]]:
    """The rows that any scenario updates, and (scenarios, rows) of each attribute, with gaps.

    A scenario with an unknown id gets an entry in `errors`.
    """
    component = dataset[name]
    scenario_count = len(entries.counts)
    scenarios = np.repeat(np.arange(scenario_count), entries.counts)  # of each entry
    ids = np.resize(component.ids, len(scenarios)) if entries.ids is None else entries.ids.ravel()
    entry_rows = component.rows_of(ids)
    is_known = entry_rows != NO_ROW
    for scenario, wrong_id in zip(scenarios[~is_known].tolist(), ids[~is_known], strict=True):
        if scenario not in errors:
            errors[scenario] = dataset.id_error(name, wrong_id)

    scenarios = scenarios[is_known]
    rows, positions = np.unique(entry_rows[is_known], return_inverse=True)
    columns = {}
    for attribute, values in _stated_columns(name, entries).items():
        shape = value_shape(name, attribute)
        values = values.reshape(-1, *shape)[is_known]
        # Of two entries for one element, the later changes only what it gives.
        is_given = ~np.isnan(values)
        entry, *phase = np.nonzero(is_given)
        columns[attribute] = np.full((scenario_count, len(rows), *shape), np.nan)
        columns[attribute][scenarios[entry], positions[entry], *phase] = values[is_given]
    return rows, columns


def _component_updates(dataset: Dataset, name: str, table: HostObject) -> Updates:
    entries = _entries(name, table)
    is_complete = (entries.counts == dataset[name].size).all()
    if entries.ids is None and entries.counts.any() and not is_complete:
        raise _malformed(f"an update of {name} without ids must have all its elements")

    updates = Updates(len(entries.counts), {}, {})
    rows = _common_rows(dataset, name, entries)
    if rows is None:
        rows, columns = _scattered(dataset, name, entries, updates.errors)
    else:
        columns = _stated_columns(name, entries)
    for attribute, values in columns.items():
        with np.errstate(invalid="ignore"):
            has_gaps = not math.isfinite(values.sum())
        if values.size and not (has_gaps and np.isnan(values).all()):
            updates.changes[name, attribute] = Change(rows, values, has_gaps)
    return updates


def updates_of(dataset: Dataset, update_data: Mapping[HostObject, HostObject]) -> Updates:
    """What one of the host's update datasets changes."""
    parts = [_component_updates(dataset, name_of(key), table) for key, table in update_data.items()]
    scenario_counts = {part.scenario_count for part in parts}
    if len(scenario_counts) > 1:
        raise _malformed("the components of the update differ in their number of scenarios")
    updates = Updates(max(scenario_counts, default=0), {}, {})
    for part in reversed(parts):  # so that a scenario keeps its first error
        updates.changes.update(part.changes)
        updates.errors.update(part.errors)
    return updates


def product(batches: Sequence[Updates]) -> Updates:
    """Every combination of the batches' scenarios, with the last batch changing fastest.

    Where several give the same value of an element, the last one counts.
    """
    if len(batches) < 2:
        return batches[0] if batches else Updates(1, {}, {})
    picks = np.indices([batch.scenario_count for batch in batches]).reshape(len(batches), -1)
    combined = Updates(picks.shape[1], {}, {})
    for batch, picked in zip(batches, picks, strict=True):
        for scenario in np.flatnonzero(np.isin(picked, list(batch.errors))).tolist():
            combined.errors[scenario] = batch.errors[picked[scenario]]
        for key, change in batch.changes.items():
            change = change._replace(values=change.values[picked])
            earlier = combined.changes.get(key)
            combined.changes[key] = change if earlier is None else _overlaid(earlier, change)
    return combined


def _overlaid(earlier: Change, later: Change) -> Change:
    rows = np.union1d(earlier.rows, later.rows)
    scenario_count, _, *phases = later.values.shape
    values = np.full((scenario_count, len(rows), *phases), np.nan)
    for change in (earlier, later):
        positions = rows.searchsorted(change.rows)
        is_gap = np.isnan(change.values)
        values[:, positions] = np.where(is_gap, values[:, positions], change.values)
    return Change(rows, values, has_gaps=True)


def set_point_errors(dataset: Dataset, updates: Updates) -> dict[int, DatasetError]:
    """By scenario, an error if an element that is on lacks a valid power or source voltage."""
    errors = {}
    for key in SET_POINTS:
        name, attribute = key
        is_wrong = _lacks_set_point(dataset, updates, key)
        if is_wrong is None:
            continue
        number = "a positive number" if name == "source" else "a number"
        complaint = f"{attribute} must be {number}, in the input or in the update"
        for scenario in np.flatnonzero(is_wrong.any(axis=1)).tolist():
            errors[scenario] = dataset[name].error(int(is_wrong[scenario].argmax()), complaint)
    return errors


def _lacks_set_point(dataset: Dataset, updates: Updates, key: Key) -> Booleans | None:
    """(scenarios, elements): which are on without a valid value. None if plainly none is."""
    name, attribute = key
    if name not in dataset:
        return None
    is_given = np.isfinite(dataset[name].get(attribute))
    change = updates.changes.get(key)
    if change is not None:
        is_given[change.rows] = not change.has_gaps
    if is_given.all() and name != "source":
        return None

    values = updates.column(dataset, key)
    is_valid = np.isfinite(values)
    if name == "source":
        is_valid &= values > 0
    if value_shape(name, attribute):
        is_valid = np.all(is_valid, axis=-1)
    return ~is_valid & (updates.column(dataset, (name, "status")) != 0)


def without_gaps(dataset: Dataset, changes: Changes) -> dict[Key, Change]:
    """The same changes, with the dataset's values where they give none."""
    filled = dict(changes)
    for key, change in changes.items():
        if change.has_gaps:
            stored = stated_column(dataset, *key)[change.rows]
            values = np.where(np.isnan(change.values), stored, change.values)
            filled[key] = Change(change.rows, values)
    return filled


def in_scenario(dataset: Dataset, changes: Changes, scenario: int) -> Dataset:
    """The dataset as one scenario has it."""
    changed = Dataset(dataset)
    for (name, attribute), change in changes.items():
        column = change.applied_to(dataset[name].get(attribute), slice(scenario, scenario + 1))
        changed[name] = changed[name].with_column(attribute, column[0].copy())
    return changed


def as_selection(scenarios: Integers) -> Selection:
    """Rising scenarios as a slice if they have no gap, as indexing by that copies nothing."""
    is_range = scenarios[-1] - scenarios[0] < len(scenarios)
    return slice(scenarios[0], scenarios[-1] + 1) if is_range else scenarios
