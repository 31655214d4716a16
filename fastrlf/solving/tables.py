"""The forms in which a batch's inputs come. Each gives some rows whole, or only what varies."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Sparse

Rows = slice | Array
_FLOAT, _NO_PLACES = np.dtype(float), np.zeros(0, np.int64)


def _block(values: Array) -> Floats:
    """Floats in C order, and read-only as they may be the caller's."""
    return checks.frozen(np.require(values, float, ["C", "A"]).view())


def _floats(values: Array) -> Floats:
    return values if values.dtype == _FLOAT and values.flags.aligned else values.astype(float)


def _height(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


@lru_cache(8)
def _counting(count: int) -> tuple[Array, Floats, Floats]:
    """Positions, ones and zeros. Making them anew would show in a batch of a small feeder."""
    return np.arange(count), np.ones(count), np.zeros(count)


def _in_turn(values: Floats, places: Array, constant: Floats) -> Sparse:
    return Sparse(values, *_counting(len(places))[:2], places, constant)


def _dense(part: Sparse) -> Floats:
    rows = np.tile(part.constant, (len(part.values), 1))
    rows[:, part.places] += part.values[:, part.columns] * part.weights
    return _block(rows)


class Table:
    """`values` replace the network's `own` at `places`; None stands for all, in order."""

    def __init__(
        self, own: Floats, values: Array | None = None, places: Array | None = None
    ) -> None:
        self.own, self.values = own, values
        self.places = None if places is None else places.astype(np.int64)
        self.scenarios = None if values is None else len(values)

    def rows(self, rows: Rows) -> Floats:
        if self.values is not None and self.places is None:
            return _block(self.values[rows])
        block = np.empty((_height(rows), len(self.own)))
        block[:] = self.own
        if self.values is not None:
            block[:, self.places] = self.values[rows]
        return checks.frozen(block)

    def sparse(self, rows: Rows) -> Sparse:
        if self.values is None:
            return _in_turn(np.empty((_height(rows), 0)), _NO_PLACES, self.own.copy())
        if self.places is None:
            places, _, constant = _counting(len(self.own))
        else:
            places, constant = self.places, self.own.copy()
            constant[places] = 0.0
        return _in_turn(_floats(self.values[rows]), places, constant)


class Picked:
    """Loads that are columns of a wider table, which is not copied."""

    def __init__(self, whole: Sparse) -> None:
        kinds = (np.int64, float) * 2
        self._rest = [np.array(each, kind) for each, kind in zip(whole[1:], kinds, strict=True)]
        self._values, self.scenarios = whole.values, len(whole.values)

    def rows(self, rows: Rows) -> Floats:
        return _dense(self.sparse(rows))

    def sparse(self, rows: Rows) -> Sparse:
        return Sparse(_floats(self._values[rows]), *self._rest)


class Weighted:
    """Bus loads as a constant plus terms: profiles, with each one's bus and weight."""

    def __init__(
        self, constant: Floats, terms: Sequence[tuple[Array, Array, Floats]], scenarios: int
    ) -> None:
        self.constant, self.terms, self.scenarios = np.array(constant, float), terms, scenarios

    @cached_property
    def _used(self) -> tuple[Array, Array]:
        """The buses that have a profile, and the position of each bus among them."""
        used = np.zeros(len(self.constant), bool)
        for _, buses, _ in self.terms:
            used[buses] = True
        return used.nonzero()[0], used.cumsum() - 1

    def _add(self, total: Floats, rows: Rows, position: Array | None = None) -> Floats:
        from fastrlf.solving.weighting import add_weighted  # readers come here, and need no Numba

        for profiles, buses, weights in self.terms:
            at = buses if position is None else position[buses]
            add_weighted(total, _block(profiles[rows]), at, weights)
        return total

    def rows(self, rows: Rows) -> Floats:
        return _block(self._add(np.tile(self.constant, (_height(rows), 1)), rows))

    def sparse(self, rows: Rows) -> Sparse:
        places, position = self._used
        if len(self.terms) == 1 and len(self.terms[0][1]) == len(places):
            profiles, buses, weights = self.terms[0]
            whole = Sparse(profiles, np.arange(len(buses)), weights, buses, self.constant)
            return Picked(whole).sparse(rows)
        values = self._add(np.zeros((_height(rows), len(places))), rows, position)
        return _in_turn(values, places, self.constant)


class Spiked(NamedTuple):
    """A constant row, with one entry raised in each scenario."""

    constant: Floats
    columns: Array
    values: Floats

    @property
    def scenarios(self) -> int:
        return len(self.values)

    def rows(self, rows: Rows) -> Floats:
        return _dense(self.sparse(rows))

    def sparse(self, rows: Rows) -> Sparse:
        places, position = np.unique(self.columns[rows], return_inverse=True)
        values = np.zeros((len(position), len(places)))
        values[np.arange(len(position)), position] = self.values[rows]
        return _in_turn(values, places.astype(np.int64), np.array(self.constant, float))
