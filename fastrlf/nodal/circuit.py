"""A model as the kernels need it: ordered, and with its matrix factorised."""

import copy
from collections.abc import Callable

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import WIDTH, Array, Complexes, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.nodal.kernels import layout
from fastrlf.nodal.kernels.factors import factorize, set_branches
from fastrlf.nodal.kernels.layout import (
    Demand,
    Factors,
    Grid,
    NodeKind,
    Reduced,
    Slots,
    View,
    Wiring,
)
from fastrlf.nodal.model import Branches, Model, entry_conductors, joined, new_branches
from fastrlf.nodal.placement import place_nodes

TRACE = 1e-13  # of an admittance: it keeps a node in the matrix, and carries nothing
_FROZEN_SHARE = 0.75  # of each load's admittance, which makes frozen steps quick over a wide range
_BARE_SHARE = 1e-6  # of the loads' admittances: far above rounding, but it moves no voltage
_WEAK_PIVOT_RATIO = 20  # no load that a feeder can carry multiplies a sound pivot by this
_LOWEST_U = 1e-15  # no unit has constant power at a voltage of 0
_EARTHING_MVA = -1j  # any admittance will do, as no current flows through it


class Circuit:
    """The ordered and factorised matrix of a model, with its loads and sources at their places.

    It keeps nothing of any solve, so threads share it. Controls change only a `private` copy.

    Args:
        model: The network.
        drives: The records of inverters and voltage holders, and the points of their curves.
        switched: The branches that controls may close.
        watched: The nodes that controls read.
        label: Gives a node's name, for an error.
        unit_scales: A factor for each unit on the admittance that it has in Y.

    Attributes:
        count: The number of places, which is also the place of earth.
        place: The position of each node in the elimination, and last that of earth.
        live: For each node, whether a source reaches it.
        is_supplied: The same for each unit.
        floating: A node of each part that has no path to earth.
    """

    def __init__(
        self,
        model: Model,
        drives: tuple[Array, Floats],
        switched: Integers,
        watched: Integers,
        label: Callable[[int], str],
        unit_scales: Floats | float = 1.0,
    ) -> None:
        self.model = model
        self._y0 = _frozen_admittances(model, unit_scales)
        self.floating: list[int] = []
        earthings: list[Branches] = []
        while True:
            self._build(earthings, drives, switched, watched)
            places_without_pivot = np.flatnonzero(self._sizes < 0)
            lost = np.flatnonzero(np.isin(self.place, places_without_pivot))
            if not len(lost):
                break
            earthings += [self._earthing(node, label) for node in lost.tolist()]

    def _earthing(self, node: int, label: Callable[[int], str]) -> Branches:
        """A branch that gives a voltage to a node whose pivot is lost.

        The first try centres the voltages of its bus, and the second earths the node alone.
        """
        tries = self.floating.count(node)
        if tries == 2:
            raise InputError(
                f"the admittances at {label(node)} cancel each other, so it has no voltage; change "
                "one of them"
            )
        self.floating.append(node)
        node_bus = self.model.node_bus
        nodes = np.array([node]) if tries else np.flatnonzero(node_bus == node_bus[node])
        return new_branches(np.array([len(nodes)]), nodes, np.full(len(nodes) ** 2, _EARTHING_MVA))

    def _build(
        self,
        earthings: list[Branches],
        drives: tuple[Array, Floats],
        switched: Integers,
        watched: Integers,
    ) -> None:
        """Order the nodes and factorise Y, with these extra branches to earth."""
        model = self.model
        whole = joined([model.passive, *earthings, model.sources, _unit_branches(model, self._y0)])
        whole.branches["scale"][switched] = np.maximum(whole.branches["scale"][switched], TRACE)
        self.wiring = Wiring(whole.branches, whole.conductors, whole.y, np.empty_like(whole.y))
        set_branches(self.wiring, np.arange(len(whole.branches)))

        first_source = len(model.passive.branches) + len(earthings)
        feeding = whole.branches["first"][first_source] + np.arange(len(model.sources.conductors))
        placement = place_nodes(model, self.wiring, feeding, watched)
        factors = placement.factors
        self.live = placement.is_live
        self.place = placement.place
        self.count = len(factors.inverse)
        self.incidence = placement.incidence
        self._parent = placement.parent

        demand = self._demand(drives, feeding)
        self.grid = Grid(factors, demand, _slots(factors, demand))
        nodes = np.zeros(model.shown, layout.NODE)
        nodes["place"] = self.place[: model.shown]
        nodes["kind"] = np.where(self.live[: model.shown], NodeKind.PHASE, NodeKind.DEAD)
        self.view = View(self.wiring, nodes, model.branches, first_source, placement.near_sources)

        lower, upper = np.zeros((2, len(factors.rows) - factors.start[factors.kept]), complex)
        self.reduced = Reduced(np.zeros(self.count - factors.kept, complex), lower, upper)
        self._sums = np.zeros((2, self.count + 1), complex)
        # The largest admittance behind each pivot, negated if the pivot is lost in its rounding.
        self._sizes = np.zeros(self.count)
        self._factorize(np.arange(self.count))

    def _demand(self, drives: tuple[Array, Floats], feeding: Integers) -> Demand:
        """The units, legs, drives and feeds at their places. What is cut off draws nothing."""
        model = self.model
        units = model.units.copy()
        unit_of_leg = np.repeat(np.arange(len(units)), units["legs"])
        legs = np.zeros(len(model.legs), layout.LEG)
        legs["a"], legs["b"] = self.place[model.legs].T
        legs["unit"] = unit_of_leg
        legs["y0"] = self._y0
        has_constant_power = units["model"] == LoadModel.CONSTANT_POWER
        lowest = np.maximum(units["vmin"], np.maximum(units["vlow"], _LOWEST_U))
        legs["low"] = np.where(has_constant_power, lowest**2 / units["per_u2"], np.inf)[unit_of_leg]
        legs["high"] = (units["vmax"] ** 2 / units["per_u2"])[unit_of_leg]

        is_live_leg = np.minimum(legs["a"], legs["b"]) < self.count
        self.is_supplied = np.bincount(unit_of_leg, is_live_leg, len(units)) > 0
        units["sign"] *= self.is_supplied
        records, points = drives
        running = records[units["sign"][records["unit"]] != 0]
        no_stars = np.zeros(0, layout.STAR)
        return Demand(
            units, legs, running, points, self._feeds(feeding), model.load_count, no_stars
        )

    def _feeds(self, feeding: Integers) -> Array:
        """The records of the sources' conductors, but for those at earth."""
        sources = self.model.sources
        sizes = sources.branches["size"]
        rows, columns = entry_conductors(sizes)
        driven = np.zeros(len(feeding), complex)
        np.add.at(driven, rows, sources.y * sources.conductors["emf"][columns])
        feeds = np.zeros(len(feeding), layout.FEED)
        feeds["place"] = self.wiring.conductors["place"][feeding]
        feeds["current"] = driven
        feeds["source"] = np.repeat(np.arange(len(sizes)), sizes)
        feeds["conductor"] = feeding
        feeds["alone"] = np.bincount(feeds["place"])[feeds["place"]] == 1
        return feeds[feeds["place"] < self.count]

    def _factorize(self, columns: Integers) -> None:
        factors = self.grid.factors
        factorize(
            self.wiring, self.incidence, factors, self.reduced, columns, self._sums, self._sizes
        )

    def let_go_below(self, u: float, is_dead_leg: Array) -> None:
        """Make each unit with a dead leg an impedance below u. No power is constant at 0."""
        units = self.grid.demand.units
        legs = self.grid.demand.legs
        chosen = np.unique(legs["unit"][is_dead_leg])
        units["vlow"][chosen] = np.maximum(units["vlow"][chosen], u)
        lowest_squared = units["vlow"] ** 2 / units["per_u2"]
        legs["low"] = np.maximum(legs["low"], lowest_squared[legs["unit"]])

    def private(self) -> "Circuit":
        """A copy whose taps and switched branches may be changed."""
        wiring = self.wiring._replace(
            branches=self.wiring.branches.copy(),
            conductors=self.wiring.conductors.copy(),
            actual=self.wiring.actual.copy(),
        )
        factors = self.grid.factors
        factors = factors._replace(
            lower=factors.lower.copy(), upper=factors.upper.copy(), inverse=factors.inverse.copy()
        )
        other = copy.copy(self)
        other.wiring = wiring
        other.grid = self.grid._replace(factors=factors)
        other.view = self.view._replace(wiring=wiring)
        other.reduced = Reduced(*map(np.copy, self.reduced))
        vars(other).update(_sums=self._sums.copy(), _sizes=self._sizes.copy())
        return other

    def ancestors(self, branch: int) -> Integers:
        """The columns of the factors that depend on a branch: those on its way to the sources."""
        record = self.wiring.branches[branch]
        conductors = slice(record["first"], record["first"] + record["size"])
        columns = set()
        for place in self.wiring.conductors["place"][conductors].tolist():
            while 0 <= place < self.count and place not in columns:
                columns.add(place)
                place = int(self._parent[place])
        return np.array(sorted(columns), np.int64)

    def refresh(self, branches: Integers, columns: Integers) -> None:
        """Work out these branches and columns again, after a change of ratios or scales."""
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


def _frozen_admittances(model: Model, unit_scales: Floats | float) -> Complexes:
    """The y0 of each leg: the part of its rated admittance that goes into Y.

    Generators get only a TRACE, and so do all units of a balanced network with PV buses.
    """
    units = model.units
    rated = np.append(
        model.stored_inputs.p - 1j * model.stored_inputs.q, np.zeros(len(model.generation.p))
    )
    is_impedance = units["model"] == LoadModel.CONSTANT_IMPEDANCE
    share = np.where(is_impedance, 1.0, _FROZEN_SHARE * (rated.real >= 0))
    y0 = share * rated * units["per_u2"] / units["legs"] * (model.start is None)
    return np.repeat(unit_scales * np.where(y0 == 0, TRACE, y0), units["legs"])


def _unit_branches(model: Model, y0: Complexes) -> Branches:
    """Each unit's y0 as one branch, so that all its nodes meet in the pattern."""
    sizes = 2 * model.units["legs"].astype(np.int64)
    rows, columns = entry_conductors(sizes)
    is_same_leg = rows // 2 == columns // 2
    y = np.where(is_same_leg, np.where(rows == columns, 1, -1) * y0[rows // 2], 0)
    return new_branches(sizes, model.legs.ravel(), y)


def _slots(factors: Factors, demand: Demand) -> Slots:
    """Lay out the work array. Every phasor and every complex power takes two slots."""
    voltages = 2 * (len(factors.inverse) + 1)
    currents = voltages - 2 * factors.kept
    powers = voltages + currents
    available = powers + 2 * len(demand.units)
    feeds = available + 2 * len(demand.drives)
    stage = feeds + 2 * len(demand.feeds)
    return Slots(currents, powers, available, feeds, stage, size=stage + 2 * WIDTH)
