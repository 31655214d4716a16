"""The nodes and branches of a net.

The buses are the first nodes. Junctions follow: the star points of transformers, the inner buses
of extended wards, and the ends of branches that hang open.
"""

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.io.pandapower.branches import (
    BranchGroup,
    PiCircuit,
    impedance_circuits,
    joined,
    line_circuits,
    transformer_circuits,
)
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.io.pandapower.transformers import (
    THREE_SIDES,
    WindingPairs,
    three_winding_pairs,
    two_winding_pairs,
)

BUS_SWITCH = "b"  # the `et` of a switch between two buses
SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by the `et` of the others
_TRANSMISSION_KV = 70  # pandapower's "auto" calculates angles if lines run through such a bus


class Wiring:
    """How a net's elements are connected.

    Attributes:
        kv: The rated voltage of each node.
        leader: For each node, the first of those that closed switches of no impedance join it to.
        branches: All branches, per unit on `base_mva`.
        rows: The branches of each table that has any. Those of "tie" close loops on one bus.
        inner_nodes: The junction within each element of the tables trafo3w and xward.
        winding_pairs: The windings behind the branches of the tables trafo and trafo3w.
        bus_switches: The rows of the table of switches that are branches.
    """

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.base_mva = checks.positive("sn_mva", tables.net.get("sn_mva"))
        buses = tables["bus"]
        if not buses.size:
            raise InputError("the net has no buses")
        self.bus_ids = buses.ids
        self.bus_count = buses.size
        self.bus_is_on = buses.state("in_service")
        self.kv = buses.required("vn_kv", self.bus_is_on, positive=True)
        self.leader = np.arange(buses.size)
        self.rows: dict[str, slice] = {}
        self.inner_nodes: dict[str, Integers] = {}
        self.winding_pairs: dict[str, WindingPairs] = {}
        self.bus_switches = np.zeros(0, np.int64)
        self._nodes: dict[tuple[str, str], Integers] = {}
        self._groups: list[BranchGroup] = []
        self.has_angles = self._decide_on_angles()

        readers = {
            "line": self._lines,
            "trafo": self._transformers,
            "trafo3w": self._three_winding_transformers,
            "impedance": self._impedances,
            "xward": self._extended_wards,
            "switch": self._switches,
        }
        for name, read in readers.items():
            if tables[name].size:
                self._add_group(name, read(tables[name]))
        self.branches = joined(self._groups)
        self._detach_open_ends()
        self.leader = np.append(self.leader, np.arange(buses.size, len(self.kv)))

    def nodes(self, name: str, column: str = "bus") -> Integers:
        """The node of each element of a table."""
        if (name, column) not in self._nodes:
            self._nodes[name, column] = self.tables[name].rows_in(self.tables["bus"], column)
        return self._nodes[name, column]

    def is_on(self, name: str) -> Booleans:
        """Which elements of a table are in service, at a bus that is."""
        return self.tables[name].state("in_service") & self.bus_is_on[self.nodes(name)]

    def base_ohm(self, nodes: Integers) -> Floats:
        """The impedance of 1 p.u. at some nodes."""
        return self.kv[nodes] ** 2 / self.base_mva

    def arm_rows(self, side: str) -> slice:
        """The branches that stand for one winding of the three-winding transformers."""
        count = self.tables["trafo3w"].size
        start = self.rows["trafo3w"].start + THREE_SIDES.index(side) * count
        return slice(start, start + count)

    def max_loading_percent(self) -> Floats:
        """The loading that each branch may have. It is 100 where the net states none."""
        allowed = np.full(len(self.branches), 100.0)
        for name in self.rows.keys() & {"line", "trafo", "trafo3w"}:
            stated = self.tables[name].number("max_loading_percent", 0)
            windings = 3 if name == "trafo3w" else 1
            allowed[self.rows[name]] = np.tile(np.where(stated > 0, stated, 100.0), windings)
        return allowed

    def branch_names(self) -> list[str]:
        """The id of each branch, such as "line 3" or "trafo3w 0 mv"."""
        names: list[str] = []
        for name, rows in self.rows.items():
            labels = self.tables[name].labels()
            if name == "trafo3w":
                names += [f"{label} {side}" for side in THREE_SIDES for label in labels]
            elif name == "switch":
                names += [labels[row] for row in self.bus_switches.tolist()]
            elif name == "tie":
                names += [f"tie {number}" for number in range(rows.stop - rows.start)]
            else:
                names += labels
        return names

    def _decide_on_angles(self) -> bool:
        """Whether the angles of grids and the phase shifts of windings count."""
        option = self.tables.settings.calculate_voltage_angles
        if option != "auto":
            return bool(option)
        passed_through = np.intersect1d(
            self.nodes("line", "from_bus"), self.nodes("line", "to_bus")
        )
        return bool((self.kv[passed_through] > _TRANSMISSION_KV).any())

    def _add_group(self, name: str, group: BranchGroup) -> None:
        start = sum(len(earlier.from_node) for earlier in self._groups)
        self.rows[name] = slice(start, start + len(group.from_node))
        self._groups.append(group)

    def _add_junctions(self, like: Integers) -> Integers:
        """Add a node with the rated voltage of each of these, and return the new nodes."""
        first = len(self.kv)
        self.kv = np.append(self.kv, self.kv[like])
        return np.arange(first, len(self.kv))

    def _lines(self, table: Table) -> BranchGroup:
        from_node = self.nodes("line", "from_bus")
        return BranchGroup(
            from_node,
            self.nodes("line", "to_bus"),
            table.state("in_service"),
            line_circuits(self.tables, self.base_ohm(from_node)),
            rate_ka=table.number("max_i_ka") * table.number("df") * table.number("parallel"),
        )

    def _transformers(self, table: Table) -> BranchGroup:
        hv = self.nodes("trafo", "hv_bus")
        lv = self.nodes("trafo", "lv_bus")
        pairs = two_winding_pairs(self.tables, self.has_angles)
        self.winding_pairs["trafo"] = pairs
        return self._windings(pairs, hv, lv, table.state("in_service"))

    def _three_winding_transformers(self, table: Table) -> BranchGroup:
        hv, mv, lv = (self.nodes("trafo3w", f"{side}_bus") for side in THREE_SIDES)
        star = self._add_junctions(like=hv)
        self.inner_nodes["trafo3w"] = star
        pairs = three_winding_pairs(self.tables, self.has_angles)
        self.winding_pairs["trafo3w"] = pairs
        from_node = np.concatenate([hv, star, star])
        to_node = np.concatenate([star, mv, lv])
        return self._windings(pairs, from_node, to_node, np.tile(table.state("in_service"), 3))

    def _windings(
        self, pairs: WindingPairs, from_node: Integers, to_node: Integers, is_on: Booleans
    ) -> BranchGroup:
        from_ratio = pairs.kv[0] / self.kv[from_node]
        to_ratio = pairs.kv[1] / self.kv[to_node]
        is_t_model = self.tables.settings.trafo_model == "t"
        return BranchGroup(
            from_node,
            to_node,
            is_on,
            transformer_circuits(pairs, to_ratio**2 * self.base_mva, is_t_model),
            rate_ka=pairs.rate_ka,
            tap=from_ratio / to_ratio,
            shift_degree=pairs.shift_degree,
        )

    def _impedances(self, table: Table) -> BranchGroup:
        return BranchGroup(
            self.nodes("impedance", "from_bus"),
            self.nodes("impedance", "to_bus"),
            table.state("in_service"),
            impedance_circuits(table, self.base_mva),
        )

    def _extended_wards(self, table: Table) -> BranchGroup:
        """The impedance from each one's bus to the inner bus, whose voltage it holds."""
        nodes = self.nodes("xward")
        is_on = self.is_on("xward")
        z_ohm = table.required("r_ohm", is_on) + 1j * table.required("x_ohm", is_on)
        z: Array = z_ohm / self.base_ohm(nodes)
        inner = self._add_junctions(like=nodes)
        self.inner_nodes["xward"] = inner
        return BranchGroup(nodes, inner, is_on, PiCircuit(z))

    def _switches(self, table: Table) -> BranchGroup:
        """The switches between buses."""
        rows = np.flatnonzero(table.cells("et") == BUS_SWITCH)
        self.bus_switches = rows
        from_node = self.nodes("switch")[rows]
        to_node = table.rows_in(self.tables["bus"], "element", rows)
        is_on = table.state("closed")[rows] & self.bus_is_on[from_node] & self.bus_is_on[to_node]
        is_on &= from_node != to_node
        r_over_x = self.tables.settings.switch_rx_ratio
        size = np.maximum(table.number("z_ohm", 0)[rows], 0) / self.base_ohm(from_node)
        z: Complexes = size * (r_over_x + 1j) / np.hypot(r_over_x, 1)

        # Around a ring of no impedance the flow is undefined, so the switch that closes it is off.
        ideal = np.flatnonzero(is_on & (z == 0))
        if len(ideal):
            self.leader, closes_ring = _join(self.bus_count, from_node[ideal], to_node[ideal])
            is_on[ideal[closes_ring]] = False
        return BranchGroup(from_node, to_node, is_on, PiCircuit(z), table.number("in_ka")[rows])

    def _detach_open_ends(self) -> None:
        """Let each end that hangs open lead to a junction of its own, in place of its bus."""
        branches = self.branches
        is_open = self._ends_at_open_switches()
        if self.tables.settings.neglect_open_switch_branches:
            branches.is_on &= ~is_open.any(axis=0)
            is_open[:] = False
        if not self.bus_is_on.all():
            self._open_at_dead_buses(is_open)
        # A network has no branch from a bus to itself, so a tie leads back from a junction.
        is_loop = (branches.from_node == branches.to_node) & branches.is_on & ~is_open.any(axis=0)
        is_open[1] |= is_loop
        for nodes, is_moved in zip((branches.from_node, branches.to_node), is_open, strict=True):
            if is_moved.any():
                nodes[is_moved] = self._add_junctions(like=nodes[is_moved])
        if is_loop.any():
            self._add_ties(branches.from_node[is_loop], branches.to_node[is_loop])

    def _ends_at_open_switches(self) -> Booleans:
        """Which of the (2, branches) ends have an open switch."""
        switches = self.tables["switch"]
        is_open = np.zeros((2, len(self.branches)), bool)
        if not switches.size:
            return is_open
        opened = np.flatnonzero(~switches.state("closed"))
        kinds = switches.cells("et")[opened]
        is_understood = np.ones(switches.size, bool)
        is_understood[opened] = kinds == BUS_SWITCH
        for kind, name in SWITCHED_TABLES.items():
            rows = opened[kinds == kind]
            if len(rows):
                self._mark_switched_ends(is_open, name, rows)
                is_understood[rows] = True
        switches.require(is_understood, "its et must be b, l, t or t3")
        return is_open

    def _mark_switched_ends(self, is_open: Booleans, name: str, switch_rows: Integers) -> None:
        """Mark in `is_open` the ends at some switches, which all belong to the table `name`."""
        switches = self.tables["switch"]
        table = self.tables[name]
        nodes = self.nodes("switch")[switch_rows]
        first_branches = self.rows[name].start + switches.rows_in(table, "element", switch_rows)
        is_placed = np.ones(switches.size, bool)
        is_placed[switch_rows] = False
        for arm in range(3 if name == "trafo3w" else 1):
            branches = first_branches + arm * table.size
            for end, end_nodes in enumerate((self.branches.from_node, self.branches.to_node)):
                is_here = end_nodes[branches] == nodes
                is_open[end, branches[is_here]] = True
                is_placed[switch_rows[is_here]] = True
        switches.require(is_placed, f"its bus is at no end of its {name}; correct one of them")

    def _open_at_dead_buses(self, is_open: Booleans) -> None:
        """At a bus that is out of service a line hangs open, and any other branch is off."""
        branches = self.branches
        node_is_dead = np.zeros(len(self.kv), bool)
        node_is_dead[: self.bus_count] = ~self.bus_is_on
        is_dead = node_is_dead[branches.ends]
        other_end_is_live = ~is_dead[::-1]
        lines = self.rows.get("line", slice(0))
        is_open[:, lines] |= (is_dead & other_end_is_live & branches.is_on)[:, lines]
        branches.is_on &= ~(is_dead & ~is_open).any(axis=0)

    def _add_ties(self, from_node: Integers, to_node: Integers) -> None:
        """Add branches of no impedance to the finished ones."""
        branches = self.branches
        so_far = BranchGroup(
            branches.from_node,
            branches.to_node,
            branches.is_on,
            branches.circuit,
            np.array([branches.rate_from_ka, branches.rate_to_ka]),
            branches.tap,
            branches.shift_degree,
        )
        count = len(from_node)
        ties = BranchGroup(
            from_node, to_node, np.ones(count, bool), PiCircuit(np.zeros(count, complex))
        )
        self._add_group("tie", ties)
        self.branches = joined([so_far, ties])


def _join(node_count: int, from_node: Integers, to_node: Integers) -> tuple[Integers, Booleans]:
    """Join pairs of nodes in turn.

    Returns the lowest node of each node's group, and which pairs were in one group already.
    """
    parent = list(range(node_count))

    def root_of(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    closes_ring = []
    for first, second in zip(from_node.tolist(), to_node.tolist(), strict=True):
        low, high = sorted((root_of(first), root_of(second)))
        closes_ring.append(low == high)
        parent[high] = low
    leader = np.array(parent)
    while not np.array_equal(leader[leader], leader):
        leader = leader[leader]
    return leader, np.array(closes_ring)
