"""Scenarios that share a network, solved as one batch, and the host's outputs for them."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np

from fastrlf.adapters.power_grid_model.updates import Change, Key, in_scenario, present
from fastrlf.compiled.types import Array, Floats
from fastrlf.io.grid_model.components import SIGNS, THREE_WINDING, Dataset
from fastrlf.io.grid_model.grid import EXPONENTS, Grid
from fastrlf.network.internal import AnyNetwork, require_balanced
from fastrlf.network.matrices import POSITIVE_SEQUENCE, ROOT_3
from fastrlf.radial.tree import tree_of
from fastrlf.solving.batch import solve_found
from fastrlf.solving.dispatch import nodal_of
from fastrlf.solving.tables import Weighted

Columns = dict[str, Callable[[], Any]]
_PARTS = {"p_specified": "p_load_mw", "q_specified": "q_load_mvar"}


def is_light(key: Key) -> bool:
    """Whether a change leaves the network as it is."""
    return (
        key[0] in SIGNS
        or key == ("source", "u_ref")
        or key[0].endswith(("regulator", "sensor", "fault"))
    )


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
            balanced = require_balanced(network, "a symmetric calculation")
            nodes = tree_of(balanced).node_of[np.append(np.arange(grid.count), stars)]
            self.live = np.isfinite(
                np.append(np.zeros(len(tree_of(balanced).nodes)), np.nan)[nodes]
            )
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
            found.setdefault(
                b"".join(each.values[row].tobytes() for each in shaping.values()), []
            ).append(row)
        layout = symmetric, *((key, each.rows.tobytes()) for key, each in shaping.items())
        for mark, rows in found.items() if shaping else [(b"", scenarios)] * bool(len(scenarios)):
            yield (
                np.asarray(rows),
                partial(self._prepared, (layout, mark), shaping, rows[0], symmetric),
            )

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
        self._count = len(rows)
        self._rows: Any = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
        self._phases = () if prepared.symmetric else (3,)
        self._found: dict[str, Any] = {}
        self.failed = np.zeros(len(rows), bool)
        if prepared.network is not None:
            outputs = ["voltages", "flows" if prepared.symmetric else "conductors"][
                : 1 + with_flows
            ]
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
            terms.append((values.reshape(self._count, -1), at[entries], new))
        return Weighted(constant, terms, self._count)

    def _by_element(self, values: Array) -> Array:
        """So that it broadcasts over the phases."""
        return values[..., None] if self._phases else values

    def _at_nodes(self, key: str) -> Floats:
        count = self.grid.count
        if not self._found:
            return np.zeros((self._count, count, *self._phases))
        values = self._found[key].reshape(self._count, -1, *self._phases)[:, :count]
        return (
            values
            if self.prepared.live[:count].all()
            else np.where(self._by_element(self.prepared.live[:count]), values, 0.0)
        )

    vm = cached_property(lambda self: self._at_nodes("vm_pu"))
    angle = cached_property(lambda self: self._at_nodes("va_degree") * (np.pi / 180))

    def phasors(self, nodes: Array) -> Array:
        return self.vm[:, nodes] * np.exp(1j * self.angle[:, nodes])

    def volts(self, nodes: Any) -> Floats:
        return self.vm[:, nodes] * self._by_element(
            self.grid.kv[: self.grid.count][nodes] * (1e3 / ROOT_3 if self._phases else 1e3)
        )

    def flow(self, rows: Any, end: int) -> tuple[Floats, Floats]:
        """P and Q into some branches."""
        is_on = (self.prepared.live[self.grid.ends[end]] & self.grid.closed[end])[rows]
        if not self._found:
            return (none := np.zeros((self._count, len(is_on), *self._phases))), none
        if self._phases:
            size = self.grid.ends.shape[1]
            parts = [
                self._found[key][:, : 6 * size].reshape(-1, size, 2, 3)[:, rows, end]
                for key in ("p_mw", "q_mvar")
            ]
        else:
            parts = [
                self._found[key.format(("from", "to")[end])][:, : self.grid.ends.shape[1]][:, rows]
                for key in ("p_{}_mw", "q_{}_mvar")
            ]
        p, q = (
            1e6 * each if is_on.all() else np.where(self._by_element(is_on), 1e6 * each, 0.0)
            for each in parts
        )
        return p, q

    def _derived(
        self, powers: Callable[[], tuple[Floats, Floats]], nodes: Array, suffix: str = ""
    ) -> Columns:
        """P, Q, S and the current, each worked out once."""
        both = cache(powers)
        s = cache(lambda: np.sqrt(both()[0] ** 2 + both()[1] ** 2))
        i = cache(lambda: s() / (self.volts(nodes) * (1 if self._phases else ROOT_3) + 1e-300))
        return {
            f"p{suffix}": lambda: both()[0],
            f"q{suffix}": lambda: both()[1],
            f"s{suffix}": s,
            f"i{suffix}": i,
        }

    def _load(self, name: str) -> tuple[Floats, Floats]:
        at, exponents = self.grid.at[name], EXPONENTS[self.grid.kinds[name]]
        factor = self._by_element((self.column((name, "status")) != 0) * self.prepared.live[at])
        factor = (
            factor * self.vm[:, at] ** self._by_element(exponents) if exponents.any() else factor
        )
        parts = [self.column((name, column)) for column in _PARTS]
        if name.startswith("asym") != bool(self._phases):
            parts = [each[..., None] / 3 if self._phases else each.sum(axis=-1) for each in parts]
        p, q = (
            np.broadcast_to(each * factor, (self._count, len(at), *self._phases)) for each in parts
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
        grid, total = self.grid, np.zeros((self._count, 3), complex)
        rows = np.flatnonzero(((grid.ends == node) & grid.closed).any(axis=0))
        polar = (
            np.nan_to_num(self._found[key].reshape(self._count, -1, 3)[:, grid.ends[:, rows].T])
            for key in ("vm_pu", "va_degree")
        )
        v = (next(polar) * np.exp(1j * np.radians(next(polar)))).reshape(self._count, -1, 6)
        wiring = nodal_of(
            self.prepared.network
        ).circuit.wiring  # which has the open ends eliminated
        s = self._drawn_by(
            3 * wiring.actual[: 36 * grid.ends.shape[1]].reshape(-1, 6, 6)[rows], v
        ).reshape(self._count, -1, 2, 3)
        total += s[:, (grid.ends[:, rows] == node).T].sum(axis=1)
        for name, sign in (SIGNS | {"shunt": 1.0}).items():
            if (here := grid.at[name] == node).any():
                p, q = self.appliance(name)
                total += sign * (p[:, here] + 1j * q[:, here]).sum(axis=1)
        return total

    def _source(self) -> tuple[Floats, Floats]:
        """A stiff source's own current is lost in rounding, so a node's total is shared out."""
        grid, own, width = self.grid, self.grid.data["source"], 3 if self._phases else 1
        s, at = np.zeros((self._count, own.size, width), complex), grid.at["source"][grid.sources]
        emf = (self.column(("source", "u_ref")) * np.exp(1j * own.get("u_ref_angle", 0)))[
            ..., grid.sources, None
        ]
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
            y = (grid.matrices[2] if self._phases else 1 / grid.source_values()[0][:, None, None])[
                here
            ] * (1e6 / width)
            for k, row in enumerate(grid.sources[here].tolist()):
                driven = (total / v).conj() + np.einsum("kij,...kj->...i", y, e[..., [k], :] - e)
                s[:, row] = v * (driven @ (y[k] @ np.linalg.inv(y.sum(axis=0))).T).conj()
        s = s.reshape(self._count, own.size, *self._phases)
        return s.real, s.imag

    def appliance(self, name: str) -> tuple[Floats, Floats]:
        if name not in self._appliances:
            self._appliances[name] = (
                self._load(name) if name in SIGNS else getattr(self, f"_{name}")()
            )
        return self._appliances[name]

    _appliances = cached_property(lambda self: dict[str, tuple[Floats, Floats]]())

    def _injection(self, part: int) -> Floats:
        grid, width = self.grid, 3 if self._phases else 1
        terms = [
            (
                self.appliance(name)[part].reshape(self._count, -1),
                (width * grid.at[name][:, None] + np.arange(width)).ravel(),
                np.full(width * len(grid.at[name]), -sign),
            )
            for name, sign in (SIGNS | {"source": -1.0}).items()
            if len(grid.at[name])
        ]
        return (
            Weighted(np.zeros(width * grid.count), terms, self._count)
            .rows(slice(0, self._count))
            .reshape(self._count, -1, *self._phases)
        )

    def _branch(self, name: str) -> Columns:
        grid, own, rows, found = self.grid, self.grid.data[name], self.grid.rows[name], Columns()
        sides = {"_from": (rows, 0), "_to": (rows, 1)}
        if name == THREE_WINDING:
            sides = {
                f"_{k + 1}": (slice(rows.start + k * own.size, rows.start + (k + 1) * own.size), 0)
                for k in range(3)
            }
        for suffix, (part, end) in sides.items():
            found |= self._derived(partial(self.flow, part, end), grid.ends[end, part], suffix)

        def use(suffix: str) -> Floats:
            if name.endswith("line"):
                i = found[f"i{suffix}"]()
                return (
                    np.maximum(np.maximum(i[..., 0], i[..., 1]), i[..., 2]) if self._phases else i
                ) / own.get("i_n")
            s = found[f"s{suffix}"]()
            return (s.sum(axis=-1) if self._phases else s) / own.get(
                "sn" + suffix * (name == THREE_WINDING), np.inf
            )

        found |= {f"loading{suffix}": partial(use, suffix) for suffix in sides}
        return found | {"loading": lambda: reduce(np.maximum, map(use, sides))}

    def columns(self, name: str) -> Columns:
        found: Columns = {"energized": partial(self.prepared.energized, name)}
        if name == "node":
            found |= {
                "u_pu": lambda: self.vm,
                "u_angle": lambda: self.angle,
                "u": partial(self.volts, slice(None)),
            }
            return found | {"p": partial(self._injection, 0), "q": partial(self._injection, 1)}
        if name in self.grid.rows:
            return found | self._branch(name)
        found |= self._derived(partial(self.appliance, name), self.grid.at[name])
        found["energized"] = lambda: (
            self.prepared.energized(name) & (self.column((name, "status")) != 0)
        )
        return found | {"pf": lambda: found["p"]() / (found["s"]() + 1e-300)}
