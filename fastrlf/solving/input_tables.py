"""The forms that one input of a batch can take, with a row for each scenario.

Each form can give some `rows` as a full array, or as `sparse` with only what varies written out.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Integers, Sparse

Rows = slice | Integers
# Profiles of some elements, (scenarios, elements), with the position and weight of each in a row.
Term = tuple[Array, Integers, Floats]

_FLOAT = np.dtype(float)
_NO_PLACES = np.zeros(0, np.int64)


class Table:
    """The caller's array. Its `values` replace the network's `stored` ones at `places`.

    Without values, every scenario has the stored ones. Without places, the values cover them all.
    """

    def __init__(
        self, stored: Floats, values: Array | None = None, places: Integers | None = None
    ) -> None:
        self.stored = stored
        self.values = values
        self.places = None if places is None else places.astype(np.int64)
        self.scenarios = None if values is None else len(values)

    def rows(self, rows: Rows) -> Floats:
        if self.values is not None and self.places is None:
            return _read_only_block(self.values[rows])
        block = np.empty((_row_count(rows), len(self.stored)))
        block[:] = self.stored
        if self.values is not None:
            block[:, self.places] = self.values[rows]
        return checks.frozen(block)

    def sparse(self, rows: Rows) -> Sparse:
        if self.values is None:
            return _column_for_each_place(np.empty((_row_count(rows), 0)), _NO_PLACES, self.stored)
        if self.places is None:
            places = _counting(len(self.stored))
            constant = _filled(len(self.stored), 0.0)
        else:
            places = self.places
            constant = self.stored.copy()
            constant[places] = 0.0
        return _column_for_each_place(_as_floats(self.values[rows]), places, constant)


class Picked:
    """Loads that are multiples of some columns of a wider table, which is not copied."""

    def __init__(self, whole: Sparse) -> None:
        self._whole = Sparse(
            values=whole.values,
            columns=np.array(whole.columns, np.int64),
            weights=np.array(whole.weights, float),
            places=np.array(whole.places, np.int64),
            constant=np.array(whole.constant, float),
        )
        self.scenarios = len(whole.values)

    def rows(self, rows: Rows) -> Floats:
        return _written_out(self.sparse(rows))

    def sparse(self, rows: Rows) -> Sparse:
        return self._whole._replace(values=_as_floats(self._whole.values[rows]))


class Weighted:
    """Loads that are a constant plus the profiles of elements, of which a bus may have several."""

    def __init__(self, constant: Floats, terms: Sequence[Term], scenarios: int) -> None:
        self.constant = np.array(constant, float)
        self.terms = terms
        self.scenarios = scenarios

    def rows(self, rows: Rows) -> Floats:
        loads = np.tile(self.constant, (_row_count(rows), 1))
        self._add_profiles(loads, rows, _counting(len(self.constant)))
        return _read_only_block(loads)

    def sparse(self, rows: Rows) -> Sparse:
        places = np.flatnonzero(self._has_profile)
        if len(self.terms) == 1:
            profiles, buses, weights = self.terms[0]
            if len(buses) == len(places):  # no two share a bus, so there is nothing to sum
                whole = Sparse(profiles, _counting(len(buses)), weights, buses, self.constant)
                return Picked(whole).sparse(rows)
        sums = np.zeros((_row_count(rows), len(places)))
        self._add_profiles(sums, rows, self._has_profile.cumsum() - 1)
        return _column_for_each_place(sums, places, self.constant)

    @cached_property
    def _has_profile(self) -> Array:
        has_profile = np.zeros(len(self.constant), bool)
        for _, buses, _ in self.terms:
            has_profile[buses] = True
        return has_profile

    def _add_profiles(self, sums: Floats, rows: Rows, column_of_bus: Integers) -> None:
        from fastrlf.solving.weighting import add_weighted  # readers come here, and need no Numba

        for profiles, buses, weights in self.terms:
            add_weighted(sums, _read_only_block(profiles[rows]), column_of_bus[buses], weights)


class Spiked(NamedTuple):
    """A constant row, to which each scenario adds one of the `values` in one of the `columns`."""

    constant: Floats
    columns: Integers
    values: Floats

    @property
    def scenarios(self) -> int:
        return len(self.values)

    def rows(self, rows: Rows) -> Floats:
        return _written_out(self.sparse(rows))

    def sparse(self, rows: Rows) -> Sparse:
        places, column_of_row = np.unique(self.columns[rows], return_inverse=True)
        values = np.zeros((len(column_of_row), len(places)))
        values[np.arange(len(values)), column_of_row] = self.values[rows]
        return _column_for_each_place(values, places.astype(np.int64), self.constant)


AnyTable = Table | Picked | Weighted | Spiked


def _row_count(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def _read_only_block(values: Array) -> Floats:
    """Floats in C order, and read-only as they may be the caller's."""
    return checks.frozen(np.require(values, float, ["C", "A"]).view())


def _as_floats(values: Array) -> Floats:
    """Aligned floats with any strides."""
    return values if values.dtype == _FLOAT and values.flags.aligned else values.astype(float)


# These two are kept, as making them anew would show in a batch of a small feeder.
@lru_cache(8)
def _counting(count: int) -> Integers:
    return checks.frozen(np.arange(count))


@lru_cache(16)
def _filled(count: int, value: float) -> Floats:
    return checks.frozen(np.full(count, value))


def _column_for_each_place(values: Floats, places: Integers, constant: Floats) -> Sparse:
    columns = _counting(len(places))
    weights = _filled(len(places), 1.0)
    return Sparse(values, columns, weights, places, np.ascontiguousarray(constant))


def _written_out(loads: Sparse) -> Floats:
    rows = np.tile(loads.constant, (len(loads.values), 1))
    rows[:, loads.places] += loads.values[:, loads.columns] * loads.weights
    return _read_only_block(rows)
