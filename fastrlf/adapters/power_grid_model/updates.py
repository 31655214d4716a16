"""Datasets in the host's forms, and the changes that an update makes in each scenario."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.io.grid_model.components import SIGNS, Component, Dataset, FaultyError, as_floats
from fastrlf.io.grid_model.grid import stated_power

Key = tuple[str, str]


def name_of(key: Any) -> str:
    return str(getattr(key, "value", key))


def _columns(given: Any) -> dict[str, Array]:
    if isinstance(given, Mapping):
        return {name_of(key): np.asarray(values) for key, values in given.items()}
    return {key: given[key] for key in given.dtype.names}


def dataset_of(given: Mapping[Any, Any]) -> Dataset:
    parts = {
        name_of(key): {k: np.array(as_floats(v)) for k, v in _columns(own).items()}
        for key, own in given.items()
    }
    data = Dataset({name: Component(name, columns) for name, columns in parts.items()})
    data.check()
    return data


def present(data: Dataset, key: Key) -> Floats:
    return (
        stated_power(data, *key)
        if key[0] in SIGNS and key[1].endswith("_specified")
        else data[key[0]].get(key[1])
    )


class Change(NamedTuple):
    """Of some rows of a column, with no value left out."""

    rows: Array
    values: Floats  # (scenarios, rows), and then any phases

    def whole(self, own: Floats, scenarios: Any) -> Floats:
        values = self.values[scenarios]
        if len(self.rows) == len(own) and np.array_equal(self.rows, np.arange(len(own))):
            return values
        found = np.tile(own, (len(values),) + (1,) * own.ndim)
        found[:, self.rows] = values
        return found


class Updates(NamedTuple):
    size: int
    changes: dict[Key, Change]
    errors: dict[int, FaultyError]  # by scenario


def _flat(name: str, given: Any) -> tuple[dict[str, Array], Array]:
    """Dense columns as they are, or sparse ones; and where each scenario starts in them."""
    if isinstance(given, Mapping) and "indptr" in given:
        return _columns(given["data"]), np.asarray(given["indptr"], np.int64)
    columns = _columns(given)
    depths = {
        values.ndim - (name.startswith("asym") and key.endswith("_specified"))
        for key, values in columns.items()
    }
    if depths == {1}:  # one scenario
        columns = {key: values[None] for key, values in columns.items()}
    return columns, np.zeros(0, np.int64)


def _one(data: Dataset, name: str, given: Any, found: Updates) -> int:
    """Adds a component's changes, and returns its number of scenarios."""
    (columns, starts), own = _flat(name, given), data[name]
    first = next(iter(columns.values()))
    count = len(starts) - 1 if len(starts) else len(first)
    sizes = np.diff(starts) if len(starts) else np.full(count, first.shape[1])
    ids = columns.pop("id", np.zeros(0))
    has_ids = not (ids == np.iinfo(np.int32).min).all()
    if not has_ids and first.size and (sizes != own.size).any():
        raise FaultyError(
            f"an update of {name} without ids must have all its elements", "PowerGridDatasetError"
        )
    is_uniform = not len(starts) and count and (not has_ids or (ids == ids[0]).all())
    if is_uniform:
        rows = own.rows_of(ids[0]) if has_ids else np.arange(first.shape[1])
        is_uniform = (rows >= 0).all() and len(set(rows.tolist())) == len(rows)
    if not is_uniform:
        scenario = np.repeat(np.arange(count), sizes)
        flat = np.ravel(ids) if has_ids else np.tile(own.ids, count)[: len(scenario)]
        rows = own.rows_of(flat)
        for k in np.flatnonzero(rows < 0).tolist():
            try:
                data.rows(name, flat[k : k + 1])
            except FaultyError as error:
                found.errors.setdefault(int(scenario[k]), error)
        scenario, known = scenario[rows >= 0], rows >= 0
        rows, place = np.unique(rows[known], return_inverse=True)
    for key, values in columns.items():
        if values.dtype == np.int8 and values.max(initial=-128) == -128:
            continue
        values, old = as_floats(values), present(data, (name, key))[rows]
        if not is_uniform:
            entries = values.reshape(-1, *old.shape[1:])[known]
            values = np.full((count, *old.shape), np.nan)
            stated = np.nonzero(~np.isnan(entries))  # a later entry changes only what it states
            values[scenario[stated[0]], place[stated[0]], *stated[1:]] = entries[stated]
        if np.isnan(values.sum()):
            if (missing := np.isnan(values)).all():
                continue
            values = np.where(missing, old, values)
        found.changes[name, key] = Change(rows, values)
    return count


def updates_of(data: Dataset, given: Mapping[Any, Any]) -> Updates:
    found = Updates(0, {}, {})
    counts = {_one(data, name_of(key), own, found) for key, own in given.items()}
    if len(counts) > 1:
        raise FaultyError(
            "the components of the update differ in their number of scenarios",
            "PowerGridDatasetError",
        )
    return found._replace(size=max(counts, default=0))


def product(data: Dataset, parts: Sequence[Updates]) -> Updates:
    """Every combination, with the last part changing fastest."""
    if len(parts) < 2:
        return parts[0] if parts else Updates(1, {}, {})
    picks = np.indices([part.size for part in parts]).reshape(len(parts), -1)
    found = Updates(picks.shape[1], {}, {})
    for part, pick in zip(parts, picks, strict=True):
        found.errors.update(
            {k: part.errors[row] for k, row in enumerate(pick.tolist()) if row in part.errors}
        )
        for key, change in part.changes.items():
            own = present(data, key)
            values = change.whole(own, pick)
            if key in found.changes:
                values = np.where(values == own, found.changes[key].values, values)
            found.changes[key] = Change(np.arange(len(own)), values)
    return found


def in_scenario(data: Dataset, changes: Mapping[Key, Change], scenario: int) -> Dataset:
    found = Dataset(data)
    for key, change in changes.items():
        found[key[0]] = found[key[0]].changed(
            {key[1]: np.array(change.whole(present(data, key), [scenario])[0])}
        )
    return found
