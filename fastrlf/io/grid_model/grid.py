"""A dataset as a balanced or an unbalanced network. Its nodes come first, and junctions follow."""

from functools import cached_property
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.io.grid_model import branches
from fastrlf.io.grid_model.branches import Section
from fastrlf.io.grid_model.components import SIGNS, THREE_WINDING, TWO_SIDED, Dataset, FaultyError
from fastrlf.network import Network, UnbalancedNetwork
from fastrlf.network.internal import from_columns
from fastrlf.network.matrices import POSITIVE_SEQUENCE, ROOT_3, in_phases

_PHASES = np.arange(3)
EXPONENTS = np.array([0, 2, 1])  # of the voltage, by a load's type


def stated_power(data: Dataset, name: str, key: str) -> Floats:
    """In W or var. A value that only updates give is 0 until then."""
    values = data[name].get(key, 0)
    is_whole = values.ndim == 2 or not name.startswith("asym")
    return values if is_whole else np.zeros((data[name].size, 3))


class Grid:
    """`rows` tells which branches stand for each component, and `ends` has their two nodes."""

    def __init__(self, data: Dataset, hertz: float) -> None:
        self.data, self.count = data, data["node"].size
        self.kv = data["node"].need("u_rated", positive=True) / 1e3
        self.rows: dict[str, slice] = {}
        self._sections: list[Section] = []
        self.ends, self.closed = np.zeros((2, 0), np.int64), np.zeros((2, 0), bool)
        self._rates: list[Floats] = []  # (MVA, kA)
        for name in (name for name in TWO_SIDED if data[name].size):
            own = data[name]
            ends = np.array([data.nodes(name, f"{end}_node") for end in ("from", "to")])
            if name.endswith("line"):
                own.require(
                    np.isclose(self.kv[ends[0]], self.kv[ends[1]], 1e-8, 0),
                    "its nodes differ in u_rated",
                    "ConflictVoltage",
                )
            closed = [own.need(f"{end}_status") != 0 for end in ("from", "to")]
            section = getattr(branches, name)(own, self.kv[ends], hertz)
            self._add(name, ends, closed, section, own.get("sn", 0))
        if (own := data[THREE_WINDING]).size:
            outer = np.concatenate([data.nodes(THREE_WINDING, f"node_{k}") for k in "123"])
            ends = np.array([outer, np.tile(self._junctions(self.kv[outer[: own.size]]), 3)])
            closed = [
                np.concatenate([own.need(f"status_{k}") != 0 for k in "123"]),
                np.ones(len(outer), bool),
            ]
            rated = np.concatenate([own.need(f"sn_{k}", positive=True) for k in "123"])
            self._add(
                THREE_WINDING, ends, closed, branches.three_winding(own, self.kv[ends]), rated
            )
        self.at = {name: data.nodes(name) for name in (*SIGNS, "shunt", "source")}
        self.on = {name: data[name].need("status") != 0 for name in self.at}
        self.kinds = {name: data[name].need("type").astype(int) for name in SIGNS}
        for name, kinds in self.kinds.items():
            data[name].require(
                np.isin(kinds, range(3)), "its type must be 0, 1 or 2", "MissingCaseForEnumError"
            )
        self.sources = np.flatnonzero(self.on["source"])

    def _junctions(self, kv: Floats) -> Array:
        self.kv = np.append(self.kv, kv)
        return np.arange(len(self.kv) - len(kv), len(self.kv))

    def _add(
        self, name: str, ends: Array, closed: list[Array], section: Section, watts: Floats
    ) -> None:
        self.rows[name] = slice(self.ends.shape[1], self.ends.shape[1] + ends.shape[1])
        self.ends, self.closed = np.hstack([self.ends, ends]), np.hstack([self.closed, closed])
        self._sections.append(section)
        self._rates.append(
            np.array([watts / 1e6, np.resize(self.data[name].get("i_n", 0), len(watts)) / 1e3])
        )

    def _names(self) -> list[str]:
        sides = {THREE_WINDING: (" 1", " 2", " 3")}
        return [
            f"{name} {k}{side}"
            for name in self.rows
            for side in sides.get(name, ("",))
            for k in self.data[name].ids.tolist()
        ]

    def source_values(self) -> tuple[Array, Floats, Floats]:
        """Of those that are on: the impedance, the voltage and its angle."""
        if not len(self.sources):
            raise FaultyError("no source is switched on; give one the status 1")
        own, rows = self.data["source"], self.sources
        ratio = own.get("rx_ratio", 0.1)
        own.require((own.get("u_ref") > 0) | ~self.on["source"], "u_ref must be a positive number")
        z = 1e6 / own.get("sk", 1e10) * (ratio + 1j) / np.hypot(ratio, 1)
        return z[rows], own.get("u_ref")[rows], np.degrees(own.get("u_ref_angle", 0))[rows]

    def shunt_admittance(self, sequence: int) -> Array:
        own = self.data["shunt"]
        siemens = own.need(f"g{sequence}") + 1j * own.need(f"b{sequence}")
        return siemens * self.kv[self.at["shunt"]] ** 2 * self.on["shunt"]

    @cached_property
    def load_buses(self) -> tuple[dict[str, Array], Array, Array]:
        """The bus of each load; and the node and the type of each bus.

        A bus has one law, so loads of a second type get a bus of their own beside their node's.
        """
        keys = [3 * self.at[name] + self.kinds[name] for name in SIGNS]
        pairs = np.unique(np.concatenate(keys))
        is_further = np.diff(pairs // 3, prepend=-1) == 0
        buses = np.where(is_further, self.count + np.cumsum(is_further) - 1, pairs // 3)
        nodes = np.append(np.arange(self.count), pairs[is_further] // 3)
        kinds = np.zeros(len(nodes), int)
        kinds[buses] = pairs % 3
        return (
            {name: buses[pairs.searchsorted(own)] for name, own in zip(SIGNS, keys, strict=True)},
            nodes,
            kinds,
        )

    def columns_of(self, name: str, symmetric: bool) -> Array:
        """For each power that a component states, its entry among the network's loads."""
        width = 3 if name.startswith("asym") else 1
        if symmetric:
            return self.load_buses[0][name].repeat(width)
        before = list(SIGNS)[: list(SIGNS).index(name)]
        first = sum(self.data[each].size * (3 if each.startswith("asym") else 1) for each in before)
        return first + np.arange(self.data[name].size * width)

    def weights(self, name: str) -> Floats:
        return (SIGNS[name] * 1e-6 * self.on[name]).repeat(3 if name.startswith("asym") else 1)

    def _loads(self, symmetric: bool, size: int) -> dict[str, Any]:
        at = np.concatenate([self.columns_of(name, symmetric) for name in SIGNS])
        weights = np.concatenate(list(map(self.weights, SIGNS)))
        found = {}
        for key, own in (("p_load_mw", "p_specified"), ("q_load_mvar", "q_specified")):
            stated = [stated_power(self.data, name, own).ravel() for name in SIGNS]
            found[key] = np.bincount(at, weights * np.concatenate(stated), size)
        return found

    def balanced(self, as_host: bool = False) -> Network:
        """After the components' branches come the sources', and then ties of no impedance."""
        (z_source, vm, va), (_, nodes, kinds) = self.source_values(), self.load_buses
        ends = np.where(self.ends < self.count, self.ends, self.ends + len(nodes) - self.count)
        extra = len(nodes) - self.count
        kv = np.insert(self.kv, self.count, self.kv[nodes[self.count :]])
        on = self.closed[0] | self.closed[1]
        looped = (ends[0] == ends[1]) & self.closed.all(axis=0)
        cut = (~self.closed & on) | [np.zeros_like(looped), looped]
        at = self.at["source"][self.sources]
        first, kv = len(kv), np.r_[kv, kv[ends[cut]], kv[at]]
        ends[cut], behind = first + np.arange(cut.sum()), len(kv) - len(at) + np.arange(len(at))
        ties = [nodes[self.count :], self.count + np.arange(extra)]
        further = np.c_[[behind, at], ties, ends[:, looped]].astype(int)
        ids = np.append(
            self.data["node"].ids, self.data["node"].ids.max() + 1 + np.arange(len(kv) - self.count)
        )
        sections = [each.as_host() if as_host and each.as_host else each for each in self._sections]
        z, y, ratio = (
            np.concatenate(
                [np.broadcast_to(each[:3][k], len(each.z)) for each in sections]
                + [np.full(further.shape[1], k == 2)]
            )
            + 0j
            for k in range(3)
        )
        z[len(on) :][: len(at)] = z_source * np.maximum(1e-20 / np.abs(z_source), 1)
        shunt = self.shunt_admittance(1)
        rates = np.hstack([*self._rates, np.zeros((2, further.shape[1]))])
        names = [f"source {k}" for k in self.data["source"].ids[self.sources]] + [
            f"tie {k}" for k in range(further.shape[1] - len(at))
        ]
        return Network(
            base_mva=1.0,
            bus_ids=ids[: len(nodes)],
            base_kv=kv[: len(nodes)],
            junction_ids=ids[len(nodes) :],
            junction_base_kv=kv[len(nodes) :],
            branch_ids=self._names() + names,
            from_bus=ids[np.append(ends[0], further[0])],
            to_bus=ids[np.append(ends[1], further[1])],
            in_service=np.append(on, np.ones(further.shape[1], bool)),
            r_pu=z.real,
            x_pu=z.imag,
            b_pu=y.imag,
            g_from_pu=y.real / 2,
            g_to_pu=y.real / 2,
            tap=np.abs(ratio),
            shift_degree=np.degrees(np.angle(ratio)),
            rate_mva=rates[0],
            rate_from_ka=rates[1],
            rate_to_ka=rates[1],
            source_bus=ids[behind],
            source_vm_pu=vm,
            source_va_degree=va,
            g_shunt_mw=np.bincount(self.at["shunt"], shunt.real, len(nodes)),
            b_shunt_mvar=np.bincount(self.at["shunt"], shunt.imag, len(nodes)),
            **{
                f"const_{law}_{part}": 1.0 * (kinds == kind)
                for law, kind in (("z", 1), ("i", 2))
                for part in "pq"
            },
            **self._loads(True, len(nodes)),
        )

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array]:
        """Between phases, of the branches, the shunts and the sources that are on."""
        z = self.source_values()[0][:, None, None]
        y1, y0 = (self.shunt_admittance(k)[:, None, None] for k in (1, 0))
        sources = in_phases(
            1 / z / self.data["source"].get("z01_ratio", 1)[self.sources, None, None], 1 / z, 1 / z
        )
        return (
            np.concatenate([each.phases() for each in self._sections] + [np.zeros((0, 6, 6))]),
            in_phases(y0, y1, y1),
            sources,
        )

    def unbalanced(self) -> UnbalancedNetwork:
        """After the components' branches come the shunts."""
        data, (y, shunts, sources), (_, vm, va) = self.data, self.matrices, self.source_values()
        kv = self.kv[self.ends.T].repeat(3, 1)
        at = self.at["shunt"]
        feeds = self.at["source"][self.sources]
        rates, none = np.hstack([*self._rates, np.zeros((2, 0))])[..., None], np.zeros(3 * len(at))
        sources = sources * np.minimum(1e20 / np.abs(sources[:, :1, :1]), 1)  # as stiff as matters
        widths = [3 if name.startswith("asym") else 1 for name in SIGNS]
        nodes, kinds = (
            np.concatenate(
                [own[name].repeat(width) for name, width in zip(SIGNS, widths, strict=True)]
            )
            for own in (self.at, self.kinds)
        )
        legs = (3 * np.concatenate([self.at[name] for name in SIGNS])[:, None] + _PHASES).ravel()
        return from_columns(
            {
                "bus_ids": [
                    *map(str, data["node"].ids.tolist()),
                    *(f"star {k}" for k in data[THREE_WINDING].ids),
                ],
                "base_kv": self.kv,
                "node_bus": np.arange(len(self.kv)).repeat(3),
                "node_number": np.tile(_PHASES + 1, len(self.kv)),
                "branch_ids": self._names() + [f"shunt {k}" for k in data["shunt"].ids.tolist()],
                "branch_size": np.repeat([6, 3], [len(y), len(at)]),
                "is_shunt": np.repeat([False, True], [len(y), len(at)]),
                "y_siemens": np.append(
                    y / kv[:, :, None] / kv[:, None], shunts / self.kv[at, None, None] ** 2
                ),
                "conductor_node": (3 * np.append(self.ends.T, at)[:, None] + _PHASES).ravel(),
                "conductor_terminal": np.append(np.tile([0, 0, 0, 1, 1, 1], len(y)), none),
                "conductor_closed": np.append(self.closed.T.repeat(3), none + 1),
                "conductor_rate_ka": np.append(rates[0] / ROOT_3 / kv + rates[1], none),
                "source_ids": [f"source {k}" for k in data["source"].ids[self.sources]],
                "source_size": np.full(len(feeds), 3),
                "source_vm_pu": vm,
                "source_va_degree": va,
                "source_node": (3 * feeds[:, None] + _PHASES).ravel(),
                "source_emf_kv": np.outer(self.kv[feeds] / ROOT_3, POSITIVE_SEQUENCE).ravel(),
                "source_y_siemens": (sources / self.kv[feeds, None, None] ** 2).ravel(),
                "load_ids": [
                    f"{name} {k}{phase}"
                    for name, width in zip(SIGNS, widths, strict=True)
                    for k in data[name].ids.tolist()
                    for phase in (("",), (" a", " b", " c"))[width > 1]
                ],
                "load_size": np.repeat(
                    [3 // width for width in widths],
                    [data[name].size * width for name, width in zip(SIGNS, widths, strict=True)],
                ),
                "load_legs": np.c_[legs, np.full(len(legs), -1)],
                "load_kv": self.kv[nodes] / ROOT_3,
                "load_model": np.array([1, 2, 5])[kinds],
                **self._loads(False, len(nodes)),
            }
        )
