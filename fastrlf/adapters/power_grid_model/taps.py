"""The host's four strategies for tap regulators. All scenarios search side by side, in batches."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fastrlf.adapters.power_grid_model.solving import Prepared, Solved
from fastrlf.adapters.power_grid_model.updates import Change, Key, present
from fastrlf.compiled.types import Array, Floats
from fastrlf.io.grid_model.branches import tap_range
from fastrlf.io.grid_model.components import REGULATOR, THREE_WINDING, Dataset, FaultyError

STRATEGIES = ("disabled", "any_valid_tap", "min_voltage_tap", "max_voltage_tap", "fast_any_tap")
Batches = Callable[[Mapping[Key, Change], Array], Iterator[tuple[Array, Solved]]]


class _Regulator(NamedTuple):
    name: str  # of its transformer's component
    row: int
    side: int
    low: float
    high: float
    up: int  # the step that raises the voltage


def regulators_of(data: Dataset) -> list[_Regulator]:
    own, found = data[REGULATOR], []
    objects = own.need("regulated_object")
    own.require(
        np.triu(objects[:, None] == objects, 1).sum(axis=0) == 0,
        "its transformer has a regulator already",
        "PowerGridError",
    )
    for target, side in zip(
        objects.tolist(), own.need("control_side").astype(int).tolist(), strict=True
    ):
        name = THREE_WINDING if target in data[THREE_WINDING].ids else "transformer"
        try:
            unit, row = data[name], int(data.rows(name, np.array([target]))[0])
        except FaultyError as error:
            raise FaultyError(
                str(error), error.kind.replace("IDWrongType", "InvalidRegulatedObject")
            ) from None
        direction = 1 if unit.get("tap_max")[row] > unit.get("tap_min")[row] else -1
        low, high = tap_range(unit)[:, row]
        up = direction * (1 if unit.get("tap_side")[row] == side else -1)
        found.append(_Regulator(name, row, side, low, high, up))
    return found


def _terminal(prepared: Prepared, each: _Regulator) -> tuple[int, int]:
    """The branch and the end where it measures."""
    first = prepared.grid.rows[each.name].start + each.row
    if each.name == THREE_WINDING:
        return first + each.side * prepared.grid.data[each.name].size, 0
    return first, each.side


def _ranks(prepared: Prepared, regulators: list[_Regulator], is_on: Array) -> Floats:
    """How many regulated transformers lie between each and a source; inf if it cannot act."""
    from scipy.sparse import coo_array, csgraph

    grid, terminals = prepared.grid, [_terminal(prepared, each) for each in regulators]
    lengths, closed = np.full(grid.ends.shape[1], 1e-9), grid.closed[0] & grid.closed[1]
    lengths[[branch for (branch, _), on in zip(terminals, is_on, strict=True) if on]] = 1
    ends, first = np.unique(np.sort(grid.ends[:, closed], axis=0), axis=1, return_index=True)
    graph = coo_array(
        (lengths[closed][first], tuple(ends.astype(np.int32))), (len(grid.kv),) * 2
    ).tocsr()
    far = csgraph.dijkstra(graph, False, grid.at["source"][grid.sources], min_only=True)
    found = [
        far[grid.ends[:, branch]].min() if closed[branch] else np.inf for branch, _ in terminals
    ]
    return np.where(is_on, np.rint(found), np.inf)


def _errors(solved: Solved, regulators: list[_Regulator]) -> Floats:
    """(scenarios, regulators): 1 above the band, -1 below it, and else 0."""
    grid, found = solved.grid, []
    u_set, band, r, x = (
        solved.column((REGULATOR, key))
        for key in ("u_set", "u_band", "line_drop_compensation_r", "line_drop_compensation_x")
    )
    z = np.nan_to_num(r) + 1j * np.nan_to_num(x)
    for k, each in enumerate(regulators):
        branch, end = _terminal(solved.prepared, each)
        *tables, first, is_on = solved.terminals([branch], end)
        p, q = (1e6 * is_on * each[:, first[0] :][:, : solved.width] for each in tables)
        node = grid.ends[end, branch]
        u = solved.vm[:, node].reshape(p.shape) * grid.kv[node] * 1e3
        # Both are turned so that the voltage is real. The current runs into the transformer,
        # and with three phases the host takes a third of the drop.
        found.append(np.abs(u + z[..., k, None] * (p - 1j * q) / (u + 1e-300)).mean(axis=1))
    gap = np.transpose(found) - u_set
    return np.sign(gap) * (np.abs(gap) > band / 2)


class Search:
    """`changes` ends with the taps that were found, and `acts` tells which regulators had a say."""

    def __init__(
        self, data: Dataset, changes: Mapping[Key, Change], count: int, batches: Batches
    ) -> None:
        self._data, self._batches, self._own = data, batches, regulators_of(data)
        self.changes, every = dict(changes), slice(None)
        self._low, self._high, self._up = np.array([each[3:] for each in self._own]).T

        def column(key: Key) -> Floats:
            own = present(data, key)
            if key in changes:
                return np.array(changes[key].whole(own, every))
            return np.tile(own, (count, 1))

        for name in {each.name for each in self._own}:
            values = column((name, "tap_pos"))
            values = np.where(np.isnan(values), data[name].get("tap_nom", 0), values)
            self.changes[name, "tap_pos"] = Change(np.arange(data[name].size), values)
        stated = [self.changes[each.name, "tap_pos"].values[:, each.row] for each in self._own]
        self.taps = np.clip(np.transpose(stated), self._low, self._high)
        self.acts = column((REGULATOR, "status")) != 0
        self._ranks = np.full(self.taps.shape, np.inf)
        self.hunting = np.zeros(count, bool)

    def _measure(self, scenarios: Array, is_first: bool = False) -> Floats:
        for k, each in enumerate(self._own):
            self.changes[each.name, "tap_pos"].values[:, each.row] = self.taps[:, k]
        errors = np.zeros(self.taps.shape)
        for rows, solved in self._batches(self.changes, scenarios):
            errors[rows] = np.nan_to_num(_errors(solved, self._own))
            if is_first and len(solved.grid.sources):
                for is_on in np.unique(self.acts[rows], axis=0):
                    alike = rows[(self.acts[rows] == is_on).all(axis=1)]
                    self._ranks[alike] = _ranks(solved.prepared, self._own, is_on)
        return errors * self.acts

    def _settle(self, scenarios: Array, bisects: bool) -> None:
        """Of the regulators that want to move, those nearest a source go first."""
        low, high = np.broadcast_arrays(self._low, self._high, self.taps)[:2]
        low, high, seen = low.copy(), high.copy(), set[tuple[int, bytes]]()
        while len(scenarios):
            way = -self._measure(scenarios) * self._up
            wanted = np.clip(self.taps + way, self._low, self._high)
            if bisects:
                low, high = np.where(way > 0, self.taps, low), np.where(way < 0, self.taps, high)
                middle = np.where(
                    self._up > 0, np.ceil((low + high) / 2), np.floor((low + high) / 2)
                )
                wanted = np.where((way != 0) & ((middle - self.taps) * way > 0), middle, wanted)
            ranks = np.where(wanted != self.taps, self._ranks, np.inf)
            moves = (ranks == ranks.min(axis=1, keepdims=True)) & (wanted != self.taps)
            behind = self._ranks > ranks.min(axis=1, keepdims=True)
            low, high = np.where(behind, self._low, low), np.where(behind, self._high, high)
            for row in scenarios.tolist():
                state = row, np.array([self.taps[row], low[row], high[row]]).tobytes()
                self.hunting[row] |= state in seen
                seen.add(state)
            self.taps = np.where(moves, wanted, self.taps)
            scenarios = np.flatnonzero(moves.any(axis=1) & ~self.hunting)

    def run(self, scenarios: Array, strategy: str) -> None:
        self._measure(scenarios, is_first=True)
        self.acts &= np.isfinite(self._ranks)
        push = {"min_voltage_tap": -1, "max_voltage_tap": 1}.get(strategy, 0) * self._up * self.acts
        self.taps = np.clip(self.taps + 256 * push, self._low, self._high)
        self._settle(scenarios, strategy == "fast_any_tap")
        if push.any():  # the others' moves may have left room for one more step
            self.taps = np.clip(self.taps + push, self._low, self._high)
            self._settle(scenarios[~self.hunting[scenarios]], False)
