"""Scenarios that share a network, solved as one batch."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastrlf.adapters.power_grid_model.updates import Change, Key, in_scenario, present
from fastrlf.compiled.types import Array, Floats
from fastrlf.io.grid_model.components import SIGNS, THREE_WINDING, Dataset
from fastrlf.io.grid_model.grid import EXPONENTS, Grid
from fastrlf.network.internal import AnyNetwork, require_balanced
from fastrlf.network.matrices import POSITIVE_SEQUENCE
from fastrlf.radial.tree import tree_of
from fastrlf.solving.batch import solve_found
from fastrlf.solving.dispatch import nodal_of
from fastrlf.solving.tables import Weighted

_PARTS = {"p_specified": "p_load_mw", "q_specified": "q_load_mvar"}


def is_light(key: Key) -> bool:
    """Whether a change leaves the network as it is."""
    has_no_part = key[0].endswith(("regulator", "sensor", "fault"))
    return has_no_part or key[0] in SIGNS or key == ("source", "u_ref")


class Prepared:
    """A grid with its network, and which of its nodes a source reaches."""

    def __init__(self, grid: Grid, symmetric: bool) -> None:
        self.grid, self.symmetric, self.live = grid, symmetric, np.zeros(len(grid.kv), bool)
        self.network: Any = None
        if not len(grid.sources):
            return
        self.network = network = grid.balanced(as_host=True) if symmetric else grid.unbalanced()
        if symmetric:
            stars = len(network.bus_ids) + np.arange(len(grid.kv) - grid.count)
            tree = tree_of(require_balanced(network, "a symmetric calculation"))
            self.live = tree.node_of[np.append(np.arange(grid.count), stars)] < len(tree.nodes)
        else:
            self.live = nodal_of(network).circuit.live[::3]

    def energized(self, name: str) -> Any:
        grid = self.grid
        if name in grid.rows:
            own = (self.live[grid.ends] & grid.closed)[:, grid.rows[name]]
            return own[0].reshape(3, -1).any(axis=0) if name == THREE_WINDING else own.any(axis=0)
        return self.live[: grid.count] if name == "node" else self.live[grid.at[name]]


class Models:
    """Prepared grids, by the taps and switches in which they differ from the dataset."""

    _MOST = 64

    def __init__(self, data: Dataset, hertz: float) -> None:
        self.data, self.hertz, self._kept = data, hertz, dict[object, Prepared]()
        self._plain = Grid(data, hertz)

    def groups(
        self, changes: Mapping[Key, Change], scenarios: Array, symmetric: bool
    ) -> Iterator[tuple[Array, Callable[[], Prepared]]]:
        shaping = {key: each for key, each in changes.items() if not is_light(key)}
        found: dict[bytes, list[int]] = {}
        for row in scenarios.tolist() if shaping else ():
            mark = b"".join(each.values[row].tobytes() for each in shaping.values())
            found.setdefault(mark, []).append(row)
        layout = symmetric, *((key, each.rows.tobytes()) for key, each in shaping.items())
        for mark, rows in found.items() if shaping else [(b"", scenarios)] * bool(len(scenarios)):
            prepare = partial(self._prepared, (layout, mark), shaping, rows[0], symmetric)
            yield np.asarray(rows), prepare

    def _prepared(
        self, mark: object, shaping: Mapping[Key, Change], row: int, symmetric: bool
    ) -> Prepared:
        if (found := self._kept.get(mark)) is None:
            grid = (
                Grid(in_scenario(self.data, shaping, row), self.hertz) if shaping else self._plain
            )
            if len(self._kept) * grid.count > 1e5 or len(self._kept) >= self._MOST:
                self._kept = {}
            found = self._kept[mark] = Prepared(grid, symmetric)
        return found


class Solved:
    """Arrays are (scenarios, elements), and then phases if asymmetric. Powers are in W and var."""

    def __init__(
        self,
        prepared: Prepared,
        changes: Mapping[Key, Change],
        rows: Array,
        with_flows: bool,
        options: Mapping[str, Any],
    ) -> None:
        self.prepared = prepared
        self.grid = prepared.grid
        self._changes = changes
        self.count = len(rows)
        self._rows: Any = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        self.width = 1 if prepared.symmetric else 3
        self._phases = () if prepared.symmetric else (3,)
        self._found: dict[str, Any] = {}
        self.failed = np.zeros(len(rows), bool)
        if prepared.network is not None:
            outputs = ["voltages"] + ["flows" if prepared.symmetric else "conductors"] * with_flows
            given = {key: self._loads(prepared.network, column) for column, key in _PARTS.items()}
            vm = self.column(("source", "u_ref"))[..., self.grid.sources]
            given["source_vm_pu"] = vm if vm.ndim == 2 else None
            self._found = solve_found(
                prepared.network, {**given, **options, "outputs": outputs}, warns=False
            )
            self.failed = self._found["code"] != 0

    def column(self, key: Key) -> Floats:
        """With a leading axis of scenarios only if it changes."""
        own = present(self.grid.data, key)
        return self._changes[key].whole(own, self._rows) if key in self._changes else own

    def _loads(self, network: AnyNetwork, column: str) -> Any:
        grid, constant, terms = self.grid, np.array(getattr(network, _PARTS[column])), []
        for name, sign in SIGNS.items():
            if (name, column) not in self._changes and (name, "status") not in self._changes:
                continue
            at = grid.columns_of(name, self.prepared.symmetric)
            weights = grid.weights(name)
            own = present(grid.data, (name, column))
            if (name, "status") in self._changes:
                on = self.column((name, "status")) != 0
                values = self.column((name, column)) * on.reshape(*on.shape, *[1] * (own.ndim - 1))
                entries = np.arange(own.size)
                new = np.full(own.size, sign * 1e-6)
            else:
                change = self._changes[name, column]
                values = change.values[self._rows]
                entries = np.arange(own.size).reshape(own.shape)[change.rows].ravel()
                new = weights[entries]
            constant -= np.bincount(at[entries], (weights * own.ravel())[entries], len(constant))
            terms.append((values.reshape(self.count, -1), at[entries], new))
        return Weighted(constant, terms, self.count)

    def _by_element(self, values: Array) -> Array:
        """So that it broadcasts over the phases."""
        return values[..., None] if self._phases else values

    def _at_nodes(self, key: str) -> Floats:
        count = self.grid.count
        if not self._found:
            return np.zeros((self.count, count, *self._phases))
        values = self._found[key].reshape(self.count, -1, *self._phases)[:, :count]
        live = self.prepared.live[:count]
        return values if live.all() else np.where(self._by_element(live), values, 0.0)

    vm = cached_property(lambda self: self._at_nodes("vm_pu"))
    degrees = cached_property(lambda self: self._at_nodes("va_degree"))

    def phasors(self, nodes: Array) -> Array:
        return self.vm[:, nodes] * np.exp(1j * np.radians(self.degrees[:, nodes]))

    def terminals(self, rows: Any, end: int) -> tuple[Floats, Floats, Array, Array]:
        """P and Q in MW into one end of some branches: two tables, each branch's first column in
        them, and whether it is on."""
        is_on = (self.prepared.live[self.grid.ends[end]] & self.grid.closed[end])[rows]
        at, side = np.arange(self.grid.ends.shape[1])[rows], ("from", "to")[end]
        if not self._found:
            return (none := np.zeros((self.count, self.width))), none, 0 * at, is_on
        if self._phases:
            return self._found["p_mw"], self._found["q_mvar"], 6 * at + 3 * end, is_on
        return self._found[f"p_{side}_mw"], self._found[f"q_{side}_mvar"], at, is_on

    def _load(self, name: str) -> tuple[Floats, Floats]:
        at, exponents = self.grid.at[name], EXPONENTS[self.grid.kinds[name]]
        is_on = (self.column((name, "status")) != 0) * self.prepared.live[at]
        factor = 1.0 if is_on.all() else self._by_element(is_on)
        if exponents.any():
            factor = factor * self.vm[:, at] ** self._by_element(exponents)
        parts = [self.column((name, column)) for column in _PARTS]
        if name.startswith("asym") != bool(self._phases):
            parts = [each[..., None] / 3 if self._phases else each.sum(axis=-1) for each in parts]
        p, q = (
            np.broadcast_to(each * factor, (self.count, len(at), *self._phases)) for each in parts
        )
        return p, q

    def _drawn_by(self, y: Array, v: Array) -> Array:
        """By matrices between phases, per unit."""
        return v * np.einsum("kij,skj->ski", y, v).conj() * (1e6 / 3)

    def _shunt(self) -> tuple[Floats, Floats]:
        at = self.grid.at["shunt"]
        if self._phases and self._found:
            s = self._drawn_by(self.grid.matrices[1], self.phasors(at))
        else:
            s = self.vm[:, at] ** 2 * self._by_element(1e6 * self.grid.shunt_admittance(1).conj())
        return s.real, s.imag

    def _leaving(self, node: int) -> Array:
        """All that a node's branches and appliances take, by phase."""
        grid, total = self.grid, np.zeros((self.count, 3), complex)
        rows = np.flatnonzero(((grid.ends == node) & grid.closed).any(axis=0))
        polar = (
            np.nan_to_num(self._found[key].reshape(self.count, -1, 3)[:, grid.ends[:, rows].T])
            for key in ("vm_pu", "va_degree")
        )
        v = (next(polar) * np.exp(1j * np.radians(next(polar)))).reshape(self.count, -1, 6)
        wiring = nodal_of(self.prepared.network).circuit.wiring  # with the open ends eliminated
        y = 3 * wiring.actual[: 36 * grid.ends.shape[1]].reshape(-1, 6, 6)[rows]
        s = self._drawn_by(y, v).reshape(self.count, -1, 2, 3)
        total += s[:, (grid.ends[:, rows] == node).T].sum(axis=1)
        for name, sign in (SIGNS | {"shunt": 1.0}).items():
            if (here := grid.at[name] == node).any():
                p, q = self.appliance(name)
                total += sign * (p[:, here] + 1j * q[:, here]).sum(axis=1)
        return total

    def _source(self) -> tuple[Floats, Floats]:
        """A stiff source's own current is lost in rounding, so a node's total is shared out."""
        grid, own, width = self.grid, self.grid.data["source"], self.width
        s, at = np.zeros((self.count, own.size, width), complex), grid.at["source"][grid.sources]
        emf = self.column(("source", "u_ref")) * np.exp(1j * own.get("u_ref_angle", 0))
        emf = emf[..., grid.sources, None]
        for node in np.unique(at).tolist():
            here = np.flatnonzero(at == node)
            if self._phases:
                total = self._leaving(node)
            else:
                p, q = (
                    self._found[key][:, grid.ends.shape[1] + here]
                    for key in ("p_to_mw", "q_to_mvar")
                )
                total = -1e6 * (p + 1j * q).sum(axis=1, keepdims=True)
            if len(here) == 1:
                s[:, grid.sources[here[0]]] = total
                continue
            v = self.phasors(np.array([node])).reshape(-1, width)
            e = emf[..., here, :] * POSITIVE_SEQUENCE[:width]
            y = grid.matrices[2] if self._phases else 1 / grid.source_values()[0][:, None, None]
            y = y[here] * (1e6 / width)
            for k, row in enumerate(grid.sources[here].tolist()):
                driven = (total / v).conj() + np.einsum("kij,...kj->...i", y, e[..., [k], :] - e)
                s[:, row] = v * (driven @ (y[k] @ np.linalg.inv(y.sum(axis=0))).T).conj()
        s = s.reshape(self.count, own.size, *self._phases)
        return s.real, s.imag

    def appliance(self, name: str) -> tuple[Floats, Floats]:
        if name not in self._appliances:
            self._appliances[name] = (
                self._load(name) if name in SIGNS else getattr(self, f"_{name}")()
            )
        return self._appliances[name]

    _appliances = cached_property(lambda self: dict[str, tuple[Floats, Floats]]())

    def injection(self, part: int) -> Floats:
        """P or Q of each node, with its phases side by side."""
        grid, width, terms = self.grid, self.width, []
        for name, sign in (SIGNS | {"source": -1.0}).items():
            if len(at := self.phases_of(grid.at[name])):
                powers = self.appliance(name)[part].reshape(self.count, -1)
                terms.append((powers, at, np.full(len(at), -sign)))
        return Weighted(np.zeros(width * grid.count), terms, self.count).rows(slice(0, self.count))

    def phases_of(self, nodes: Array) -> Array:
        return (self.width * nodes[:, None] + np.arange(self.width)).ravel()
