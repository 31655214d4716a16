"""A balanced network as the kernels need it: per unit, with parents before children."""

import math
from functools import cached_property

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import Array, Complexes, Floats, Inputs
from fastrlf.network import Network
from fastrlf.network.internal import on_base, places, prepared
from fastrlf.network.schema import END_SHUNTS, ZIP_FIELDS
from fastrlf.radial.borders import find_borders
from fastrlf.radial.forest import spanning_forest
from fastrlf.radial.kernels.layout import SHARES, Blocks, Extras
from fastrlf.radial.kernels.topology import sum_from_roots
from fastrlf.radial.plans import blocks_of, make_extras, make_plan, work_size_with
from fastrlf.radial.reduction import Reduction, reduce_plan

# Past these sizes a sparse factorisation beats the dense Schur complement.
_MOST_BORDERS = 160
_MOST_TRACES = 500_000  # borders times the nodes of the spine

_MOST_RELEASE_ROUNDS = 12  # pins that still change after so many are probably cycling
_OPPOSED_PU = 0.25  # around a loop: more than tap changers make, and less than a clock step of 30°
# LinDistFlow turns singular where shunts times the reactances behind them sum to twice this.
_NEAR_RESONANCE = 0.25

# An MVA base is far from natural if a typical impedance is above the first, or all together are
# below the second. Below the third they are no more than breakers, which no base would help.
_HIGHEST_TYPICAL_Z = 2.0
_LOWEST_TOTAL_Z = 0.01
_NEGLIGIBLE_Z = 1e-12
_WANTED_TOTAL_Z = 0.1


class Tree:
    """The spanning forest of a network. It keeps no reference to it, and nothing of any solve.

    Attributes:
        nodes, roots, node_of, bus_of, branch_node, entered_from_below: See `Forest`.
        base_mva: The base of all per-unit values here; see `on_working_base`.
        own: The network's own loads and source voltages.
        unsupplied: The positions of the buses that no source reaches.
        shares: A SHARES record for each node, or none if all loads are constant power.
        extras: None for a radial network with constant loads.
        reduction: None unless the network is such a one, and has many unloaded nodes.
        fits_dense: Whether the borders are few enough for these kernels.
        work_size: The slots of a work array.
        cache: What upper layers derive from the forest alone.
    """

    def __init__(self, net: Network) -> None:
        net = on_working_base(net)
        forest = spanning_forest(net)
        self.base_mva = net.base_mva
        self.nodes = forest.nodes
        self.roots = forest.roots
        self.node_of = forest.node_of
        self.bus_of = forest.bus_of
        self.branch_node = forest.branch_node
        self.entered_from_below = forest.entered_from_below
        self.cache: dict[str, object] = {}
        self._place_shunts(net)

        node_of_bus = self.node_of[: len(net.bus_ids)]  # without the junctions
        self.unsupplied = (node_of_bus == len(self.nodes)).nonzero()[0]
        self.stored_inputs = Inputs(
            np.array(net.p_load_mw), np.array(net.q_load_mvar), np.array(net.source_vm_pu)
        )
        generation = self._constant_generation(net)
        self.shares = self._zip_shares(net, generation)

        self.borders = find_borders(net, forest)
        border_count = len(self.borders.records)
        trace_count = border_count * len(self.borders.spine)
        self.fits_dense = border_count <= _MOST_BORDERS and trace_count <= _MOST_TRACES

        extra_slots = len(self.shares) + border_count
        self.plan = make_plan(
            self.nodes, self.roots, node_of_bus, generation, 1.0 / net.base_mva, extra_slots
        )
        self.work_size = self.plan.size
        self.extras: Extras | None = None
        self.reduction: Reduction | None = None
        if extra_slots:
            self.extras = make_extras(self.plan, self.shares, self.borders)
            if self.fits_dense:
                self.work_size = work_size_with(self.extras)
        else:
            self.reduction = reduce_plan(
                self.plan, self.stored_inputs.p, self.stored_inputs.q, generation
            )

    @cached_property
    def blocks(self) -> Blocks | None:
        """The blocks of the whole forest. Their kernels know no voltage-dependent loads."""
        return None if len(self.shares) else blocks_of(self.plan)

    @cached_property
    def can_resonate(self) -> bool:
        """Whether shunts raise the voltages so much that LinDistFlow is close to singular."""
        rises = self.from_roots(self.nodes["x"]) * self.nodes["b"]
        return bool(rises[rises > 0].sum() > _NEAR_RESONANCE)

    @cached_property
    def has_opposed_loop(self) -> bool:
        """Whether the taps and shifts around a loop, or between sources, drive a large current."""
        phasors = self._no_load_node_phasors()
        originals = phasors[self.node_of[self.bus_of]]  # a loop ends at a copy of its bus
        return bool((np.abs(phasors / originals - 1) > _OPPOSED_PU).any())

    @cached_property
    def can_mislead(self) -> bool:
        """Whether the warm start may miss a solution, so that a failure deserves a second try."""
        has_negative_impedance = min(self.nodes["r"].min(), self.nodes["x"].min()) < 0
        return bool(self.extras is not None or has_negative_impedance or self.can_resonate)

    def extras_for(self, q_limits: str) -> Extras | None:
        """`extras`, with the rule for reactive limits that Options.q_limits names."""
        if not q_limits or self.extras is None:
            return self.extras
        rounds = _MOST_RELEASE_ROUNDS if q_limits == "release" else 0
        return self.extras._replace(borders=self.borders.checked_records(), release_rounds=rounds)

    def on_nodes(self, buses: Array, values: Array) -> Floats:
        """Sum values at these buses onto their nodes. Those without supply are dropped."""
        count = len(self.nodes)
        sums = np.bincount(self.node_of[buses], values, count + 1)
        return sums[:count].astype(float, copy=False)  # an empty sum has integers

    def from_roots(self, values: Array) -> Floats:
        """For each node, the sum of the values on its path from the source."""
        sums = np.array(values, dtype=float)
        sum_from_roots(self.nodes, sums)
        return sums

    def no_load_vm(self) -> Floats:
        """For each node, its source's voltage carried through the taps."""
        log_ratios = 0.5 * np.log(self.nodes["k"])
        log_ratios[: self.roots] = np.log(self.stored_inputs.source_vm)
        return np.exp(self.from_roots(log_ratios))

    def no_load_phasors(self) -> Complexes:
        """For each bus and junction, that voltage with the phase shifts. NaN without supply."""
        return np.append(self._no_load_node_phasors(), np.nan)[self.node_of]

    def _no_load_node_phasors(self) -> Complexes:
        angles = np.radians(self.from_roots(self.nodes["turn"]))
        return np.asarray(self.no_load_vm() * np.exp(1j * angles), complex)

    def _place_shunts(self, net: Network) -> None:
        """Give each node the shunts of its bus and of the branch ends there."""
        for field, powers in (("g", net.g_shunt_mw), ("b", net.b_shunt_mvar)):
            if has_any(powers):
                self.nodes[field] = self.on_nodes(np.arange(len(powers)), powers / net.base_mva)
        if not any(has_any(getattr(net, column)) for column in ("b_pu", *END_SHUNTS)):
            return
        at = places(net)
        is_live = self.branch_node >= 0
        g_from, b_from, g_to, b_to = end_shunts(net)
        for field, buses, shunts in (
            ("g", at.start, g_from),
            ("b", at.start, b_from),
            ("g", at.end, g_to),
            ("b", at.end, b_to),
        ):
            if has_any(shunts):
                self.nodes[field] += self.on_nodes(buses, shunts * is_live)

    def _constant_generation(self, net: Network) -> Floats:
        """(2, nodes) of p and q. A PV bus's q is an unknown, and so is all power at a source."""
        buses = places(net).gen
        has_constant_p = net.gen_in_service & (self.node_of[buses] >= self.roots)
        if not has_any(has_constant_p):
            return np.zeros((2, len(self.nodes)))
        has_constant_q = has_constant_p & np.isnan(net.gen_vm_pu)
        p = self.on_nodes(buses, net.gen_p_mw * has_constant_p / net.base_mva)
        q = self.on_nodes(buses, net.gen_q_mvar * has_constant_q / net.base_mva)
        return np.array([p, q])

    def _zip_shares(self, net: Network, generation: Floats) -> Array:
        if not any(has_any(getattr(net, column)) for column in ZIP_FIELDS):
            return np.zeros(0, SHARES)
        buses = np.arange(len(net.bus_ids))
        shares = np.zeros(len(self.nodes), SHARES)
        shares["current_p"] = self.on_nodes(buses, net.const_i_p)
        shares["current_q"] = self.on_nodes(buses, net.const_i_q)
        shares["impedance_p"] = self.on_nodes(buses, net.const_z_p)
        shares["impedance_q"] = self.on_nodes(buses, net.const_z_q)
        shares["generated_p"], shares["generated_q"] = generation
        return shares


def tree_of(net: Network) -> Tree:
    """The network's tree, which is made once."""
    return prepared(net, Tree)


def on_working_base(net: Network) -> Network:
    """The network, on another MVA base if its own is far from natural.

    The cost adds squared powers to squared voltages. On an extreme base one of them drowns the
    other, and the line search crawls. The base changes by a power of two, which changes no digit.
    """
    z = (np.abs(net.r_pu) + np.abs(net.x_pu))[net.in_service]
    if not len(z):
        return net
    z.sort()
    typical = z[len(z) * 9 // 10]  # so that a few huge impedances do not count
    total = z.sum()
    if typical > _HIGHEST_TYPICAL_Z:
        excess = typical
    elif _NEGLIGIBLE_Z < total < _LOWEST_TOTAL_Z:
        excess = total / _WANTED_TOTAL_Z
    else:
        return net
    return on_base(net, 2.0 ** -math.ceil(math.log2(excess)))


def end_shunts(net: Network) -> tuple[Floats, Floats, Floats, Floats]:
    """g and b that each branch puts on its from bus, seen through the tap, and on its to bus."""
    through_tap = 1.0 / (net.tap * net.tap)
    half_charging = 0.5 * net.b_pu
    g_from = net.g_from_pu * through_tap
    b_from = (half_charging + net.b_from_pu) * through_tap
    return g_from, b_from, net.g_to_pu, half_charging + net.b_to_pu
