"""A net as an unbalanced network. Each node has three phases, and its neutral is the earth."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Integers
from fastrlf.io.pandapower.dispatch import voltage_limits
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import ASYMMETRIC, SIGNS, Power, phase_powers
from fastrlf.io.pandapower.sequences import sequence_matrices
from fastrlf.io.pandapower.zip_loads import ZipShares
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.builder import PHASES, UnbalancedBuilder
from fastrlf.network.controls import Control
from fastrlf.network.internal import from_columns
from fastrlf.network.matrices import POSITIVE_SEQUENCE, ROOT_3, in_phases
from fastrlf.network.schema import EARTH

_VOLTAGE_FACTOR = 1.1  # the c of IEC 60909, with which a grid's short-circuit power is stated
# pandapower holds the positive sequence exactly. Here a source has so many times the admittance
# of its negative sequence for that, up to a short-circuit power at which rounding would show.
_STIFFNESS = 1e8
_STIFFEST_MVA = 1e10


def phase_nodes(nodes: Integers) -> Integers:
    """The three nodes of an unbalanced network for each node of the wiring, on a new last axis."""
    return 3 * nodes[..., None] + PHASES


class Devices(NamedTuple):
    """The elements of one table. Each is one device of three legs, or three devices of one leg."""

    table: str
    nodes: Integers  # of the wiring
    is_delta: Booleans
    s_mva: Complexes  # (elements, devices of each), drawn or supplied as the table has it

    @property
    def devices_per_element(self) -> int:
        return self.s_mva.shape[1]

    @property
    def legs(self) -> Integers:
        """The (elements, 3, 2) nodes of each leg: from a phase to the next, or to earth."""
        phases = phase_nodes(self.nodes)
        returns = np.where(self.is_delta[:, None], np.roll(phases, -1, axis=1), EARTH)
        return np.stack([phases, returns], axis=-1)


def wye_devices(table: str, nodes: Integers, s_mva: Complexes) -> Devices:
    """Devices of three legs to earth."""
    return Devices(table, nodes, np.zeros(len(nodes), bool), s_mva[:, None])


def _devices_of(grid: Grid, name: str) -> Devices:
    table = grid.tables[name]
    if name in ASYMMETRIC:
        s_mva = phase_powers(table, grid.wiring.is_on(name)).T
    else:
        power = grid.powers[name]
        s_mva = (power.p_mw + 1j * power.q_mvar)[:, None]
    return Devices(name, grid.wiring.nodes(name), table.text("type") == "delta", s_mva)


class MovableTaps(NamedTuple):
    """For each branch, the part of its ratio that a regulator moves, and the end that has it."""

    ratio: Floats
    terminal: Integers

    @classmethod
    def none(cls, branch_count: int) -> "MovableTaps":
        """No regulator moves anything: each ratio is 1, at the to end."""
        return cls(np.ones(branch_count), np.ones(branch_count, np.int64))


class ThreePhaseModel:
    """All that an unbalanced network is built from. It is much quicker to make than the network.

    Attributes:
        devices: The loads and the generators of a stated power, by table.
        holders: The units that become the network's last generators: those that are no slack.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._sequences = sequence_matrices(grid.wiring)
        self._source_mva = _source_short_circuit_mva(grid)
        self.devices = [_devices_of(grid, name) for name in grid.powers]
        self.holders = np.flatnonzero(grid.units.is_on & ~grid.units.is_slack)

    def loads(self) -> Power:
        """The power of each of the network's loads."""
        parts = [group.s_mva.ravel() for group in self.devices if SIGNS[group.table] > 0]
        s_mva = np.concatenate([np.zeros(0, complex), *parts])
        return Power(s_mva.real.copy(), s_mva.imag.copy())

    def fingerprint(self) -> list[object]:
        """A value that two nets share only if their networks differ in no more than loads."""
        grid = self.grid
        wiring = grid.wiring
        units = grid.units
        branches = wiring.branches
        arrays: list[Array] = [*self._sequences, self._source_mva, wiring.kv, wiring.bus_ids]
        arrays += [branches.from_node, branches.to_node, branches.is_on, branches.tap]
        arrays += [units.node, units.is_on, units.is_slack, units.p_mw, units.vm_pu]
        arrays += [units.va_degree, units.q_min_mvar, units.q_max_mvar, *(grid.zip_shares or ())]
        for shunts in grid.shunts.values():
            arrays += shunts
        for group in self.devices:
            arrays += [grid.tables[group.table].ids, group.nodes, group.is_delta]
            if SIGNS[group.table] < 0:
                arrays.append(group.s_mva)
        layout = [wiring.base_mva, grid.settings.enforce_q_lims, list(grid.powers), units.labels()]
        return [*layout, *(array.tobytes() for array in arrays)]

    def network(
        self, taps: MovableTaps | None = None, controls: Iterable[Control] = ()
    ) -> UnbalancedNetwork:
        """Build the network."""
        builder = UnbalancedBuilder()
        self._add_buses(builder)
        self._add_branches(builder, taps or MovableTaps.none(len(self.grid.wiring.branches)))
        self._add_shunts(builder)
        self._add_sources(builder)
        for group in self.devices:
            self._add_devices(builder, group)
        self._add_holders(builder)
        return from_columns({"name": self.grid.name, "controls": controls, **builder.columns()})

    def _add_buses(self, builder: UnbalancedBuilder) -> None:
        wiring = self.grid.wiring
        limits = voltage_limits(self.grid)
        builder.add_three_phase_buses(
            [str(bus) for bus in wiring.bus_ids.tolist()],
            wiring.kv[: wiring.bus_count],
            vm_min_pu=limits.low,
            vm_max_pu=limits.high,
        )
        junction_kv = wiring.kv[wiring.bus_count :]
        junction_ids = [f"junction {number}" for number in range(len(junction_kv))]
        builder.add_three_phase_buses(junction_ids, junction_kv)

    def _add_branches(self, builder: UnbalancedBuilder, taps: MovableTaps) -> None:
        """The network applies the movable taps itself, so the matrices hold only the rest."""
        wiring = self.grid.wiring
        branches = wiring.branches
        nodes = branches.ends.T
        has_movable_tap = taps.terminal[:, None] == np.arange(2)
        per_kv = np.where(has_movable_tap, taps.ratio[:, None], 1) / wiring.kv[nodes]
        per_kv[:, 0] /= branches.tap
        to_siemens = wiring.base_mva * per_kv[:, :, None] * per_kv[:, None, :]
        rate_ka = np.nan_to_num(np.column_stack([branches.rate_from_ka, branches.rate_to_ka]))
        builder.add_branches(
            wiring.branch_names(),
            phase_nodes(nodes),
            in_phases(*(matrices * to_siemens for matrices in self._sequences)),
            in_service=branches.is_on,
            tap=taps.ratio,
            tap_terminal=taps.terminal,
            max_loading_percent=wiring.max_loading_percent(),
            conductor_rate_ka=rate_ka.repeat(3),
        )

    def _add_shunts(self, builder: UnbalancedBuilder) -> None:
        for name, shunts in self.grid.shunts.items():
            rows = np.flatnonzero(shunts.s_mva)
            nodes = shunts.nodes[rows]
            y_siemens = shunts.s_mva[rows].conj() / self.grid.wiring.kv[nodes] ** 2
            builder.add_branches(
                [f"{self.grid.tables[name].label(row)} shunt" for row in rows],
                phase_nodes(nodes[:, None]),
                y_siemens[:, None, None] * np.eye(3),
                is_shunt=name != "trafo3w",  # what a core draws is a loss
            )

    def _add_sources(self, builder: UnbalancedBuilder) -> None:
        units = self.grid.units
        labels = units.labels()
        nodes = units.node[units.sources]
        kv = self.grid.wiring.kv[nodes]
        y_siemens = (self._source_mva / kv**2)[:, :, None, None]
        builder.add_sources(
            [labels[source] for source in units.sources.tolist()],
            phase_nodes(nodes),
            np.outer(kv / ROOT_3, POSITIVE_SEQUENCE),
            in_phases(*y_siemens),
            source_vm_pu=units.vm_pu[units.sources],
            source_va_degree=units.va_degree[units.sources],
        )

    def _add_devices(self, builder: UnbalancedBuilder, group: Devices) -> None:
        ids = self.grid.tables[group.table].labels()
        if group.devices_per_element == 3:
            ids = [f"{label} {phase}" for label in ids for phase in "abc"]
        legs = group.legs.reshape(len(ids), -1, 2)
        leg_kv = self.grid.wiring.kv[group.nodes] / np.where(group.is_delta, 1, ROOT_3)
        kv = leg_kv.repeat(group.devices_per_element)
        p_mw = group.s_mva.real.ravel()
        q_mvar = group.s_mva.imag.ravel()
        if SIGNS[group.table] < 0:
            builder.add_devices("generator", ids, legs, kv=kv, p_mw=p_mw, q_mvar=q_mvar)
            return
        shares = self.grid.zip_shares if group.table == "load" else None
        law = {} if shares is None else _zip_law(shares)
        builder.add_devices("load", ids, legs, kv=kv, p_load_mw=p_mw, q_load_mvar=q_mvar, **law)

    def _add_holders(self, builder: UnbalancedBuilder) -> None:
        """The first unit at a bus holds its voltage for all there, unless a source does."""
        units = self.grid.units
        rows = self.holders
        nodes = units.node[rows]
        shares_bus = nodes[:, None] == nodes
        follows_another = np.tril(shares_bus, -1).any(axis=1)
        leads = ~follows_another & ~units.is_at_source[rows]
        is_limited = leads & self.grid.settings.enforce_q_lims

        def limit_of_bus(limits: Floats, unlimited: float) -> Floats:
            total = np.where(shares_bus, limits[rows], 0).sum(axis=1)
            return np.where(is_limited, total, unlimited)

        labels = units.labels()
        builder.add_devices(
            "generator",
            [labels[row] for row in rows.tolist()],
            wye_devices("gen", nodes, units.p_mw[rows].astype(complex)).legs,
            kv=self.grid.wiring.kv[nodes] / ROOT_3,
            p_mw=units.p_mw[rows],
            vm_pu=np.where(leads, units.vm_pu[rows], np.nan),
            q_min_mvar=limit_of_bus(units.q_min_mvar, -np.inf),
            q_max_mvar=limit_of_bus(units.q_max_mvar, np.inf),
        )


def _zip_law(shares: ZipShares) -> dict[str, Array]:
    """The columns `model` and `zipv` of loads with these shares."""
    constant_p = 1 - shares.const_z_p - shares.const_i_p
    constant_q = 1 - shares.const_z_q - shares.const_i_q
    of_p = [shares.const_z_p, shares.const_i_p, constant_p]
    of_q = [shares.const_z_q, shares.const_i_q, constant_q]
    no_cutoff = np.zeros_like(constant_p)
    return {
        "zipv": np.column_stack([*of_p, *of_q, no_cutoff]),
        "model": np.where(np.any(shares, axis=0), LoadModel.ZIP, LoadModel.CONSTANT_POWER),
    }


def _source_short_circuit_mva(grid: Grid) -> Complexes:
    """The (3, sources) admittances of the zero, positive and negative sequence, times kV².

    External grids at one bus add up. A slack generator is stiff in all three sequences.
    """
    units = grid.units
    table = grid.tables["ext_grid"]
    is_on = units.is_on[: table.size]
    of_units = np.zeros((2, len(units)), complex)
    if is_on.any():
        r_over_x = table.required("rx_max", is_on)
        power_mva = table.required("s_sc_max_mva", is_on, positive=True)
        x = _VOLTAGE_FACTOR / power_mva / np.hypot(r_over_x, 1)
        x_zero = x * table.required("x0x_max", is_on, positive=True)
        z_zero = x_zero * (table.required("r0x0_max", is_on) + 1j)
        of_units[:, : table.size] = is_on / np.array([z_zero, x * (r_over_x + 1j)])
    zero, negative = of_units @ (units.node[:, None] == units.node[units.sources])

    size_mva = np.abs(negative)
    has_grid = size_mva > 0
    stiffened_mva = np.minimum(size_mva * _STIFFNESS, np.maximum(size_mva, _STIFFEST_MVA))
    positive = -1j * np.where(has_grid, stiffened_mva, _STIFFEST_MVA)
    return np.where(has_grid, [zero, positive, negative], positive)
