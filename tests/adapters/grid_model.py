"""Grids in power-grid-model's format, and the comparison with its outputs."""

# Attributes read better as keywords than as quoted keys.
# ruff: noqa: C408

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

pgm = pytest.importorskip("power_grid_model")

WYE, EARTHED_WYE, DELTA, _, EARTHED_ZIGZAG = range(5)
VECTOR_GROUPS = [  # the from winding, the to winding and the clock number
    (DELTA, EARTHED_WYE, 5),
    (EARTHED_WYE, EARTHED_WYE, 0),
    (EARTHED_WYE, EARTHED_WYE, 6),
    (WYE, EARTHED_ZIGZAG, 11),
    (EARTHED_WYE, DELTA, 1),
    (DELTA, EARTHED_ZIGZAG, 0),
    (EARTHED_ZIGZAG, EARTHED_WYE, 1),
    (WYE, EARTHED_WYE, 0),
    (DELTA, DELTA, 0),
]
LOW_VOLTAGE_NODE = 8
LINE = dict(r1=0.5, x1=0.4, c1=3e-7, tan1=0.002, r0=1.4, x0=1.1, c0=2e-7, tan0=0, i_n=300)
THREE_WINDINGS = dict(
    **dict(u1=51e3, u2=10.2e3, u3=20e3, sn_1=2e7, sn_2=1.5e7, sn_3=5e6, i0=0.002, p0=1e4),
    **dict(uk_12=0.1, uk_13=0.06, uk_23=0.05, uk_12_max=0.11, pk_12=5e4, pk_13=2e4, pk_23=2e4),
    **dict(winding_1=EARTHED_WYE, winding_2=EARTHED_WYE, winding_3=DELTA, clock_12=0, clock_13=1),
    r_grounding_2=1,
)
TWO_WINDINGS = dict(
    **dict(u1=10.2e3, u2=410, sn=4e5, uk=0.05, uk_min=0.045, pk=4e3, pk_max=5e3, i0=0.01, p0=500),
    **dict(r_grounding_to=0.01, x_grounding_from=2),
)


def records(kind, name, shape, **columns):
    """The rows of a component in an "input" or an "update"."""
    table = pgm.initialize_array(kind, name, shape)
    for attribute, values in columns.items():
        table[attribute] = values
    return table


def update_of(name, shape, **columns):
    return {name: records("update", name, shape, **columns)}


def small_grid():
    """A source at node 1, a line to node 2, and a regulated transformer down to node 3."""
    closed = dict(from_status=1, to_status=1)
    tap = dict(tap_side=0, tap_pos=1, tap_min=-3, tap_max=3, tap_nom=0, tap_size=200)
    windings = dict(winding_from=DELTA, winding_to=EARTHED_WYE, clock=5, **TWO_WINDINGS, **tap)
    loads = dict(status=1, type=0, p_specified=[8e5, 2e5], q_specified=0)
    band = dict(status=1, control_side=1, u_set=400, u_band=12)
    tables = {
        "node": dict(id=[1, 2, 3], u_rated=[10e3, 10e3, 400]),
        "line": dict(id=[4], from_node=1, to_node=2, **closed, **LINE),
        "transformer": dict(id=[5], from_node=2, to_node=3, **closed, **windings),
        "source": dict(id=[6], node=1, status=1, u_ref=1.0),
        "sym_load": dict(id=[7, 8], node=[2, 3], **loads),
        "asym_load": dict(id=[9], node=3, **loads | {"p_specified": [[1e4, 2e4, 3e4]]}),
        "transformer_tap_regulator": dict(id=[10], regulated_object=5, **band),
    }
    return {
        name: records("input", name, len(columns["id"]), **columns)
        for name, columns in tables.items()
    }


class _RandomGrid:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.data = {}
        self._ids = itertools.count(100)

    def add(self, name, count, **columns):
        columns.setdefault("id", list(itertools.islice(self._ids, count)))
        self.data[name] = records("input", name, count, **columns)

    def add_branches(self, name, from_nodes, to_nodes, **columns):
        from_status, to_status = self.rng.random((2, len(from_nodes))) < 0.9
        ends = dict(from_node=from_nodes, to_node=to_nodes)
        statuses = dict(from_status=from_status, to_status=to_status)
        self.add(name, len(from_nodes), **ends, **statuses, **columns)

    def tap_changer(self, step_volts_by_side):
        """Its range may run either way, and its position may lie beyond that."""
        side = self.rng.integers(len(step_volts_by_side))
        last = self.rng.choice([-4, 4])
        positions = dict(tap_pos=self.rng.integers(-5, 6), tap_min=-last, tap_max=last, tap_nom=0)
        return dict(tap_side=side, tap_size=step_volts_by_side[side], **positions)

    def add_supply(self):
        rng = self.rng
        nodes = [0, rng.choice([0, 7])]
        statuses = [1, rng.random() < 0.3]
        short_circuit_va = [rng.choice([1e9, 1e10]), 1e7]
        self.add(
            "source", 2, node=nodes, status=statuses, u_ref=1.02, sk=short_circuit_va, z01_ratio=2
        )
        self.add(
            "three_winding_transformer",
            1,
            **dict(node_1=0, node_2=1, node_3=7),
            **dict(status_1=1, status_2=1, status_3=rng.random() < 0.8),
            **THREE_WINDINGS,
            **self.tap_changer([150] * 3),
        )

    def add_ring(self, symmetric):
        self.add_branches("line", [1, 2, 4, 5], [2, 3, 3, 1], **LINE)
        ohms = {
            f"{part}_{row}{column}": self.rng.uniform(0.9, 1.1) * (0.7 if row == column else 0.2)
            for part in "rx"
            for column, row in itertools.combinations_with_replacement("abcn", 2)
        }
        self.add_branches("asym_line", [4], [5], **ohms, c0=1e-7, c1=2e-7, i_n=200)
        self.add_branches("link", [2], [6])
        if symmetric:
            values = dict(r1=1, x1=2, g1=1e-6, b1=1e-5, k=1.01, theta=0.01, sn=1e6)
            self.add_branches("generic_branch", [1], [4], **values)
        self.add("shunt", 1, node=5, status=1, g1=1e-5, b1=2e-3, g0=0, b0=1e-3)

    def add_substation(self):
        """Returns whether its low side has a path to earth, and so can have loads."""
        high, low, clock = VECTOR_GROUPS[self.rng.integers(len(VECTOR_GROUPS))]
        windings = dict(winding_from=high, winding_to=low, clock=clock, **TWO_WINDINGS)
        tap = self.tap_changer([200, 8])
        self.add_branches("transformer", [3], [LOW_VOLTAGE_NODE], **windings, **tap)
        self.add(
            "transformer_tap_regulator",
            1,
            **dict(regulated_object=self.data["transformer"]["id"], status=1, control_side=1),
            **dict(u_set=self.rng.uniform(385, 415), u_band=self.rng.uniform(10, 30)),
            **dict(line_drop_compensation_r=0.02, line_drop_compensation_x=0.01),
        )
        return low in (EARTHED_WYE, EARTHED_ZIGZAG) and high != WYE

    def add_loads(self, name, last_node):
        rng = self.rng
        nodes = np.append(rng.integers(1, 7, 2), last_node)
        most_watts = np.where(nodes == LOW_VOLTAGE_NODE, 3e4, 3e5)
        if name.startswith("asym"):
            most_watts = np.repeat(most_watts[:, None], 3, axis=1)
        self.add(
            name,
            3,
            **dict(node=nodes, status=rng.random(3) < 0.9, type=rng.integers(3, size=3)),
            p_specified=rng.uniform(0, most_watts),
            q_specified=rng.uniform(0, most_watts / 3),
        )


def random_grid(seed, symmetric):
    """A ring at 10 kV behind a three-winding transformer, and one transformer down to 400 V."""
    grid = _RandomGrid(seed)
    grid.add("node", 9, id=range(9), u_rated=[50e3, *[10e3] * 6, 20e3, 400])
    grid.add_supply()
    grid.add_ring(symmetric)
    is_earthed = grid.add_substation()
    for name in ("sym_load", "sym_gen", "asym_load", "asym_gen"):
        grid.add_loads(name, LOW_VOLTAGE_NODE if is_earthed else 3)
    return grid.data


def random_updates(data, seed):
    """Four scenarios of a random grid: row-based, columnar with and without ids, and sparse."""
    rng = np.random.default_rng(seed)
    loads = data["asym_load"]
    powers = loads["p_specified"] * rng.choice([np.nan, 0.5, 1.2], (4, 3, 3))
    source_vm = rng.uniform(1, 1.03, (4, 1))
    switched_lines = records("update", "line", 2, id=data["line"]["id"][[3, 0]], to_status=[0, 1])
    return {
        **update_of("asym_load", (4, 3), id=loads["id"], p_specified=powers),
        **update_of("source", (4, 1), id=data["source"]["id"][0], u_ref=source_vm),
        "sym_gen": {"status": rng.integers(2, size=(4, 3), dtype=np.int8)},
        "transformer": {
            "id": np.tile(data["transformer"]["id"], (4, 1)),
            "tap_pos": np.array([[1], [-128], [1], [9]], np.int8),
        },
        "line": {"indptr": np.array([0, 0, 2, 2, 2]), "data": switched_lines},
    }


def assert_same_outputs(actual, expected):
    assert actual.keys() == expected.keys()
    for name, table in expected.items():
        for attribute in table if isinstance(table, dict) else table.dtype.names:
            both = np.array([actual[name][attribute], table[attribute]])
            if attribute == "u_angle":
                both = np.exp(1j * both)
            elif attribute == "pf":  # which is noise where nothing flows
                both = both * (table["s"] > 1e3)
            quantity = attribute.partition("_")[0]
            atol = {"p": 2, "q": 2, "s": 2, "i": 1e-3}.get(quantity, 1e-5)
            assert_allclose(*both, rtol=1e-5, atol=atol, err_msg=f"{name} {attribute}")
