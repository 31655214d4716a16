"""A net as an unbalanced network. Its branches are symmetric, and given by their sequences."""

import re
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.elements import SIGNS, phase_powers
from fastrlf.io.pandapower.tables import Table
from fastrlf.io.pandapower.transformers import star_arms
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import from_columns
from fastrlf.network.matrices import POSITIVE_SEQUENCE, ROOT_3, SWITCH_PU, in_phases, two_port

_PHASES = np.arange(3)
_STIFF = 1e8  # times a grid's negative-sequence admittance, which holds the positive sequence
_WINDING = re.compile(r"(yn|zn|y|z|d)\d*")


def _windings(table: Table, count: int) -> Array:
    """(count, transformers): the connection of each winding."""
    groups = [re.sub(r"[\s,]", "", text.lower()) for text in table.text("vector_group")]
    found = [_WINDING.findall(text) * (not _WINDING.sub("", text)) for text in groups]
    good = np.array([len(each) == count for each in found])
    table.require(good | ~table.flag("in_service"), "it needs a vector_group, such as Dyn")
    return np.transpose([each if len(each) == count else ["y"] * count for each in found])


def _tee(kinds: Array, arms: Array, core: Array) -> Array:
    """The zero sequence of two windings on a core. A delta shorts its arm, and a wye cuts it."""
    through = kinds == "yn"
    y = (through | (kinds == "d")) / np.where(arms == 0, 1e-12, arms)
    seen, total = (y * through).T, y.sum(axis=0) + core
    outer = seen[:, :, None] * seen[:, None] / np.where(total == 0, 1, total)[:, None, None]
    return seen[:, :, None] * np.eye(2) - outer


def _trafo_zero(grid: Grid) -> Array:
    wiring, table = grid.wiring, grid.tables["trafo"]
    kinds, on, rows = _windings(table, 2), table.flag("in_service"), wiring.rows["trafo"]
    earthed = on & ((kinds == "yn") | (kinds == "zn")).any(axis=0)
    size, real = (
        np.where(own := table.number(f"{key}0_percent", 0), own, table.number(f"{key}_percent", 1))
        for key in ("vk", "vkr")
    )
    table.require(~earthed | (size >= real), "vk0_percent is less than its real part")
    kv = wiring.kv[[wiring.branches["start"][rows], wiring.branches["end"][rows]]]
    scale = (wiring.pairs["trafo"].kv[1] / kv[1]) ** 2 * wiring.base / 100
    scale /= table.number("sn_mva", 1) * table.number("parallel", 1)
    z = (real + 1j * np.sqrt(np.maximum(size**2 - real**2, 0))) * scale
    share, rx = table.need("si0_hv_partial", earthed), table.need("mag0_rx", earthed)
    ratio = table.need("mag0_percent", earthed, positive=True) * grid.tables.mag0_unit
    core = size * scale * ratio * (rx + 1j) / np.hypot(rx, 1)
    arms = np.array([share * z, (1 - share) * z])
    # The earthing impedance is on the first winding that has a neutral.
    ohms = table.number("rn_ohm", 0) + 1j * table.number("xn_ohm", 0)
    is_high = np.isin(kinds[0], ("yn", "zn"))
    arms += 3 * ohms * wiring.base / kv**2 * [is_high / wiring.branches["tap"][rows] ** 2, ~is_high]
    is_pi = (grid.tables.settings.trafo_model == "pi") & (kinds == "d").any(axis=0)
    y = _tee(kinds, arms, ~is_pi / core)
    y[:, 0, 0] += (kinds[0] == "zn") / np.where(arms[0] == 0, 1e-12, arms[0])
    y[:, 1, 1] += (kinds[1] == "zn") * 1.1547 / (arms[1] + core)  # pandapower's model of a zigzag
    return y


def _trafo3w_zero(grid: Grid) -> Array:
    wiring, table = grid.wiring, grid.tables["trafo3w"]
    outer, inner = _windings(table, 3), np.full(table.size, "yn")
    table.require(
        (outer != "zn").all(axis=0), "an earthed zigzag is modelled with two windings only"
    )
    has_own = "vk0_hv_percent" in table and not np.isnan(table.number("vk0_hv_percent")).all()
    ratio = (
        wiring.pairs["trafo3w"].kv[1] / wiring.kv[wiring.branches["end"][wiring.rows["trafo3w"]]]
    )
    z = star_arms(grid.tables, "0" * has_own).ravel() * ratio**2 * wiring.base
    kinds = np.array([np.r_[outer[0], inner, inner], np.r_[inner, outer[1], outer[2]]])
    return _tee(kinds, np.array([z, z]) / 2, 1e-7 / z)  # a trace of core ties the star point down


def _sequences(grid: Grid) -> list[Array]:
    """The matrices (branches, 2, 2) of the three sequences, per unit."""
    wiring, own = grid.wiring, grid.wiring.branches
    # A switch at a higher voltage carries more power, and so needs less impedance.
    smallest = 1j * SWITCH_PU * wiring.base * np.minimum(1, 10 / wiring.kv[own["start"]])

    def matrices(
        rows: slice, z: Array, back: Array, y_from: Array, y_to: Array, turn: Any = 1.0
    ) -> Array:
        least = smallest[rows]
        there, back = (np.where(np.abs(each) < abs(least), least, each) for each in (z, z + back))
        return two_port(1 / there, 1 / back, y_from, y_to, turn)

    values = own["z"], own["back"], own["y_from"] + 0.5j * own["b"], own["y_to"] + 0.5j * own["b"]
    turn = np.exp(1j * np.radians(own["shift"]))
    zero, positive, negative = (
        matrices(slice(None), *values, each) for each in (1.0, turn, turn.conj())
    )
    for name, rows in wiring.rows.items():
        if name == "line":
            z, y = wiring.line_values("0")
            zero[rows] = matrices(rows, z, 0 * z, y / 2, y / 2)
        elif name == "impedance" and "rft0_pu" in grid.tables[name]:
            zero[rows] = matrices(rows, **wiring.impedance_values("0"))
        elif name.startswith("trafo"):
            # Clock numbers 2, 6 and 10 reverse the windings, and so the zero sequence.
            sign = np.where(np.rint(own["shift"][rows] / 30) % 4 == 2, -1, 1)[:, None, None]
            zero[rows] = (_trafo_zero if name == "trafo" else _trafo3w_zero)(grid) * np.where(
                np.eye(2), 1, sign
            )
    return [zero, positive, negative]


def _branches(grid: Grid, sequences: list[Array], ratios: Floats, tapped: Array) -> dict[str, Any]:
    """`ratios` are the network's taps, which the matrices then leave out."""
    wiring, own = grid.wiring, grid.wiring.branches
    ends, count = np.c_[own["start"], own["end"]], wiring.count
    scale = np.where(tapped[:, None] == np.arange(2), ratios[:, None], 1) / wiring.kv[ends]
    scale[:, 0] /= own["tap"]
    y = in_phases(*(each * wiring.base * scale[:, :, None] * scale[:, None] for each in sequences))
    parts = [
        (name, row, node, s)
        for name, at, drawn in grid.shunts
        for row, (node, s) in enumerate(zip(at, drawn, strict=True))
        if s
    ]
    at = np.array([part[2] for part in parts], int)
    shunt = np.conj([part[3] for part in parts]) / wiring.kv[at] ** 2
    rates = np.nan_to_num(np.c_[own["rate_from"], own["rate_to"]]).repeat(3)
    none = np.zeros(3 * len(at), int)
    return {
        "branch_ids": wiring.branch_names()
        + [f"{grid.tables[p[0]].label(p[1])} shunt" for p in parts],
        "branch_size": np.repeat([6, 3], [count, len(at)]),
        "in_service": np.append(own["on"], np.ones(len(at), bool)),
        "is_shunt": np.append(np.zeros(count, bool), [part[0] != "trafo3w" for part in parts]),
        "tap": np.append(ratios, np.ones(len(at))),
        "tap_terminal": np.append(tapped, np.ones(len(at))),
        "y_siemens": np.append(y, shunt[:, None, None] * np.eye(3)),
        "conductor_node": 3 * np.append(ends, at).repeat(3) + np.tile(_PHASES, 2 * count + len(at)),
        "conductor_terminal": np.append(np.tile([0, 0, 0, 1, 1, 1], count), none),
        "conductor_rate_ka": np.append(rates, none),
    }


def _sources(grid: Grid) -> dict[str, Any]:
    units, rows, table = grid.units, grid.sources, grid.tables["ext_grid"]
    on, y = units.on[: table.size], np.zeros((2, len(units.at)), complex)
    if on.any():
        rx, power = table.need("rx_max", on), table.need("s_sc_max_mva", on, positive=True)
        x = 1.1 / power / np.hypot(rx, 1)
        zero = x * table.need("x0x_max", on, positive=True) * (table.need("r0x0_max", on) + 1j)
        y[:, : table.size] = on / np.array([zero, x * (rx + 1j)])
    y, kv = y @ (units.at[:, None] == units.at[rows]), grid.wiring.kv[units.at[rows]]
    positive = np.where(
        y[1] == 0, -1e10j, np.minimum(np.abs(y[1]) * _STIFF, np.maximum(np.abs(y[1]), 1e10)) * -1j
    )
    zero, negative = np.where(y == 0, positive, y)  # a slack generator is stiff in all three
    return {
        "source_ids": [units.label(grid.tables, row) for row in rows.tolist()],
        "source_size": np.full(len(rows), 3),
        "source_vm_pu": units.vm[rows],
        "source_va_degree": units.va[rows],
        "source_node": (3 * units.at[rows, None] + _PHASES).ravel(),
        "source_emf_kv": np.outer(kv / ROOT_3, POSITIVE_SEQUENCE).ravel(),
        "source_y_siemens": in_phases(
            *((each / kv**2)[:, None, None] for each in (zero, positive, negative))
        ).ravel(),
    }


class Devices(NamedTuple):
    """The elements of one table: each as one device of three legs, or as three of one."""

    name: str
    at: Array
    is_delta: Array
    power: Array  # (elements, 1 or 3), in the sense of the table

    @property
    def legs(self) -> Array:
        """(elements, 3, 2)"""
        first = 3 * self.at[:, None] + _PHASES
        return np.stack([first, np.where(self.is_delta[:, None], np.roll(first, -1, 1), -1)], -1)


def devices_of(grid: Grid) -> list[Devices]:
    found = []
    for name, (p, q) in grid.drawn.items():
        table, power = grid.tables[name], (p + 1j * q)[:, None]
        if name.startswith("asymmetric"):
            power = phase_powers(table, grid.wiring.is_on(name)).T
        found.append(Devices(name, grid.wiring.at(name), table.text("type") == "delta", power))
    return found


def holders_of(grid: Grid) -> Array:
    """The units that become generators."""
    return np.flatnonzero(grid.units.on & ~grid.units.is_slack)


def _device_columns(
    grid: Grid, prefix: str, groups: list[Devices], ids: list[str]
) -> dict[str, Any]:
    if not groups:
        return {}
    kv = [
        (grid.wiring.kv[g.at] / np.where(g.is_delta, 1, ROOT_3)).repeat(g.power.shape[1])
        for g in groups
    ]
    power = np.concatenate([g.power.ravel() for g in groups])
    names = [
        f"{g.name} {each}{phase}"
        for g in groups
        if g.name
        for each in grid.tables[g.name].ids.tolist()
        for phase in ((" a", " b", " c") if g.power.shape[1] == 3 else ("",))
    ]
    keys = ("p_load_mw", "q_load_mvar") if prefix == "load" else ("gen_p_mw", "gen_q_mvar")
    return {
        f"{prefix}_ids": names + ids,
        f"{prefix}_size": np.concatenate(
            [np.full(g.power.size, 3 // g.power.shape[1]) for g in groups]
        ),
        f"{prefix}_legs": np.concatenate([g.legs.reshape(-1, 2) for g in groups]),
        f"{prefix}_kv": np.concatenate(kv),
        **dict(zip(keys, (power.real, power.imag), strict=True)),
    }


def _devices(grid: Grid) -> dict[str, Any]:
    groups, units, rows = devices_of(grid), grid.units, holders_of(grid)
    found = _device_columns(grid, "load", [g for g in groups if SIGNS[g.name] > 0], [])
    if grid.shares is not None:  # the table of loads comes first
        (i_p, i_q, z_p, z_q), count = grid.shares, grid.shares.shape[1]
        zipv = found["load_zipv"] = np.tile([0, 0, 1.0, 0, 0, 1, 0], (len(found["load_ids"]), 1))
        zipv[:count, :6] = np.c_[z_p, i_p, 1 - z_p - i_p, z_q, i_q, 1 - z_q - i_q]
        found["load_model"] = np.where(zipv[:, [2, 5]].min(axis=1) < 1, 8, 1)
    held = Devices("", units.at[rows], np.zeros(len(rows), bool), units.p[rows, None] + 0j)
    ids = [units.label(grid.tables, row) for row in rows.tolist()]
    ends = units.rows.get("dcline", slice(0, 0))
    ids = [
        f"{name} {('to', 'from')[(row - ends.start) % 2]}" if name[0] == "d" else name
        for name, row in zip(ids, rows, strict=True)
    ]
    found |= _device_columns(grid, "gen", [*(g for g in groups if SIGNS[g.name] < 0), held], ids)
    # One unit holds a bus for all that are there, and none does at a source.
    same, free = held.at[:, None] == held.at, ~np.isin(held.at, units.at[grid.sources])
    leads, enforced = free & ~np.tril(same, -1).any(axis=1), grid.tables.settings.enforce_q_lims
    limits = [
        np.where(same, own[rows], 0).sum(axis=1) if enforced else far
        for own, far in ((units.q_min, -np.inf), (units.q_max, np.inf))
    ]
    for key, values, usual in zip(
        ("vm_pu", "q_min_mvar", "q_max_mvar"),
        (units.vm[rows], *limits),
        (np.nan, -np.inf, np.inf),
        strict=True,
    ):
        found[f"gen_{key}"] = np.append(
            np.full(len(found["gen_ids"]) - len(rows), usual), np.where(leads, values, usual)
        )
    return found


class Phases:
    """The parts of an unbalanced network that are quick to work out."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._sequences = grid, _sequences(grid)
        self._columns = _sources(grid) | _devices(grid)
        self.loads = self._columns.get("p_load_mw", ()), self._columns.get("q_load_mvar", ())

    def fingerprint(self) -> list[object]:
        """Equal for two nets whose networks have the same solutions at the same loads."""
        grid, wiring = self._grid, self._grid.wiring
        arrays = [
            *self._sequences,
            wiring.kv,
            wiring.bus.ids,
            *(part for each in grid.shunts for part in each),
        ]
        arrays += [wiring.branches[key] for key in ("start", "end", "on", "tap")]
        arrays += [each for key, each in self._columns.items() if "_load_m" not in key]
        return [wiring.base, *(np.asarray(each).tobytes() for each in arrays)]

    def network(
        self, ratios: Floats | None = None, tapped: Array | None = None
    ) -> UnbalancedNetwork:
        grid, wiring, bus = self._grid, self._grid.wiring, self._grid.wiring.bus
        nodes, junctions, usual = len(wiring.kv), len(wiring.kv) - bus.size, np.ones(wiring.count)
        columns = {
            "name": grid.name,
            "bus_ids": [*map(str, bus.ids.tolist()), *(f"junction {k}" for k in range(junctions))],
            "base_kv": wiring.kv,
            "node_bus": np.arange(nodes).repeat(3),
            "node_number": np.tile(_PHASES + 1, nodes),
            "vm_min_pu": np.append(bus.number("min_vm_pu", 0), np.zeros(junctions)).repeat(3),
            "vm_max_pu": np.append(
                bus.number("max_vm_pu", np.inf), np.full(junctions, np.inf)
            ).repeat(3),
        }
        taps = (usual if each is None else each for each in (ratios, tapped))
        return from_columns(columns | _branches(grid, self._sequences, *taps) | self._columns)
