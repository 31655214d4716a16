"""A network as the kernels need it: per unit, with parents before children."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastrlf.borders import Borders, find_borders
from fastrlf.checks import has_any
from fastrlf.errors import listing, warn
from fastrlf.fields import END_SHUNTS, ZIP_FIELDS
from fastrlf.kernels import layout
from fastrlf.kernels.layout import POINT, Array, Extras, Floats
from fastrlf.kernels.topology import grow_forest, sum_from_roots
from fastrlf.plans import make_plan, reduce_plan
from fastrlf.units import ratings_mva

if TYPE_CHECKING:
    from fastrlf.network import Network

# Past these sizes a sparse factorisation beats the dense Schur complement.
_MOST_BORDERS = 160
_MOST_TRACES = 500_000
_MOST_ROUNDS = 12


class Tree:
    """The spanning forest of a network. It keeps no reference to it, and nothing of any solve."""

    def __init__(self, net: Network) -> None:
        net = net._on_working_base()
        self.base_mva = net.base_mva
        buses, branches = len(net._lookup.ids), len(net.from_bus)
        self.roots = roots = len(net._source)
        nodes = np.zeros(roots + branches, layout.NODE)
        by_bus = np.full((2, buses), -1, np.int32)
        links = np.full((4, roots + 2 * branches), -1, np.int32)
        # Copies, as read-only columns would each compile another kernel.
        closed, r, x = np.array(net.in_service), np.array(net.r_pu), np.array(net.x_pu)
        tap, shift, angle = map(np.array, (net.tap, net.shift_degree, net.source_va_degree))
        count = grow_forest(
            net._source, net._from, net._to, closed, r, x, tap, shift, angle, nodes, by_bus, links
        )
        self.nodes = nodes = nodes[:count]
        # Buses and junctions without a supply share the spare node.
        self.node_of = np.where(by_bus[0] < 0, np.int32(count), by_bus[0])
        self.bus_of = links[0, :count].copy()
        self.branch_node = links[1, :branches].copy()
        self.entered_from_below = links[2, :branches] == 1
        self.unsupplied = (by_bus[0, : len(net.bus_ids)] < 0).nonzero()[0]
        self.source_vm = np.array(net.source_vm_pu)
        self.loads = np.array(net.p_load_mw), np.array(net.q_load_mvar)
        self._place_shunts(net)
        self.borders: Borders = find_borders(net, self)
        self.cache: dict[str, Any] = {}  # what upper layers derive from the forest alone

        generation, size = self._generation(net), len(self.borders.records)
        self.shares = self._shares(net, generation)
        node_of, slots = self.node_of[: len(net.bus_ids)], len(self.shares) + size
        self.plan = make_plan(nodes, roots, node_of, generation, net.base_mva, slots)
        self.extras = self._extras() if slots else None
        self.reduction = None if slots else reduce_plan(self.plan, *self.loads, generation)
        self.fits_dense = size <= _MOST_BORDERS and size * len(self.borders.spine) <= _MOST_TRACES
        self.can_mislead = size > 0 or bool(min(nodes["r"].min(), nodes["x"].min()) < 0)
        self.work_size = self.plan.size
        if self.extras is not None and self.fits_dense:
            self.work_size = self.extras.matrix + self.extras.width * (size + 1)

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
        logs[: self.roots] = np.log(self.source_vm)
        return np.exp(self.from_roots(logs))

    def _place_shunts(self, net: Network) -> None:
        for key, own in (("g", net.g_shunt_mw), ("b", net.b_shunt_mvar)):
            if has_any(own):
                self.nodes[key] = self.on_nodes(np.arange(len(own)), own / net.base_mva)
        if any(has_any(getattr(net, key)) for key in ("b_pu", *END_SHUNTS)):
            closed, ends = self.branch_node >= 0, (net._from, net._from, net._to, net._to)
            for key, where, values in zip("gbgb", ends, end_shunts(net), strict=True):
                if has_any(values):
                    self.nodes[key] += self.on_nodes(where, values * closed)

    def _generation(self, net: Network) -> Floats:
        """The fixed p and q generated at each node. At a source all of it is an unknown."""
        fixed = net.gen_in_service & (self.node_of[net._gen] >= self.roots)
        if not has_any(fixed):
            return np.zeros((2, len(self.nodes)))
        p, q = net.gen_p_mw * fixed, net.gen_q_mvar * (fixed & np.isnan(net.gen_vm_pu))
        return np.array([self.on_nodes(net._gen, power / net.base_mva) for power in (p, q)])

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
        width = layout.WIDTH * (size // layout.WIDTH + 1)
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

    def branches(self, net: Network) -> Array:
        """The caller's branches as layout.BRANCH records."""
        if "branches" not in self.cache:
            self.cache["branches"] = self._branches(net._on_working_base())
        return self.cache["branches"]

    def _branches(self, net: Network) -> Array:
        records = np.zeros(len(net.from_bus), layout.BRANCH)
        node = records["node"] = self.branch_node
        records["reversed"] = self.entered_from_below
        for key, values in zip(("g_from", "b_from", "g_to", "b_to"), end_shunts(net), strict=True):
            records[key] = values
        # Parallel branches divide the flow by admittance, and those of no impedance equally.
        z = (net.r_pu + 1j * net.x_pu) * np.where(self.entered_from_below, net.tap**2, 1.0)
        joint = (self.nodes["r"] + 1j * self.nodes["x"])[node]
        alone, shorts = (
            np.bincount(node + 1)[node + 1] == 1,
            np.bincount(node + 1, z == 0)[node + 1],
        )
        with np.errstate(all="ignore"):
            share = np.where(alone, 1.0, np.where(z == 0, 1 / shorts, np.conj(joint / z)))
        records["share_re"], records["share_im"] = share.real, share.imag
        for key, rating in zip(
            ("per_power", "per_current_from", "per_current_to"), ratings_mva(net), strict=True
        ):
            rated = rating > 0
            records[key][rated] = (net.base_mva / rating[rated]) ** 2
        return records

    def warn_unsupplied(self, net: Network, amount: str) -> None:
        names = listing(net.bus_ids[self.unsupplied], len(self.unsupplied))
        subject = f"bus {names} is" if len(self.unsupplied) == 1 else f"buses {names} are"
        warn(f"{subject} unsupplied, with {amount} of lost load; the voltage there is NaN")


def end_shunts(net: Network) -> tuple[Floats, Floats, Floats, Floats]:
    """g and b that each branch puts on its from bus, seen through the tap, and on its to bus."""
    through_tap, half = 1.0 / (net.tap * net.tap), 0.5 * net.b_pu
    g_from, b_from = net.g_from_pu * through_tap, (half + net.b_from_pu) * through_tap
    return g_from, b_from, net.g_to_pu, half + net.b_to_pu
