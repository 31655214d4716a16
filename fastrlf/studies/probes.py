"""Load flows with power added at one site each, and their margins to the limits."""

from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import CONVERGED, Array, Floats
from fastrlf.compiled.watch import WORST
from fastrlf.network import Network, UnbalancedNetwork
from fastrlf.network.columns import default_values
from fastrlf.network.fields import FIELDS, ZIP_FIELDS
from fastrlf.network.internal import AnyNetwork, columns_of, from_columns, places, voltage_ids
from fastrlf.network.unbalanced import COLUMNS
from fastrlf.options import DEFAULT
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.result.single import phase_vm
from fastrlf.solving.batch import solve_found
from fastrlf.solving.dispatch import needs_nodal
from fastrlf.solving.tables import Spiked
from fastrlf.studies.slopes import Sites, linear_at

OVER, UNDER, LOADING, REVERSE = range(4)
# A summary has the excess over a voltage limit, but not the room below it. So the limits are
# drawn in by this much, and it is taken off again.
_INSET = 0.25
_NODE_SITES = 400_000  # in one block of sensitivities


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
    buses = net.node_bus[sites.legs[sites.owner.searchsorted(used), 0]]
    added["load_kv"] = net.base_kv[buses] / 3**0.5
    for key, column in COLUMNS.items():
        if column.table.startswith("load"):
            more = added.get(key)
            if more is None:
                more = default_values(column, len(used))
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
        self._vm, (currents, self._is_live) = phase_vm(result), sites.currents(self._linear)
        self._currents = (currents * criteria.power.conjugate()).tocsc()
        self.scale_mw = 20 * max(np.abs(net.p_load_mw).sum(), 0.1)
        self._high = np.fmin(net.vm_max_pu, self._vm + criteria.change) + 1e-9
        lowest = np.where(net.vm_min_pu > 0, net.vm_min_pu, -np.inf)
        self._low = np.fmax(lowest, self._vm - criteria.change) - 1e-9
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
        rooms = self._high - self._vm, self._vm - self._low
        self._gauges = self._linear.gauges(*rooms, criteria.ratings)
        self._worst = np.zeros((4, len(sites.ids)), int)  # for each criterion, at the last probe

    def live_sites(self) -> Array:
        """Those that a reduction keeps come first, so that they fill whole lanes."""
        net, live = self._net, np.flatnonzero(self._is_live)
        if not isinstance(net, Network) or (reduction := tree_of(net).reduction) is None:
            return live
        return live[reduction.removed[self._columns[live]].argsort(kind="stable")]

    def _solve(self, sites: Array, x: Floats) -> dict[str, Any]:
        net, power, by_generator = self._net, x * self._criteria.power, self._by_generator[sites]
        groups = [(("p_load_mw", "q_load_mvar"), ~by_generator, -1)]
        if by_generator.any():
            groups.append((("gen_p_mw", "gen_q_mvar"), by_generator, 1))
        given = {
            key: Spiked(getattr(net, key), self._columns[sites] * chosen, sign * part * chosen)
            for keys, chosen, sign in groups
            for key, part in zip(keys, (power.real, power.imag), strict=True)
        }
        # The balanced solver ends far within its tolerance, and the nodal one just within it.
        tol = 1e-8 if needs_nodal(net, DEFAULT) or by_generator.any() else 1e-7
        options = {"outputs": "summary", "tol": tol, "threads": self._criteria.threads}
        return solve_found(net, given | options, warns=False)

    def margins(self, sites: Array, x: Floats) -> Floats:
        found, margins = self._solve(sites, x), np.full((4, len(x)), -np.inf)
        margins[OVER] = found["overvoltage_pu"] - _INSET
        margins[UNDER] = found["undervoltage_pu"] - _INSET
        if self._criteria.ratings:
            margins[LOADING] = np.fmax(found["max_loading_percent"] / 100 - 1, -np.inf)
        if not self._criteria.reverse_flow:
            margins[REVERSE] = -found["p_source_mw"].min(axis=1)
        solved = found["code"] == CONVERGED
        under, over, loading = found[WORST][solved].T
        self._worst[:, sites[solved]] = over, under, loading, found["p_source_mw"][solved].argmin(1)
        return np.where(solved, margins, np.nan)

    def estimate(self, sites: Array) -> tuple[Floats, Floats]:
        """By the sensitivities: the power at which each criterion is met, and its slope there."""
        roots, slopes = np.full((4, len(sites)), np.inf), np.zeros((4, len(sites)))
        for start in range(0, len(sites), height := max(_NODE_SITES // len(self._vm), 8)):
            part = slice(start, start + height)
            found = self._linear.first_limits(self._gauges, self._currents[:, sites[part]])
            roots[:REVERSE, part] = 1 / np.maximum(found[:3], 1e-300)
            slopes[:REVERSE, part] = found[3:]
        if not self._criteria.reverse_flow and self._criteria.power.real > 0:
            roots[REVERSE], slopes[REVERSE] = self._result.p_source_mw.sum(), 1.0
        return roots, slopes

    def names(self, sites: Array, cause: Array) -> tuple[Array, Array]:
        """Of the limit that each met in its last probe, and of its element."""
        net, rows = self._result.network, self._worst[cause, sites]
        limit, element = np.full(len(sites), "no solution", object), np.full(len(sites), None)
        for kind, name, ids in (
            (OVER, "overvoltage", voltage_ids(net)),
            (UNDER, "undervoltage", voltage_ids(net)),
            (LOADING, "overload", net.branch_ids),
            (REVERSE, "reverse flow", net.source_bus),
        ):
            limit[cause == kind], element[cause == kind] = name, ids[rows[cause == kind]]
        for kind, bound, own in (
            (OVER, self._high, net.vm_max_pu),
            (UNDER, self._low, net.vm_min_pu),
        ):
            chosen = np.flatnonzero(cause == kind)
            is_own = np.abs(bound[rows[chosen]] - own[rows[chosen]]) < 2e-9
            limit[chosen[~is_own]] = "voltage change"
        return limit, element
