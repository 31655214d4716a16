"""The inputs of a batch. They are converted a chunk at a time, so no whole copy is made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Inputs
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.fields import FINITE, POSITIVE
from fastrlf.network.internal import label_of, places
from fastrlf.network.loads import bus_positions, warn_unsupplied
from fastrlf.solving.dispatch import unsupplied
from fastrlf.solving.weighting import add_weighted

NAMES = ("p_load_mw", "q_load_mvar", "source_vm_pu")


def _block(values: Array) -> Floats:
    """Contiguous floats. Always read-only, or such inputs would compile a second kernel."""
    return checks.frozen(np.require(values, float, ["C", "A"]).view())


class Weighted(NamedTuple):
    """Bus loads as a constant plus the weighted profiles of elements."""

    constant: Floats
    terms: Sequence[tuple[Array, Array, Floats]]  # profiles, and each element's bus and weight
    scenarios: int

    def rows(self, start: int, stop: int) -> Floats:
        total = np.tile(self.constant, (stop - start, 1))
        for profiles, buses, weights in self.terms:
            add_weighted(total, _block(profiles[start:stop]), buses, weights)
        return _block(total)


class _Table(NamedTuple):
    values: Array | None
    places: Array | None  # of its columns, unless it has them all in order
    own: Floats  # the network's values

    @property
    def scenarios(self) -> int | None:
        return None if self.values is None else len(self.values)

    def rows(self, start: int, stop: int) -> Floats:
        if self.values is not None and self.places is None:
            return _block(self.values[start:stop])
        block = np.tile(self.own, (stop - start, 1))
        if self.values is not None:
            block[:, self.places] = self.values[start:stop]
        return _block(block)


def check_shape(net: Network, name: str, shape: tuple[int, ...]) -> None:
    per, count = "sources" if name == NAMES[2] else "buses", len(getattr(net, name))
    if shape[1:] != (count,) and not (name == NAMES[2] and len(shape) == 1):
        raise InputError(
            f"{name} has the shape {shape}; it must be (scenarios, {per}) = (n, {count})"
        )


def common_length(lengths: dict[str, int]) -> int:
    if len(set(lengths.values())) != 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(
            f"the inputs must have the same number of scenarios: {found or 'none is given'}"
        )
    return next(iter(lengths.values()))


class Scenarios:
    """Loads and source voltages with a row for each scenario. `first` numbers the first row."""

    def __init__(self, net: Network, p: Any, q: Any, source_vm: Any, first: int = 0) -> None:
        self.net, self.first = net, first
        self.index: Any = None
        self._tables = [self._table(*pair) for pair in zip(NAMES, (p, q, source_vm), strict=True)]
        given = zip(NAMES, self._tables, strict=True)
        self.count = common_length({n: t.scenarios for n, t in given if t.scenarios is not None})
        if self._tables[2].scenarios:
            self.require_valid(2, 0, self.count)

    def _table(self, name: str, given: Any) -> _Table | Weighted:
        net, own, columns = self.net, getattr(self.net, name), None
        if given is None:
            return _Table(None, None, own)
        if isinstance(given, Weighted):
            return given
        values = checks.real_array(name, given)
        if hasattr(given, "iloc"):
            if self.index is not None and not self.index.equals(given.index):
                raise InputError(f"{name} has another index than the other inputs; align them")
            self.index = given.index
        if hasattr(given, "columns"):
            columns = bus_positions(net, name, given.columns)
            if name == NAMES[2]:
                matches = columns[:, None] == places(net).source
                if not matches.any(axis=1).all():
                    raise InputError(f"the columns of {name} must be the ids of source buses")
                columns = matches.argmax(axis=1)
            return _Table(
                values, None if np.array_equal(columns, range(len(own))) else columns, own
            )
        if name == NAMES[2] and values.ndim == 0:
            return _Table(None, None, np.full(len(own), checks.positive(name, values.item())))
        check_shape(net, name, values.shape)
        if values.ndim == 1:
            values = np.broadcast_to(values[:, None], (len(values), len(own)))
        return _Table(values, None, own)

    def rows(self, start: int, stop: int) -> Inputs:
        return Inputs(*(table.rows(start, stop) for table in self._tables))

    def require_valid(self, which: int, start: int, stop: int) -> None:
        """Name the first bad value of one input in these rows."""
        rule, table = (POSITIVE, "source") if which == 2 else (FINITE, "bus")
        block = self._tables[which].rows(start, stop)

        def label(entry: int) -> str:
            row, column = divmod(entry, block.shape[1])
            scenario = self.first + start + row if self.index is None else self.index[start + row]
            return f"{label_of(self.net, table, column)} in scenario {scenario}"

        checks.require(rule.holds(block).ravel(), NAMES[which], block.ravel(), label, rule.wording)

    def warn_unsupplied(self) -> None:
        lost = unsupplied(self.net)
        if len(lost):
            starts = range(0, self.count, 64)
            blocks = (self._tables[0].rows(start, min(start + 64, self.count)) for start in starts)
            most = max((block[:, lost].sum(axis=1).max() for block in blocks), default=0.0)
            warn_unsupplied(self.net, lost, f"up to {most:.6g} MW")
