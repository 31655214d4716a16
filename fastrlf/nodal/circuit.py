"""A model as the kernels need it: ordered, and with its matrix factorised."""

import copy
from collections.abc import Callable

import numpy as np

from fastrlf.compiled.types import WIDTH, Array, Floats
from fastrlf.errors import InputError
from fastrlf.nodal.kernels import layout
from fastrlf.nodal.kernels.factors import (
    factorize,
    find_heights,
    find_islands,
    find_pattern,
    set_branches,
)
from fastrlf.nodal.kernels.layout import (
    Demand,
    Factors,
    Grid,
    Incidence,
    Reduced,
    Slots,
    View,
    Wiring,
)
from fastrlf.nodal.model import Model, Part, entry_conductors, joined, make_part
from fastrlf.nodal.ordering import elimination_order

_FROZEN_SHARE = 0.75  # of each load's admittance, which makes frozen steps quick over a wide range
_RUN = 4096  # places that are reordered together, so that they stay in the cache
_BARE_SHARE = (
    1e-6  # of the loads' admittances: far above rounding, and too little to move a voltage
)
_WEAK_PIVOT_RATIO = 20  # no load that a feeder can carry multiplies a sound pivot by this
TRACE = 1e-13  # of an admittance: it keeps a node in the matrix, and carries nothing


def _frozen_admittances(model: Model) -> Array:
    """For each leg."""
    units, own = model.units, model.own
    power = np.append(own.p - 1j * own.q, np.zeros(len(model.generation.p)))
    share = np.where(units["model"] == 2, 1.0, _FROZEN_SHARE * (power.real >= 0))
    y0 = share * power * units["per_u2"] / units["legs"] * (model.start is None)
    return np.repeat(np.where(y0 == 0, TRACE, y0), units["legs"])


def _unit_part(model: Model, y0: Array) -> Part:
    """Each unit is one branch, so that all its nodes meet in the pattern."""
    sizes = 2 * model.units["legs"].astype(np.int64)
    rows, columns = entry_conductors(sizes)
    y = np.where(rows // 2 == columns // 2, np.where(rows == columns, 1, -1) * y0[rows // 2], 0)
    return make_part(sizes, model.legs.ravel(), y)


class Circuit:
    """It keeps nothing of any solve. Only a `private` copy is ever changed.

    `switched` are the branches that controls may close, and `watched` the nodes that they read.
    """

    def __init__(
        self,
        model: Model,
        drives: tuple[Array, Floats],
        switched: Array,
        watched: Array,
        label: Callable[[int], str],
    ) -> None:
        self.model, self._y0 = model, _frozen_admittances(model)
        self.floating: list[int] = []  # nodes that have no path to earth
        earthings: list[Part] = []
        while len(lost := self._build(earthings, drives, switched, watched)):
            for node in lost.tolist():
                if self.floating.count(node) == 2:
                    raise InputError(
                        f"the admittances at {label(node)} cancel each other, so it has no "
                        "voltage; change one of them"
                    )
                # No current flows through this, as it has no way back. It centres the voltages.
                nodes = np.array([node])
                if node not in self.floating:
                    nodes = np.flatnonzero(model.node_bus == model.node_bus[node])
                y = np.full(len(nodes) ** 2, -1j)
                earthings.append(make_part(np.array([len(nodes)]), nodes, y))
                self.floating.append(node)

    def _build(
        self, earthings: list[Part], drives: tuple[Array, Floats], switched: Array, watched: Array
    ) -> Array:
        """Returns the nodes whose pivots are lost in rounding."""
        model = self.model
        parts = [model.passive, *earthings, model.sources, _unit_part(model, self._y0)]
        whole, sources = joined(parts), len(model.passive.branches) + len(earthings)
        whole.branches["scale"][switched] = np.maximum(whole.branches["scale"][switched], TRACE)
        self.wiring = wiring = Wiring(
            whole.branches, whole.conductors, whole.y, np.empty_like(whole.y)
        )
        set_branches(wiring, np.arange(len(whole.branches)))
        self._branch_of = np.repeat(np.arange(len(whole.branches)), whole.branches["size"])
        self._feeding = np.flatnonzero(
            (self._branch_of >= sources) & (self._branch_of < sources + len(model.sources.branches))
        )
        kept, near_sources = self._order(watched)
        self._pattern(kept)
        self._interleave(kept, near_sources)
        factors = self._pattern(kept)
        demand = self._demand(drives, sources)
        self.grid = Grid(factors, demand, _slots(factors, demand))
        nodes = np.zeros(model.shown, layout.NODE)
        nodes["place"] = self.place[: model.shown]
        nodes["kind"] = self.live[: model.shown] * layout.PHASE
        self.view = View(wiring, nodes, model.branches, sources, near_sources)
        self._sums, self._sizes = np.zeros((2, self.count + 1), complex), np.zeros(self.count)
        self._factorize(np.arange(self.count))
        return np.flatnonzero(np.isin(self.place, np.flatnonzero(self._sizes < 0)))

    def _order(self, watched: Array) -> tuple[int, int]:
        """Give each node its place. Returns the first that is kept, and the first at a source."""
        model, conductors = self.model, self.wiring.conductors
        nodes, leaders = conductors["node"], np.arange(len(model.node_bus))
        find_islands(self.wiring, leaders)
        feeds = nodes[self._feeding]
        driven = feeds[(feeds >= 0) & (conductors["emf"][self._feeding] != 0)]
        self.live = np.isin(leaders, leaders[driven])
        on = (self.wiring.branches["scale"] > 0)[self._branch_of] & (conductors["closed"] > 0)
        used = np.flatnonzero(on & np.append(self.live, False)[nodes])
        bus, branch = model.node_bus[nodes[used]], self._branch_of[used]
        first = np.maximum.accumulate(np.arange(len(used)) * (np.diff(branch, prepend=-1) != 0))
        meets = np.flatnonzero((branch[1:] == branch[:-1]) & (bus[1:] != bus[:-1])) + 1
        own, before, leading = bus[meets], bus[meets - 1], bus[first[meets]]
        edges = np.concatenate([np.c_[own, before], np.c_[own, leading][before != leading]])
        needed, last = np.zeros((2, int(model.node_bus.max()) + 1), bool)
        needed[model.node_bus[np.append(model.legs[model.legs >= 0], watched).astype(int)]] = True
        last[model.node_bus[feeds[feeds >= 0]]] = True
        rank, removed = elimination_order(edges[edges[:, 0] != edges[:, 1]], needed, last)
        live = np.flatnonzero(self.live)
        ranks = rank[model.node_bus[live]]
        self.count = len(live)
        self.place = np.full(len(self.live) + 1, self.count)  # the last one is earth's
        self.place[live[ranks.argsort(kind="stable")]] = np.arange(self.count)
        conductors["place"] = self.count
        conductors["place"][used] = self.place[nodes[used]]
        return int(np.sum(ranks < removed)), int(np.sum(ranks < len(last) - last.sum()))

    def _interleave(self, kept: int, near_sources: int) -> None:
        """Reorder by height in the elimination tree, which leaves the fill as it is.

        Neighbouring columns then do not wait for each other, and are of one length.
        """
        places, heights = np.arange(self.count), np.zeros(self.count, np.int64)
        find_heights(self._parent, heights)
        part = np.searchsorted([kept, near_sources], places, "right")
        moved = np.append(
            np.lexsort((self._widths, heights, places // _RUN, part)).argsort(), self.count
        )
        self.place, conductors = moved[self.place], self.wiring.conductors
        conductors["place"] = moved[conductors["place"]]

    def _pattern(self, kept: int) -> Factors:
        count, places = self.count, self.wiring.conductors["place"]
        by_place = places.argsort(kind="stable")
        start = places[by_place].searchsorted(np.arange(count + 1))
        none = np.zeros(0, np.int32)
        incidence = Incidence(start, by_place, self._branch_of[by_place], start, none, none)
        tree, sizes = np.full((2, count), -1), np.zeros(count, np.int64)
        find_pattern(self.wiring, incidence, tree, sizes, none)
        start = np.append(0, np.cumsum(sizes))
        rows = np.empty(start[-1], np.int32)
        tree[:] = -1
        find_pattern(self.wiring, incidence, tree, start[:-1].copy(), rows)
        self._parent, self._widths, by_row = tree[0], sizes, rows.argsort(kind="stable")
        self.incidence = incidence._replace(
            row_start=rows[by_row].searchsorted(np.arange(count + 1)),
            row_entry=by_row.astype(np.int32),
            row_column=np.repeat(np.arange(count, dtype=np.int32), sizes)[by_row],
        )
        entries = len(rows) - start[kept]
        self.reduced = Reduced(
            *(np.zeros(size, complex) for size in (count - kept, entries, entries))
        )
        lower, upper = np.zeros((2, len(rows)), complex)
        return Factors(start.astype(np.int32), rows, lower, upper, np.zeros(count, complex), kept)

    def _demand(self, drives: tuple[Array, Floats], sources: int) -> Demand:
        model, units = self.model, self.model.units.copy()
        legs = np.zeros(len(model.legs), layout.LEG)
        owner = np.repeat(np.arange(len(units)), units["legs"])
        legs["a"], legs["b"] = self.place[model.legs].T
        self.is_supplied = (
            np.bincount(owner, np.minimum(legs["a"], legs["b"]) < self.count, len(units)) > 0
        )
        units["sign"] *= self.is_supplied
        plain = units["model"] == 1
        lowest = np.maximum(units["vmin"], np.maximum(units["vlow"], 1e-15))
        legs["low"] = np.where(plain, lowest**2 / units["per_u2"], np.inf)[owner]
        legs["high"] = (units["vmax"] ** 2 / units["per_u2"])[owner]
        legs["unit"], legs["y0"] = owner, self._y0
        conductors = self.wiring.conductors
        rows, columns = entry_conductors(model.sources.branches["size"])
        driven = np.zeros(len(self._feeding), complex)
        np.add.at(driven, rows, model.sources.y * model.sources.conductors["emf"][columns])
        feeds = np.zeros(len(self._feeding), layout.FEED)
        feeds["place"], feeds["current"] = conductors["place"][self._feeding], driven
        feeds["source"] = self._branch_of[self._feeding] - sources
        feeds["conductor"] = self._feeding
        feeds["alone"] = np.bincount(feeds["place"])[feeds["place"]] == 1
        records, points = drives
        running = records[units["sign"][records["unit"]] != 0]
        live_feeds = feeds[feeds["place"] < self.count]
        no_stars = np.zeros(0, layout.STAR)
        return Demand(units, legs, running, points, live_feeds, len(model.own.p), no_stars)

    def _factorize(self, columns: Array) -> None:
        matrix = self.wiring, self.incidence, self.grid.factors, self.reduced
        factorize(*matrix, columns, self._sums, self._sizes)

    def private(self) -> "Circuit":
        """A copy whose taps and switched branches may be changed."""
        other, factors = copy.copy(self), self.grid.factors
        wiring = self.wiring
        other.wiring = Wiring(
            wiring.branches.copy(), wiring.conductors.copy(), wiring.stated, wiring.actual.copy()
        )
        values = {key: getattr(factors, key).copy() for key in ("lower", "upper", "inverse")}
        other.grid = self.grid._replace(factors=factors._replace(**values))
        other.view = self.view._replace(wiring=other.wiring)
        other.reduced = Reduced(*map(np.copy, self.reduced))
        vars(other).update(_sums=self._sums.copy(), _sizes=self._sizes.copy())
        return other

    def ancestors(self, branch: int) -> Array:
        """The columns of the factors that depend on a branch: those on its way to the sources."""
        own, found = self.wiring.branches[branch], set[int]()
        for place in self.wiring.conductors["place"][own["first"] :][: own["size"]].tolist():
            while 0 <= place < self.count and place not in found:
                found.add(place)
                place = int(self._parent[place])
        return np.array(sorted(found), np.int64)

    def refresh(self, branches: Array, columns: Array) -> None:
        """After a change to these branches' ratios or scales."""
        set_branches(self.wiring, branches)
        self._factorize(columns)

    def with_unit_scales(self, scales: Floats | float) -> "Circuit":
        """A copy in whose matrix each load and generator has this multiple of its admittance."""
        other = self.private()
        branch_count = len(self.wiring.branches)
        unit_branches = np.arange(branch_count - len(self.model.units), branch_count)
        other.wiring.branches["scale"][unit_branches] = scales
        other.refresh(unit_branches, np.arange(self.count))
        return other

    def without_loads(self) -> "Circuit":
        """A copy with just enough of the loads in its matrix that every node has a voltage."""
        return self.with_unit_scales(_BARE_SHARE)

    def pivot_sizes(self) -> Floats:
        """For each place, the admittance that ties it to the later ones and to earth, in MVA."""
        is_lost = self._sizes < 0  # in rounding
        return np.where(is_lost, 0.0, 1 / np.abs(self.grid.factors.inverse))

    def weak_pivots(self) -> int:
        """How many nodes only their loads tie down, as an unearthed star point."""
        bare = self.without_loads().pivot_sizes()
        return int(np.sum(self.pivot_sizes() > _WEAK_PIVOT_RATIO * bare))


def _slots(factors: Factors, demand: Demand) -> Slots:
    places = 2 * (len(factors.inverse) + 1)
    powers = 2 * places - 2 * factors.kept
    available = powers + 2 * len(demand.units)
    feeds = available + 2 * len(demand.drives)
    stage = feeds + 2 * len(demand.feeds)
    return Slots(places - 2 * factors.kept, powers, available, feeds, stage, stage + 2 * WIDTH)
