"""A network as the kernels need it: per unit, with parents before children."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import WIDTH, Array, Floats, Inputs
from fastrlf.network import Network
from fastrlf.network.fields import END_SHUNTS, ZIP_FIELDS
from fastrlf.network.internal import on_base, places, prepared
from fastrlf.radial.borders import Forest, find_borders
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.layout import POINT, Blocks, Extras, Wiring
from fastrlf.radial.kernels.topology import grow_forest, sum_from_roots
from fastrlf.radial.plans import blocks_of, make_plan, reduce_plan

# Past these sizes a sparse factorisation beats the dense Schur complement.
_MOST_BORDERS = 160
_MOST_TRACES = 500_000
_MOST_ROUNDS = 12
_OPPOSED_PU = 0.25  # around a loop: more than tap changers make, and less than a clock step of 30°


class Tree:
    """The spanning forest of a network. It keeps no reference to it, and nothing of any solve."""

    def __init__(self, net: Network) -> None:
        net = on_working_base(net)
        self.base_mva = net.base_mva
        at = places(net)
        buses, branches = len(at.lookup.ids), len(net.from_bus)
        self.roots = roots = len(at.source)
        nodes = np.zeros(roots + branches, layout.NODE)
        by_bus = np.full((2, buses), -1, np.int32)
        links = np.full((4, roots + 2 * branches), -1, np.int32)
        # Copies, as read-only columns would each compile another kernel.
        wiring = Wiring(
            sources=at.source,
            source_angle=np.array(net.source_va_degree),
            start=at.start,
            end=at.end,
            closed=np.array(net.in_service),
            r=np.array(net.r_pu),
            x=np.array(net.x_pu),
            tap=np.array(net.tap),
            shift=np.array(net.shift_degree),
        )
        count = grow_forest(wiring, nodes, by_bus, links)
        self.nodes = nodes = nodes[:count]
        # Buses and junctions without a supply share the spare node.
        self.node_of = np.where(by_bus[0] < 0, np.int32(count), by_bus[0])
        self.bus_of = links[0, :count].copy()
        self.branch_node = links[1, :branches].copy()
        self.entered_from_below = links[2, :branches] == 1
        self.unsupplied = (by_bus[0, : len(net.bus_ids)] < 0).nonzero()[0]
        self.own = Inputs(*map(np.array, (net.p_load_mw, net.q_load_mvar, net.source_vm_pu)))
        self._place_shunts(net)
        self.borders = find_borders(
            net, Forest(nodes, roots, self.node_of, self.bus_of, self.branch_node)
        )
        self.cache: dict[str, Any] = {}  # what upper layers derive from the forest alone

        generation, size = self._generation(net), len(self.borders.records)
        self.shares = self._shares(net, generation)
        node_of, slots = self.node_of[: len(net.bus_ids)], len(self.shares) + size
        self.plan = make_plan(nodes, roots, node_of, generation, net.base_mva, slots)
        self.extras = self._extras() if slots else None
        self.reduction = (
            None if slots else reduce_plan(self.plan, self.own.p, self.own.q, generation)
        )
        self.fits_dense = size <= _MOST_BORDERS and size * len(self.borders.spine) <= _MOST_TRACES
        self._has_slots = slots > 0
        self.work_size = self.plan.size
        if self.extras is not None and self.fits_dense:
            self.work_size = self.extras.matrix + self.extras.width * (size + 1)

    @cached_property
    def blocks(self) -> Blocks | None:
        return None if len(self.shares) else blocks_of(self.plan)

    @cached_property
    def can_resonate(self) -> bool:
        """LinDistFlow turns singular where shunts times the reactances behind them reach 1/2."""
        raising = self.from_roots(self.nodes["x"]) * self.nodes["b"]
        return bool(raising[raising > 0].sum() > 0.25)

    @cached_property
    def has_opposed_loop(self) -> bool:
        """Whether the taps and shifts around a loop, or between sources, drive a large current."""
        phasors = self._node_phasors()
        originals = phasors[self.node_of[self.bus_of]]  # a loop ends at a copy of its bus
        return bool((np.abs(phasors / originals - 1) > _OPPOSED_PU).any())

    @cached_property
    def can_mislead(self) -> bool:
        """Whether the warm start may miss a solution."""
        is_negative = min(self.nodes["r"].min(), self.nodes["x"].min()) < 0
        return bool(self._has_slots or is_negative or self.can_resonate)

    def on_nodes(self, buses: Array, values: Array) -> Floats:
        """Sum values at these buses onto their nodes."""
        count = len(self.nodes)
        return np.bincount(self.node_of[buses], values, count + 1)[:count].astype(float, copy=False)

    def from_roots(self, values: Array) -> Floats:
        """For each node, the sum of the values on its path from the source."""
        sums = np.array(values, dtype=float)
        sum_from_roots(self.nodes, sums)
        return sums

    def no_load_vm(self) -> Floats:
        """The source voltages carried through the taps, as when no branch has a current."""
        logs = 0.5 * np.log(self.nodes["k"])
        logs[: self.roots] = np.log(self.own.source_vm)
        return np.exp(self.from_roots(logs))

    def _node_phasors(self) -> Array:
        """The same with the angles."""
        return self.no_load_vm() * np.exp(1j * np.radians(self.from_roots(self.nodes["turn"])))

    def no_load_phasors(self) -> Array:
        """The no-load voltage of each bus and junction, as the forest alone gives it."""
        return np.append(self._node_phasors(), np.nan)[self.node_of]

    def _place_shunts(self, net: Network) -> None:
        for key, own in (("g", net.g_shunt_mw), ("b", net.b_shunt_mvar)):
            if has_any(own):
                self.nodes[key] = self.on_nodes(np.arange(len(own)), own / net.base_mva)
        if any(has_any(getattr(net, key)) for key in ("b_pu", *END_SHUNTS)):
            closed = self.branch_node >= 0
            ends = (places(net).start, places(net).start, places(net).end, places(net).end)
            for key, where, values in zip("gbgb", ends, end_shunts(net), strict=True):
                if has_any(values):
                    self.nodes[key] += self.on_nodes(where, values * closed)

    def _generation(self, net: Network) -> Floats:
        """The fixed p and q generated at each node. At a source all of it is an unknown."""
        fixed = net.gen_in_service & (self.node_of[places(net).gen] >= self.roots)
        if not has_any(fixed):
            return np.zeros((2, len(self.nodes)))
        p, q = net.gen_p_mw * fixed, net.gen_q_mvar * (fixed & np.isnan(net.gen_vm_pu))
        return np.array([self.on_nodes(places(net).gen, power / net.base_mva) for power in (p, q)])

    def _shares(self, net: Network, generation: Floats) -> Array:
        if not any(has_any(getattr(net, key)) for key in ZIP_FIELDS):
            return np.zeros(0, layout.SHARES)
        shares = np.zeros(len(self.nodes), layout.SHARES)
        for short, key in zip(("ip", "iq", "zp", "zq"), ZIP_FIELDS, strict=True):
            shares[short] = self.on_nodes(np.arange(len(net.bus_ids)), getattr(net, key))
        shares["p"], shares["q"] = generation
        return shares

    def _extras(self) -> Extras:
        count, size, length = len(self.nodes), len(self.borders.records), len(self.borders.spine)
        pinned = self.plan.size
        factors = pinned + size + 2 * count
        columns = factors + layout.FACTORS * length
        width = WIDTH * (size // WIDTH + 1)
        return Extras(
            shares=self.shares,
            borders=self.borders.unlimited,
            spine=self.borders.spine,
            root_gaps=POINT * (count + 1),
            powers=self.plan.point_size - size,
            pinned=pinned,
            slopes=pinned + size,
            factors=factors,
            width=width,
            columns=columns,
            matrix=columns + 2 * width * length,
            rounds=0,
        )

    def extras_for(self, limits: str) -> Extras | None:
        """`extras`, with the rule for reactive limits that Options.q_limits names."""
        if not limits or self.extras is None:
            return self.extras
        rounds = _MOST_ROUNDS * (limits == "release")
        return self.extras._replace(borders=self.borders.limited(), rounds=rounds)


def tree_of(net: Network) -> Tree:
    return prepared(net, Tree)


def on_working_base(net: Network) -> Network:
    """The network, on another MVA base if its own is far from natural.

    The cost adds squared powers to squared voltages. On an extreme base one of them drowns the
    other, and the line search crawls. A power of two changes no digit.
    """
    z = (np.abs(net.r_pu) + np.abs(net.x_pu))[net.in_service]
    z.sort()
    typical, total = (z[len(z) * 9 // 10], z.sum()) if len(z) else (0, 0)
    if typical <= 2 and not 1e-12 < total < 0.01:
        return net
    return on_base(net, 2.0 ** -math.ceil(math.log2(typical if typical > 2 else 10 * total)))


def end_shunts(net: Network) -> tuple[Floats, Floats, Floats, Floats]:
    """g and b that each branch puts on its from bus, seen through the tap, and on its to bus."""
    through_tap, half = 1.0 / (net.tap * net.tap), 0.5 * net.b_pu
    g_from, b_from = net.g_from_pu * through_tap, (half + net.b_from_pu) * through_tap
    return g_from, b_from, net.g_to_pu, half + net.b_to_pu
