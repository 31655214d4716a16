"""The costs and limits of a network, scaled for the interior-point method."""

from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network import Inverter, Network
from fastrlf.network.costs import cost_segments
from fastrlf.network.internal import label_of, places
from fastrlf.network.states import row_for
from fastrlf.optimal.forest import Forest
from fastrlf.optimal.kernels.layout import FAR, LIMIT, NEAR, UNIT, Problem
from fastrlf.result import Result

WIDE = 100.0  # of the base; it stands in for a limit that a generator lacks
_LOWEST_VM = 0.3
_COSTS = {"c1": ("mw", 1), "c2": ("mw2", 2), "d1": ("mvar", 1), "d2": ("mvar2", 2)}
_HELD_BAND = 1e-6


class Program:
    """`names` and `elements` tell what each limit is; one without a name only keeps things finite.

    The units are the running generators, and then one for each source that has none.
    """

    def __init__(self, net: Network, objective: str) -> None:
        at, self.objective = places(net), objective
        at_source = np.isin(at.gen, at.source)
        is_placed = net.gen_in_service & ~at_source
        sizes = np.abs([net.gen_p_min_mw, net.gen_p_max_mw, net.gen_p_mw])[:, is_placed]
        generation = np.where(np.isinf(sizes), 0, sizes).max(axis=0).sum()
        self.forest = forest = Forest(
            net, max(np.hypot(net.p_load_mw, net.q_load_mvar).sum(), generation) or 1.0
        )
        self.generators = rows = np.flatnonzero(net.gen_in_service & (forest.node_of[at.gen] >= 0))
        self.unpriced = np.setdiff1d(np.arange(forest.roots), forest.node_of[at.gen[rows]])
        self.units = np.zeros(len(rows) + len(self.unpriced), UNIT)
        self.units["node"] = np.append(forest.node_of[at.gen[rows]], self.unpriced)
        self.start = np.zeros((3 * len(forest.nodes) + len(self.units), 3))
        self._parts: list[tuple[Array, Array, Array]] = []
        self._voltages(net, self._ranges(net))
        self._ratings()
        self._costs(net)
        limits, names, elements = zip(*self._parts, strict=True)
        self.problem = Problem(
            forest.nodes,
            self.units,
            np.concatenate(limits, dtype=LIMIT),
            float(objective == "losses"),
        )
        self.names, self.elements = np.concatenate(names), np.concatenate(elements)

    def start_at(self, flow: Result) -> Floats:
        """The point of a load flow."""
        forest, start, n = self.forest, self.start.copy(), len(self.forest.nodes)
        v = np.append(flow.vm_pu**2, np.ones(len(forest.node_of) - len(flow.vm_pu)))[forest.bus]
        start[:n, 0] = np.where(forest.nodes["held"], start[:n, 0], v)
        own, rows = forest.nodes[forest.roots :], np.arange(n + forest.roots, 2 * n)
        start[rows, 2] = above = start[own["parent"], 0]
        for column, (key, shunt) in enumerate(
            (("p_{}_mw", own["g_near"]), ("q_{}_mvar", -own["b_near"]))
        ):
            ends = (getattr(flow, key.format(end))[forest.branch] for end in ("from", "to"))
            start[rows, column] = (
                np.where(forest.forward, *ends) / forest.base - shunt * own["near"] * above
            )
            made = self._of_units(getattr(flow, key.format("gen")), 0) / forest.base
            start[3 * n :, column] = np.where(
                self.units[f"free_{key[0]}"], made, start[3 * n :, column]
            )
        return start

    def _limit(self, name: Any, rows: Array, elements: Array, **columns: Any) -> None:
        limits = np.zeros(len(rows), LIMIT)
        for key, values in (columns | {"row": rows}).items():
            limits[key] = values
        self._parts.append((limits, np.broadcast_to(name, len(rows)), elements))

    def _of_units(self, values: Array, usual: float) -> Floats:
        return np.append(values[self.generators], np.full(len(self.unpriced), usual))

    def _ranges(self, net: Network) -> Array:
        """Returns the generators that are not dispatched and hold a voltage."""
        units, base, first = self.units, self.forest.base, 3 * len(self.forest.nodes)
        at_source = units["node"] < self.forest.roots
        ids = self._of_units(np.arange(len(net.gen_bus)), -1).astype(int)
        holds, rating = self._of_units(net.gen_vm_pu, 0) > 0, np.array(net.gen_rating_mva)
        for control in net.controls:
            if isinstance(control, Inverter):
                rating[row_for(net, control, "generator", control.generator)] = control.rating_mva
        rating, stays = self._of_units(rating, 0) / base, []
        for column, (key, unit) in enumerate((("p", "mw"), ("q", "mvar"))):
            low, high = (
                self._of_units(getattr(net, f"gen_{key}_{end}_{unit}"), far) / base
                for end, far in (("min", -np.inf), ("max", np.inf))
            )
            for row in ids[(low > high) | np.isposinf(low) | np.isneginf(high)].tolist():
                raise InputError(
                    f"the {key.upper()} limits of {label_of(net, 'generator', row)} leave no "
                    "range; widen them"
                )
            stays.append(
                np.isinf(low)
                & np.isinf(high)
                & ~at_source
                & ~((holds | (rating > 0)) & (key == "q"))
            )
            stated = self._of_units(getattr(net, f"gen_{key}_{unit}"), 0) / base
            low, high = np.where(stays[-1], stated, [low, high])
            units[f"free_{key}"] = free = high - low > 1e-10
            self.start[first:, column] = np.where(
                free, (np.clip(-1, low, high) + np.clip(1, low, high)) / 2, low
            )
            rows = np.flatnonzero(free)
            for end, sign, bound in (("min", -1, low[rows]), ("max", 1, high[rows])):
                is_real = sign * bound < WIDE
                bound = np.where(is_real, bound, sign * WIDE)
                self._limit(
                    np.where(is_real, f"{key}_{end}", ""),
                    first + rows,
                    ids[rows],
                    **{"ab"[column]: sign},
                    d=-sign * bound,
                )
        rows = np.flatnonzero((rating > 0) & (rating < WIDE))
        self._limit("inverter", first + rows, ids[rows], curve=rating[rows] ** -2.0, d=-1)
        rows = np.flatnonzero(at_source & (units["free_p"] * units["free_q"] > 0))
        units["balances"][rows[np.unique(units["node"][rows], return_index=True)[1]]] = 1
        return ids[stays[0] & holds]

    def _voltages(self, net: Network, holders: Array) -> None:
        forest, at = self.forest, places(net)
        low, high = (
            np.append(own, np.full(len(net.junction_ids), far))[forest.bus[: forest.real]]
            for own, far in ((net.vm_min_pu, 0), (net.vm_max_pu, np.inf))
        )
        for bus in forest.bus[: forest.real][low > high].tolist():
            raise InputError(
                f"vm_min_pu of {label_of(net, 'bus', bus)} is above its vm_max_pu; correct one"
            )
        self.stated_vm = low.copy(), high.copy()
        held = forest.node_of[at.gen[holders]]
        low[held] = high[held] = net.gen_vm_pu[holders]
        roots = slice(forest.roots)
        is_ranged = (low[roots] > 0) & np.isfinite(high[roots]) & ~net.source_vm_fixed
        forest.nodes["held"][roots] = ~is_ranged | (high[roots] - low[roots] < _HELD_BAND)
        self.start[roots, 0] = (
            np.where(is_ranged, (low[roots] + high[roots]) / 2, net.source_vm_pu) ** 2
        )
        rows = np.flatnonzero(forest.nodes["held"][: forest.real] == 0)
        # An interior needs some width.
        margin = np.where(high - low < _HELD_BAND, _HELD_BAND / 2, 0)
        self._limit(
            np.where(low[rows] > _LOWEST_VM, "vm_min", ""),
            rows,
            forest.bus[rows],
            a=-1,
            d=np.maximum(low - margin, _LOWEST_VM)[rows] ** 2,
        )
        rows = rows[high[rows] < 1e3]
        self._limit("vm_max", rows, forest.bus[rows], a=1, d=-((high + margin)[rows] ** 2))

    def _ratings(self) -> None:
        forest, (power, near, far) = self.forest, self.forest.ratings
        for kind, rating, by_v in (
            (NEAR, power, 0),
            (FAR, power, 0),
            (NEAR, near, 1),
            (FAR, far, 1),
        ):
            rows = np.flatnonzero((rating > 0) & (rating < WIDE))
            own = len(forest.nodes) + forest.roots + rows
            self._limit(
                "rating",
                own,
                forest.branch[rows],
                kind=kind,
                curve=rating[rows] ** -2.0,
                c=-by_v,
                d=by_v - 1,
            )

    def _costs(self, net: Network) -> None:
        units, base, first = self.units, self.forest.base, 3 * len(self.forest.nodes)
        self.scale, self.segments = base, dict[int, tuple[Floats, Floats]]()
        if self.objective == "losses":
            units["c1"] = 1
        elif self.objective == "curtailment":
            self.curtailable = np.isfinite(self._of_units(net.gen_p_max_mw, np.inf)) & (
                units["node"] >= self.forest.roots
            )
            units["c1"] = -1.0 * self.curtailable
        else:
            for key, (name, power) in _COSTS.items():
                units[key] = self._of_units(getattr(net, f"gen_cost_per_{name}"), 0) * base**power
            own = units[: len(self.generators)]
            for row in self.generators[np.isnan(sum(own[key] for key in _COSTS))].tolist():
                raise InputError(
                    f"the cost of {label_of(net, 'generator', row)} could not be read; give one "
                    "that is linear, quadratic or piecewise linear in P"
                )
            for row in self.generators[np.minimum(own["c2"], own["d2"]) < 0].tolist():
                raise InputError(
                    f"the cost of {label_of(net, 'generator', row)} is not convex; correct it"
                )
            self.segments = {
                k: cost_segments(str(points), label_of(net, "generator", self.generators[k]))
                for k, points in enumerate(net.gen_cost_points[self.generators].tolist())
                if points
            }
            steepest = [np.abs(slopes).max() * base for slopes, _ in self.segments.values()]
            linear = max([np.abs([units["c1"], units["d1"]]).max(), *steepest])
            self.scale = linear or max(units["c2"].max(), units["d2"].max()) or 1.0
            for key in _COSTS:
                units[key] /= self.scale
            for k, (slopes, offsets) in self.segments.items():
                a, d, units["piecewise"][k] = slopes * base / self.scale, offsets / self.scale, 1
                self._limit(
                    "segment",
                    np.full(len(a), first + k),
                    np.full(len(a), self.generators[k]),
                    a=a,
                    c=-1,
                    d=d,
                )
                self.start[first + k, 2] = np.max(a * self.start[first + k, 0] + d) + 1
        self.start[2 * len(self.forest.nodes) : first, 0] = units["c1"][units["node"].argmin()]
