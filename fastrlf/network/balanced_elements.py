"""Turn elements into rows of a balanced network, and take them out again.

A balanced network holds the loads and shunts of a bus as sums. Those that are added by name are
also listed in the table "added element", so that they can be taken out of the sums again.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastrlf import checks
from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.network import transformers
from fastrlf.network.builder import Builder
from fastrlf.network.controls import Id
from fastrlf.network.elements import (
    Capacitor,
    Element,
    Generator,
    Line,
    Load,
    Reactor,
    Source,
    Switch,
    Transformer,
    check_windings,
    generator_set_points,
    joined_terminals,
    naming_errors,
)
from fastrlf.network.schema import BALANCED, BUS_SUMS, ZIP_FIELDS
from fastrlf.network.terminals import spread_levels

if TYPE_CHECKING:
    from fastrlf.network.balanced import Network

# A sum this far below its largest term is what rounding leaves of a difference.
_ROUNDING = 1e-12
# The constant-impedance, constant-current and constant-power shares of P, and then of Q.
_ZIP_SHARES = {
    LoadModel.CONSTANT_POWER: (0, 0, 1, 0, 0, 1),
    LoadModel.CONSTANT_IMPEDANCE: (1, 0, 0, 1, 0, 0),
    LoadModel.CONSTANT_P_QUADRATIC_Q: (0, 0, 1, 1, 0, 0),
    LoadModel.CONSTANT_CURRENT: (0, 1, 0, 0, 1, 0),
}


def _load_of_share(share: str) -> str:
    """The column of the load that one of the ZIP_FIELDS is a share of."""
    return "p_load_mw" if share.endswith("_p") else "q_load_mvar"


def changed_bus_sums(
    columns: Mapping[str, Array], rows: Integers, changes: Floats
) -> dict[str, Floats]:
    """The columns BUS_SUMS after loads and shunts are added to some buses.

    `changes` is (elements, len(BUS_SUMS)), and `rows` has the bus of each element. A change gives
    its ZIP parts in MW and Mvar, while the columns hold them as shares of the bus's load.
    """
    amounts = np.array([columns[name] for name in BUS_SUMS]).T
    for share in ZIP_FIELDS:
        amounts[:, BUS_SUMS.index(share)] *= columns[_load_of_share(share)]
    change = np.zeros(amounts.shape)
    np.add.at(change, rows, changes)
    amounts += change
    amounts[np.abs(amounts) <= _ROUNDING * np.abs(change)] = 0

    sums = dict(zip(BUS_SUMS, amounts.T, strict=True))
    for share in ZIP_FIELDS:
        load = sums[_load_of_share(share)]
        has_cancelled = (load == 0) & (sums[share] != 0)
        if has_cancelled.any():
            raise UnsupportedError(
                f"the loads at bus {columns['bus_ids'][has_cancelled.argmax()]} cancel each other "
                "but follow different laws, which one bus cannot hold; use a Generator for one"
            )
        changed_columns = [BUS_SUMS.index(share), BUS_SUMS.index(_load_of_share(share))]
        is_changed = change[:, changed_columns].any(axis=1) & (load != 0)
        sums[share] = np.divide(sums[share], load, out=columns[share].copy(), where=is_changed)
    return sums


def columns_with(net: "Network", elements: Sequence[Element]) -> dict[str, Array]:
    """The columns of a network with more elements."""
    assembler = _Assembler(net, elements)
    for element in elements:
        with naming_errors(element):
            assembler.add(element)
    columns = assembler.builder.columns()
    first_new = len(net.added_ids)
    if len(columns["added_ids"]) > first_new:
        rows = checks.Lookup(columns["bus_ids"]).find(columns["added_bus"][first_new:])
        columns |= changed_bus_sums(columns, rows, columns["added_values"][first_new:])
    return columns


def _as_id(name: Id, ids: Array) -> Id:
    """A new id, as a number if it is one and the others are."""
    return int(name) if ids.dtype.kind != "U" and str(name).isdecimal() else str(name)


class _Buses:
    """The buses that the elements name. New ones are added to the builder at once."""

    def __init__(self, net: "Network", builder: Builder, elements: Sequence[Element]) -> None:
        self._net = net
        self._builder = builder
        self._ids: dict[str, Id] = {}  # by the text that the elements have for them
        self._kv: dict[str, float] = {}

        joins = [(str(a), str(b)) for item in elements for a, b in joined_terminals(item)]
        attached = [
            str(item.bus) for item in elements if not isinstance(item, Line | Switch | Transformer)
        ]
        named = list(dict.fromkeys([*(bus for ends in joins for bus in ends), *attached]))
        rows = dict(zip(named, net._find_rows("bus", np.array(named, str)).tolist(), strict=True))
        present = {bus: row for bus, row in rows.items() if row >= 0}
        for bus, row in present.items():
            self._ids[bus] = net.bus_ids[row].item()
            self._kv[bus] = net.base_kv[row].item()
        self._add_new(elements, spread_levels(joins, present.items()))

    def _add_new(self, elements: Sequence[Element], neighbour_rows: Mapping[str, int]) -> None:
        """Add each bus that a branch reaches. `neighbour_rows` has a present bus for each."""
        units = [item for item in elements if isinstance(item, Transformer)]
        windings = [winding for unit in units for winding in unit.windings]
        lines = [
            (str(a), str(b))
            for item in elements
            if not isinstance(item, Transformer)
            for a, b in joined_terminals(item)
        ]
        stated = [(str(winding.bus), winding.kv) for winding in windings]
        levels = spread_levels(lines, [*self._kv.items(), *stated])
        for bus, row in neighbour_rows.items():
            # A name such as "18.1" is a terminal by mistake, and no new bus.
            if bus in self._ids or "." in bus:
                continue
            self._ids[bus] = _as_id(bus, self._net.bus_ids)
            self._kv[bus] = levels[bus]
            self._builder.add_rows(
                "bus",
                1,
                bus_ids=self._ids[bus],
                base_kv=self._kv[bus],
                vm_min_pu=self._net.vm_min_pu[row],
                vm_max_pu=self._net.vm_max_pu[row],
            )

    def id_of(self, bus: Id) -> Id:
        if str(bus) in self._ids:
            return self._ids[str(bus)]
        hint = ", as a balanced network has no phases" if "." in str(bus) else ""
        raise InputError(f"the bus {bus} is unknown; give the id of one{hint}")

    def kv(self, bus: Id) -> float:
        """The nominal voltage of a bus. Raises if the bus is unknown, or has none."""
        self.id_of(bus)
        if not self._kv[str(bus)]:
            raise InputError(f"it is given in ohms or kV, so bus {bus} needs a base_kv")
        return self._kv[str(bus)]


class _Assembler:
    """Works out each element's per-unit values, and hands them to the builder."""

    def __init__(self, net: "Network", elements: Sequence[Element]) -> None:
        self._net = net
        self.builder = Builder(BALANCED, net._columns())
        self._buses = _Buses(net, self.builder, elements)
        # Added loads and shunts share a table, and `remove` finds shunts among the branches.
        self._branch_names = {str(name) for name in net.branch_ids.tolist()}
        self._added_names = set(net.added_ids.tolist())
        self._generator_names = set(net.gen_name.tolist())
        running = net.gen_bus[net.gen_in_service].tolist()
        self._buses_with_generator = set(running)
        self._sources_without_generator = set(net.source_bus.tolist()) - set(running)

    def add(self, element: Element) -> None:
        match element:
            case Source():
                self._add_source(element)
            case Line():
                self._add_line(element)
            case Switch():
                self._add_series(element, z_ohm=0, in_service=element.closed)
            case Reactor():
                self._add_reactor(element)
            case Transformer():
                self._add_transformer(element)
            case Capacitor():
                self._add_shunt(element, 1j * element.kvar / 1e3 * self._per_rated(element) ** 2)
            case Load():
                self._add_load(element)
            case Generator():
                self._add_generator(element)

    def _add_source(self, source: Source) -> None:
        if source.z1_ohm:
            raise UnsupportedError(
                "a balanced network's sources are stiff; put it at a new bus, behind a Line"
            )
        bus = self._buses.id_of(source.bus)
        if bus in self._buses_with_generator:
            raise InputError(
                f"the first generator at bus {bus} would take the balance in its place; remove the "
                "generators there, and add them again after the source"
            )
        vm_pu = source.vm_pu * checks.positive("kv", source.kv) / self._buses.kv(source.bus)
        self.builder.add_rows(
            "source", 1, source_bus=bus, source_vm_pu=vm_pu, source_va_degree=source.va_degree
        )
        self._sources_without_generator.add(bus)

    def _add_branch(self, name: str, from_bus: Id, to_bus: Id, /, **columns: object) -> None:
        _claim(name, self._branch_names, self._added_names)
        self.builder.add_rows(
            "branch",
            1,
            branch_ids=_as_id(name, self._net.branch_ids),
            from_bus=self._buses.id_of(from_bus),
            to_bus=self._buses.id_of(to_bus),
            **columns,
        )

    def _per_unit(self, bus: Id, ohms: complex) -> complex:
        return ohms * self._net.base_mva / self._buses.kv(bus) ** 2 if ohms else 0

    def _add_series(self, element: Line | Switch, z_ohm: complex, **columns: object) -> None:
        ends = element.from_bus, element.to_bus
        if z_ohm or element.rate_a:
            from_kv, to_kv = map(self._buses.kv, ends)
            if not math.isclose(from_kv, to_kv):
                raise InputError(f"its ends are at {from_kv:g} and {to_kv:g} kV; use a Transformer")
        z = self._per_unit(element.from_bus, z_ohm)
        self._add_branch(
            element.name,
            *ends,
            r_pu=z.real,
            x_pu=z.imag,
            rate_from_ka=element.rate_a / 1e3,
            rate_to_ka=element.rate_a / 1e3,
            **columns,
        )

    def _add_line(self, line: Line) -> None:
        if line.z1_ohm is None or line.z_ohm is not None or line.b_us is not None:
            raise InputError("a balanced network takes z1_ohm and b1_us, and no matrices")
        if line.closed[0] != line.closed[1]:
            raise UnsupportedError("in a balanced network it is open at both ends or at neither")
        length = checks.positive("length", line.length)
        base_ohm = self._buses.kv(line.from_bus) ** 2 / self._net.base_mva
        b_pu = 1e-6 * line.b1_us * length * base_ohm
        self._add_series(line, line.z1_ohm * length, b_pu=b_pu, in_service=line.closed[0])

    def _add_reactor(self, reactor: Reactor) -> None:
        if reactor.to_bus is not None:
            self._add_line(Line(reactor.name, reactor.bus, reactor.to_bus, z1_ohm=reactor.z_ohm))
        elif not reactor.z_ohm:
            raise InputError("its impedance is zero, which would short its bus")
        else:
            self._add_shunt(reactor, self._buses.kv(reactor.bus) ** 2 / complex(reactor.z_ohm))

    def _add_transformer(self, unit: Transformer) -> None:
        if len(unit.windings) != 2:
            raise UnsupportedError("a balanced network takes transformers of two windings")
        check_windings(unit)
        transformers.limb_coupling(unit.windings)  # refuses a clock number that cannot be
        from_ratio, to_ratio = (
            winding.kv * winding.tap / self._buses.kv(winding.bus) for winding in unit.windings
        )
        # The core lies between the two halves of the leakage. This is the equal pi section.
        half = transformers.winding_impedances(unit)[0]
        core = transformers.core_admittance(unit)
        to_network_base = to_ratio**2 * self._net.base_mva / (unit.kva / 1e3)
        z = half * (2 + half * core) * to_network_base
        end_shunt = core / (2 + half * core) / to_network_base
        clocks = transformers.clock_numbers(unit.windings)
        from_ka, to_ka = (unit.kva / 1e3 / math.sqrt(3) / winding.kv for winding in unit.windings)
        self._add_branch(
            unit.name,
            *(winding.bus for winding in unit.windings),
            r_pu=z.real,
            x_pu=z.imag,
            tap=from_ratio / to_ratio,
            shift_degree=transformers.DEGREES_PER_CLOCK * (clocks[1] - clocks[0]),
            g_from_pu=end_shunt.real,
            b_from_pu=end_shunt.imag,
            g_to_pu=end_shunt.real,
            b_to_pu=end_shunt.imag,
            rate_from_ka=from_ka,
            rate_to_ka=to_ka,
        )

    def _per_rated(self, element: Capacitor | Load) -> float:
        """The nominal voltage of an element's bus, over the element's own rated voltage."""
        if element.kv is None:
            return 1.0
        return self._buses.kv(element.bus) / checks.positive("kv", element.kv)

    def _add_to_bus(self, element: Capacitor | Reactor | Load, **amounts: float) -> None:
        self.builder.add_rows(
            "added element",
            1,
            added_ids=str(element.name),
            added_bus=self._buses.id_of(element.bus),
            added_values=tuple(amounts.get(name, 0.0) for name in BUS_SUMS),
        )

    def _add_shunt(self, element: Capacitor | Reactor, y_mva: complex) -> None:
        _claim(element.name, self._added_names, self._branch_names)
        self._add_to_bus(element, g_shunt_mw=y_mva.real, b_shunt_mvar=y_mva.imag)

    def _add_load(self, load: Load) -> None:
        _claim(load.name, self._added_names)
        u = self._per_rated(load)
        # At 1 p.u. of the bus, the parts of constant impedance, current and power.
        parts = np.reshape(_zip_shares(load), (2, 3)) * [u**2, u, 1]
        p_mw = parts[0] * load.kw / 1e3
        q_mvar = parts[1] * load.kvar / 1e3
        self._add_to_bus(
            load,
            p_load_mw=p_mw.sum(),
            q_load_mvar=q_mvar.sum(),
            const_z_p=p_mw[0],
            const_i_p=p_mw[1],
            const_z_q=q_mvar[0],
            const_i_q=q_mvar[1],
        )

    def _add_generator(self, unit: Generator) -> None:
        if _zip_shares(unit) != _ZIP_SHARES[LoadModel.CONSTANT_POWER]:
            raise UnsupportedError("a balanced network's generators have constant power")
        _claim(unit.name, self._generator_names)
        bus = self._buses.id_of(unit.bus)
        self._buses_with_generator.add(bus)
        if bus in self._sources_without_generator:
            # The first generator at a source takes the balance, and that is not to be this one.
            self._sources_without_generator.remove(bus)
            self.builder.add_rows("generator", 1, gen_bus=bus)
        self.builder.add_rows(
            "generator", 1, gen_bus=bus, gen_name=str(unit.name), **generator_set_points(unit)
        )


def _claim(name: object, names: set[str], other_names: set[str] | None = None) -> None:
    """Add a name to `names`. Raises if it is already there, or in `other_names`."""
    if str(name) in names or str(name) in (other_names or ()):
        raise InputError(f"the name {name!r} is used twice; rename one")
    names.add(str(name))


def _zip_shares(device: Load | Generator) -> tuple[float, ...]:
    """The constant-impedance, constant-current and constant-power shares of P, and then of Q."""
    if device.vmin_pu or device.vlow_pu or device.vmax_pu < math.inf:
        raise UnsupportedError(
            "in a balanced network it keeps its law at every voltage; leave out vmin_pu, vmax_pu "
            "and vlow_pu"
        )
    if device.model == LoadModel.ZIP and len(device.zipv) == 7 and not device.zipv[6]:
        return tuple(device.zipv[:6])
    if device.model not in _ZIP_SHARES:
        raise UnsupportedError(
            "a balanced network takes the models 1, 2, 3 and 5, and 8 without a cut-off"
        )
    return _ZIP_SHARES[LoadModel(device.model)]
