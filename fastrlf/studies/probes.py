"""Load flows with power added at one site each, and their margins to the limits."""

from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.network import Network, UnbalancedNetwork
from fastrlf.network.fields import FIELDS, ZIP_FIELDS
from fastrlf.network.internal import AnyNetwork, columns_of, from_columns, places, voltage_ids
from fastrlf.network.unbalanced import COLUMNS
from fastrlf.result import Result
from fastrlf.result.single import phase_vm
from fastrlf.solving.batch import solve_found
from fastrlf.solving.tables import Spiked
from fastrlf.studies.slopes import Sites, linear_at

OVER, UNDER, LOADING, REVERSE = range(4)
# A summary has the excess over a voltage limit, but not the room below it. So the limits are
# drawn in by this much, and it is taken off again.
_INSET = 0.25


class Criteria(NamedTuple):
    power: complex  # that is injected for each MW
    change: float
    ratings: bool
    reverse_flow: bool
    threads: int | None


def _with_loads(net: UnbalancedNetwork, sites: Sites) -> tuple[AnyNetwork, Array]:
    """A load of constant power at each site, and the column of each."""
    columns, sizes = columns_of(net), np.bincount(sites.owner, minlength=len(sites.ids))
    used = np.flatnonzero(sizes)
    added = {
        "load_ids": [f"added at site {k}" for k in used],
        "load_size": sizes[used],
        "load_legs": sites.legs,
    }
    added["load_kv"] = (
        net.base_kv[net.node_bus[sites.legs[sites.owner.searchsorted(used), 0]]] / 3**0.5
    )
    for key, column in COLUMNS.items():
        if column.table.startswith("load"):
            more = (
                added[key]
                if key in added
                else np.broadcast_to(column.default, (len(used), *column.width))
            )
            columns[key] = np.concatenate([columns[key], more])
    return from_columns(columns), len(net.load_ids) + np.maximum(np.cumsum(sizes > 0) - 1, 0)


def _with_generators(net: Network, rows: Array) -> Network:
    changes = {
        key: np.append(getattr(net, key), np.full(len(rows), field.default))
        for key, field in FIELDS.items()
        if field.table == "generator"
    }
    changes["gen_cost_points"] = np.append(net.gen_cost_points, [""] * len(rows))
    return net.replace(
        gen_bus=np.append(net.gen_bus, net.bus_ids[rows]).astype(net.bus_ids.dtype), **changes
    )


class Probes:
    """Margins are positive where a limit is broken, with a row for each criterion."""

    def __init__(self, result: Result, sites: Sites, criteria: Criteria) -> None:
        net = result.network
        self._result = result
        self._criteria = criteria
        self._linear = linear_at(result)
        self._vm, (currents, self.is_live) = phase_vm(result), sites.currents(self._linear)
        self._currents = currents.tocsc().multiply(criteria.power.conjugate())
        self.scale_mw = 20 * max(np.abs(net.p_load_mw).sum(), 0.1)
        self._high = np.fmin(net.vm_max_pu, self._vm + criteria.change) + 1e-9
        self._low = (
            np.fmax(np.where(net.vm_min_pu > 0, net.vm_min_pu, -np.inf), self._vm - criteria.change)
            - 1e-9
        )
        self._by_generator = np.zeros(len(sites.ids), bool)
        if isinstance(net, Network):
            sources = places(net).source[places(net).source < len(net.bus_ids)]
            self._high[sources], self._low[sources] = np.inf, -np.inf
            self._columns = sites.legs[:, 0].copy()
            # What is added to a voltage-dependent load would follow the voltage too.
            is_mixed = np.any([getattr(net, key) for key in ZIP_FIELDS], axis=0)
            is_mixed[sources] &= criteria.reverse_flow
            if len(rows := np.flatnonzero(is_mixed[self._columns])):
                self._by_generator[rows], first = True, len(net.gen_bus)
                net = _with_generators(net, self._columns[rows])
                self._columns[rows] = first + np.arange(len(rows))
        else:
            net, self._columns = _with_loads(net, sites)
        self._net = net.replace(
            vm_min_pu=np.maximum(self._low + _INSET, 0), vm_max_pu=self._high - _INSET
        )
        own = self._linear.circuit.wiring.conductors[: len(self._linear.conductors[1])]
        self._per_current, self._per_power = own["per_current"], own["per_power"]

    def _solve(self, sites: Array, x: Floats, *outputs: str) -> dict[str, Any]:
        net, power, by_generator = self._net, x * self._criteria.power, self._by_generator[sites]
        groups = [(("p_load_mw", "q_load_mvar"), ~by_generator, -1)] + [
            (("gen_p_mw", "gen_q_mvar"), by_generator, 1)
        ] * bool(by_generator.any())
        given = {
            key: Spiked(getattr(net, key), self._columns[sites] * chosen, sign * part * chosen)
            for keys, chosen, sign in groups
            for key, part in zip(keys, (power.real, power.imag), strict=True)
        }
        return solve_found(
            net,
            given | {"outputs": outputs, "tol": 1e-8, "threads": self._criteria.threads},
            warns=False,
        )

    def margins(self, sites: Array, x: Floats) -> Floats:
        found, none = self._solve(sites, x, "summary"), np.full(len(x), -np.inf)
        loading = (
            np.fmax(found["max_loading_percent"] / 100 - 1, none)
            if self._criteria.ratings
            else none
        )
        reverse = none if self._criteria.reverse_flow else -found["p_source_mw"].min(axis=1)
        margins = np.array(
            [found["overvoltage_pu"] - _INSET, found["undervoltage_pu"] - _INSET, loading, reverse]
        )
        return np.where(found["code"] == 0, margins, np.nan)

    def estimate(self, sites: Array) -> tuple[Floats, Floats]:
        """By the sensitivities: the power at which each criterion is met, and its slope there."""
        linear, every = self._linear, np.arange(len(sites))
        change = linear.solve(self._currents[:, sites])
        at = linear.circuit.place[: len(self._vm)]
        roots, slopes = np.full((4, len(sites)), np.inf), np.zeros((4, len(sites)))
        rise = (change * np.exp(-1j * np.angle(linear.v))).real.take(at, 1)
        for kind, sign, room in (
            (OVER, 1, self._high - self._vm),
            (UNDER, -1, self._vm - self._low),
        ):
            used = rise * np.nan_to_num(sign / room)
            first = used.argmax(axis=1)
            roots[kind] = 1 / np.maximum(used[every, first], 1e-300)
            slopes[kind] = sign * rise[every, first]
        matrix, ends, current = linear.conductors
        weight = np.sqrt(
            np.maximum(self._per_current, self._per_power * np.abs(linear.v[ends]) ** 2)
        )
        rated = np.flatnonzero(
            (weight > 0) & (linear.circuit.wiring.conductors["terminal"][: len(ends)] == 0)
        )
        if self._criteria.ratings and len(rated):
            now = (current * weight)[rated]
            moves = (matrix[rated] * weight[rated, None]).tocsr() @ change.T
            # The first to reach its rating, if none were loaded, bounds the few that can be first.
            sizes = np.abs(moves)
            soon = sizes / np.maximum(1 - np.abs(now), 1e-9)[:, None]
            rows, columns = np.nonzero(soon >= np.maximum(sizes.max(axis=0) / 2, 1e-12))
            size = sizes[rows, columns]
            along = (now[rows].conj() * moves[rows, columns]).real / size
            steep = np.sqrt(np.maximum(along**2 + 1 - np.abs(now[rows]) ** 2, 0))
            np.minimum.at(roots[LOADING], columns, own := (steep - along) / size)
            first = own == roots[LOADING, columns]
            slopes[LOADING, columns[first]] = (steep * size)[first]
        if not self._criteria.reverse_flow and self._criteria.power.real > 0:
            roots[REVERSE], slopes[REVERSE] = self._result.p_source_mw.sum(), 1.0
        return roots, slopes

    def _most_loaded(self, sites: Array, x: Floats) -> Array:
        net = self._net
        if isinstance(net, UnbalancedNetwork):
            ka = self._solve(sites, x, "conductors")["i_ka"]
            return net.conductor_branch[
                (ka / np.where(net.conductor_rate_ka > 0, net.conductor_rate_ka, np.inf)).argmax(
                    axis=1
                )
            ]
        found, uses = self._solve(sites, x, "voltages", "flows"), []
        # A junction's voltage is not among the results, and its branch's other end stands in.
        ends = np.array([places(net).start, places(net).end])
        ends = np.minimum(np.where(ends < len(net.bus_ids), ends, ends[::-1]), len(net.bus_ids) - 1)
        for end, name in enumerate(("from", "to")):
            weight = np.fmax(
                self._per_current[end::2] / found["vm_pu"][:, ends[end]] ** 2,
                self._per_power[end::2],
            )
            uses.append((found[f"p_{name}_mw"] ** 2 + found[f"q_{name}_mvar"] ** 2) * weight)
        return np.fmax(np.fmax(*uses), 0).argmax(axis=1)

    def names(self, sites: Array, x: Floats, cause: Array) -> tuple[Array, Array]:
        """Of the limit that each meets, and of its element."""
        net = self._result.network
        limit = np.full(len(x), "no solution", object)
        element = np.full(len(x), None)
        for kind, name, sign, bound, own in (
            (OVER, "overvoltage", 1, self._high, net.vm_max_pu),
            (UNDER, "undervoltage", -1, self._low, net.vm_min_pu),
        ):
            if (chosen := cause == kind).any():
                excess = sign * (self._solve(sites[chosen], x[chosen], "voltages")["vm_pu"] - bound)
                rows = np.where(np.isnan(self._vm), -np.inf, excess).argmax(axis=1)
                limit[chosen] = np.where(np.abs(bound - own)[rows] < 2e-9, name, "voltage change")
                element[chosen] = voltage_ids(net)[rows]
        if (chosen := cause == LOADING).any():
            limit[chosen] = "overload"
            element[chosen] = net.branch_ids[self._most_loaded(sites[chosen], x[chosen])]
        if (chosen := cause == REVERSE).any():
            rows = self._solve(sites[chosen], x[chosen], "summary")["p_source_mw"].argmin(axis=1)
            limit[chosen], element[chosen] = "reverse flow", net.source_bus[rows]
        return limit, element
