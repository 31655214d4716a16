"""Turn elements into the rows of an unbalanced network."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Complexes
from fastrlf.errors import InputError
from fastrlf.network import matrices
from fastrlf.network.builder import UnbalancedBuilder
from fastrlf.network.centre_taps import centre_tapped_buses
from fastrlf.network.elements import (
    Capacitor,
    Element,
    Generator,
    Id,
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
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.schema import EARTH
from fastrlf.network.terminals import PHASE_NUMBERS, Terminal, legs_of, spread_levels, terminal_of
from fastrlf.network.transformers import transformer_matrix

_STIFF_SOURCE_PU = 1e-10  # on 1 MVA; far below the impedance of a switch
# Beside a stiffer source, rounding would move a neutral that is not earth by 1e-5 p.u.
_STIFF_SOURCE_ON_NEUTRAL_PU = 1e-7
Legs = list[tuple[int, int]]


def unbalanced_columns(
    elements: Sequence[Element], start: Mapping[str, Array] | None = None
) -> dict[str, Array]:
    """The columns of a network of these elements, which follow the columns `start` if given."""
    assembler = _Assembler(elements, start)
    # In a network that exists, a device needs its nodes, and a later branch may bring them.
    is_extension = start is not None
    for element in sorted(elements, key=_is_device) if is_extension else elements:
        with naming_errors(element):
            assembler.add(element)
    return assembler.columns()


def _is_device(element: Element) -> bool:
    return isinstance(element, Load | Generator)


def _stated_levels(elements: Sequence[Element]) -> Iterator[tuple[str, float]]:
    """Buses and the line-to-line kV that sources and windings imply, the most telling first."""
    for source in elements:
        if isinstance(source, Source):
            bus, numbers = terminal_of(source.bus)
            kv = checks.positive(f"kv of {source.name}", source.kv)
            yield bus, kv * ROOT_3 if len(numbers) == 1 else kv
    transformers = [element for element in elements if isinstance(element, Transformer)]
    secondaries = [winding for unit in transformers for winding in unit.windings[1:]]
    primaries = [winding for unit in transformers for winding in unit.windings[:1]]
    for winding in secondaries + primaries:
        bus, numbers = terminal_of(winding.bus)
        kv = checks.positive(f"kv at {winding.bus}", winding.kv)
        is_between_phases = sum(number in PHASE_NUMBERS for number in numbers) > 1
        yield bus, kv if is_between_phases else kv * ROOT_3


def _joined_buses(elements: Iterable[Element]) -> list[tuple[str, str]]:
    return [
        (terminal_of(first).bus, terminal_of(second).bus)
        for element in elements
        for first, second in joined_terminals(element)
    ]


class _Nodes:
    """The buses and nodes so far. It adds each to the builder when an element first uses it."""

    def __init__(
        self,
        builder: UnbalancedBuilder,
        elements: Sequence[Element],
        start: Mapping[str, Array] | None,
    ) -> None:
        self._builder = builder
        self._is_extension = start is not None
        self._bus_rows: dict[str, int] = {}
        self._node_rows: dict[tuple[int, int], int] = {}  # by the bus's row and the node's number
        self._levels: dict[str, float] = {}
        self._limits: dict[str, tuple[float, float]] = {}
        if start is not None:
            self._take_over(start, elements)
        lines = _joined_buses(item for item in elements if not isinstance(item, Transformer))
        present = [
            (bus, self._levels[bus]) for ends in lines for bus in ends if bus in self._levels
        ]
        stated = [level for level in _stated_levels(elements) if level[0] not in self._levels]
        self._levels = spread_levels(lines, present + stated) | self._levels

    def _take_over(self, start: Mapping[str, Array], elements: Sequence[Element]) -> None:
        """Start from the buses and nodes of a network, and pass its voltage limits to new buses."""
        bus_ids = start["bus_ids"].tolist()
        self._bus_rows = {bus: row for row, bus in enumerate(bus_ids)}
        self._levels = dict(zip(bus_ids, start["base_kv"].tolist(), strict=True))
        nodes = zip(start["node_bus"].tolist(), start["node_number"].tolist(), strict=True)
        self._node_rows = {node: row for row, node in enumerate(nodes)}

        joins = _joined_buses(elements)
        present = {}
        for bus in dict.fromkeys(bus for ends in joins for bus in ends if bus in self._bus_rows):
            at_bus = start["node_bus"] == self._bus_rows[bus]
            low = start["vm_min_pu"][at_bus].max(initial=0)
            present[bus] = low, start["vm_max_pu"][at_bus].min(initial=np.inf)
        self._limits = spread_levels(joins, present.items()) | present

    def kv(self, bus: str) -> float:
        """The line-to-line voltage level of a bus."""
        if bus in self._levels:
            return self._levels[bus]
        if self._is_extension:
            raise InputError(f"the bus {bus} is unknown; check its name, or add a line to it")
        raise InputError(f"no line joins bus {bus} to a source or a transformer; check its name")

    def rows(self, bus: str, numbers: Iterable[int]) -> list[int]:
        """The rows of some nodes of a bus, which are added if they are new."""
        if bus not in self._bus_rows:
            kv = self.kv(bus)
            self._bus_rows[bus] = self._builder.add_rows("bus", 1, bus_ids=bus, base_kv=kv)
        return [self._row(bus, number) if number else EARTH for number in numbers]

    def _row(self, bus: str, number: int) -> int:
        node = self._bus_rows[bus], number
        if node not in self._node_rows:
            low, high = self._limits.get(bus, (0.0, math.inf))
            self._node_rows[node] = self._builder.add_rows(
                "node", 1, node_bus=node[0], node_number=number, vm_min_pu=low, vm_max_pu=high
            )
        return self._node_rows[node]

    def require_present(self, bus: str, numbers: Iterable[int]) -> None:
        """In a network that is being extended, refuse nodes that no branch has brought."""
        if not self._is_extension:
            return
        self.kv(bus)
        bus_row = self._bus_rows.get(bus)
        for number in numbers:
            if number and (bus_row, number) not in self._node_rows:
                present = [f"{bus}.{other}" for row, other in self._node_rows if row == bus_row]
                raise InputError(
                    f"the node {bus}.{number} is unknown; name some of {', '.join(present)}"
                )

    def require_attached(self, buses: Sequence[str]) -> None:
        """In a network that is being extended, refuse a branch that nothing joins to it."""
        if self._is_extension and not any(
            bus in self._limits or bus in self._bus_rows for bus in buses
        ):
            raise InputError(f"the bus {buses[0]} is unknown; check its name, or add a line to it")


class _Device(NamedTuple):
    """A load or a generator, with its values for the builder."""

    name: str
    legs: Legs
    values: dict[str, object]


class _Assembler:
    """Works out each element's nodes and matrix, and hands them to the builder."""

    def __init__(self, elements: Sequence[Element], start: Mapping[str, Array] | None) -> None:
        self.builder = UnbalancedBuilder(start)
        self._nodes = _Nodes(self.builder, elements, start)
        self._elements = elements
        self._start = start
        # Loads and generators wait here, as the builder takes thousands at once much faster.
        self._devices: dict[str, list[_Device]] = {"load": [], "generator": []}

    def columns(self) -> dict[str, Array]:
        """The columns, once all elements are added."""
        for table, devices in self._devices.items():
            if devices:
                ids = [device.name for device in devices]
                legs = [leg for device in devices for leg in device.legs]
                sizes = [len(device.legs) for device in devices]
                columns = {key: [row.values[key] for row in devices] for key in devices[0].values}
                self.builder.add_devices(table, ids, legs, sizes, **columns)
        return self.builder.columns()

    @cached_property
    def _centre_tapped_buses(self) -> set[str]:
        return centre_tapped_buses(self._elements, self._start)

    def add(self, element: Element) -> None:
        match element:
            case Source():
                self._add_source(element)
            case Line():
                self._add_line(element)
            case Switch():
                self._add_switch(element)
            case Reactor():
                self._add_reactor(element)
            case Transformer():
                self._add_transformer(element)
            case Capacitor():
                self._add_capacitor(element)
            case Load():
                self._add_load(element)
            case Generator():
                self._add_generator(element)

    def _add_source(self, source: Source) -> None:
        bus, numbers = terminal_of(source.bus)
        phases = len(numbers)
        if phases not in (1, 3):
            raise InputError("a source has one phase or three")
        stiff_pu = _STIFF_SOURCE_ON_NEUTRAL_PU if source.neutral else _STIFF_SOURCE_PU
        z1 = source.z1_ohm or 1j * stiff_pu * self._nodes.kv(bus) ** 2
        y = matrices.inverse(matrices.symmetric(z1, source.z0_ohm or z1, phases))
        emf_kv = source.kv * matrices.POSITIVE_SEQUENCE[:phases] / (ROOT_3 if phases == 3 else 1)
        self.builder.add_sources(
            [source.name],
            [self._nodes.rows(bus, numbers + [source.neutral] * phases)],
            np.append(emf_kv, np.zeros(phases)),  # at the phases, and none at the star point
            matrices.pi_section(y),
            source_vm_pu=source.vm_pu,
            source_va_degree=source.va_degree,
        )

    def _end_nodes(self, ends: Sequence[Terminal]) -> list[list[int]]:
        return [self._nodes.rows(*end) for end in ends]

    def _add_line(self, line: Line) -> None:
        usual_count = 3 if line.z_ohm is None else len(np.atleast_2d(line.z_ohm))
        ends = _series_terminals(line.from_bus, line.to_bus, usual_count)
        size = len(ends[0].numbers)
        is_closed = np.repeat(np.array(line.closed, bool), size)
        self._add_series(line, ends, _line_matrix(line, size), conductor_closed=is_closed)

    def _add_switch(self, switch: Switch) -> None:
        ends = _series_terminals(switch.from_bus, switch.to_bus)
        z_ohm = 1j * matrices.SWITCH_PU * self._nodes.kv(ends[0].bus) ** 2
        y = matrices.pi_section(np.eye(len(ends[0].numbers)) / z_ohm)
        self._add_series(switch, ends, y, in_service=switch.closed)

    def _add_series(
        self, element: Line | Switch, ends: Sequence[Terminal], y: Complexes, **columns: object
    ) -> None:
        self.builder.add_branches(
            [element.name],
            [self._end_nodes(ends)],
            y,
            conductor_is_phase=[number in PHASE_NUMBERS for number in ends[0].numbers] * 2,
            conductor_rate_ka=element.rate_a / 1e3,
            **columns,
        )

    def _add_reactor(self, reactor: Reactor) -> None:
        if reactor.to_bus:
            ends = _series_terminals(reactor.bus, reactor.to_bus)
        else:
            ends = [terminal_of(reactor.bus)]
        y = matrices.inverse(complex(reactor.z_ohm) * np.eye(len(ends[0].numbers)))
        self.builder.add_branches(
            [reactor.name],
            [self._end_nodes(ends)],
            matrices.pi_section(y) if reactor.to_bus else y,
            is_shunt=not reactor.to_bus,
        )

    def _add_transformer(self, unit: Transformer) -> None:
        terminals = [terminal_of(winding.bus) for winding in unit.windings]
        phases = _transformer_phases(unit, terminals)
        self._nodes.require_attached([terminal.bus for terminal in terminals])
        tapped = range(len(terminals))[unit.tapped]
        ratios = [winding.tap for winding in unit.windings]
        ratios[tapped] = 1.0  # the network holds this one as its `tap`
        y, earth_ties = transformer_matrix(unit, phases, ratios)

        # Each winding has its phases, and then the other end of their coils.
        nodes = [
            self._nodes.rows(bus, [*numbers, winding.neutral][: phases + 1])
            for (bus, numbers), winding in zip(terminals, unit.windings, strict=True)
        ]
        is_phase = np.tile(np.arange(phases + 1) < phases, len(nodes))
        rated_ka = [unit.kva / 1e3 / math.sqrt(phases) / winding.kv for winding in unit.windings]
        self.builder.add_branches(
            [unit.name],
            [nodes],
            y,
            tap=unit.windings[tapped].tap,
            tap_terminal=tapped,
            conductor_is_phase=is_phase,
            conductor_rate_ka=np.repeat(rated_ka, phases + 1) * is_phase,
            conductor_shunt_siemens=earth_ties,
        )

    def _legs(self, element: Capacitor | Load | Generator) -> tuple[Legs, float]:
        """The pairs of nodes that it lies between, and the rated kV across each."""
        bus, numbers = terminal_of(element.bus)
        is_delta = checks.choice("connection", element.connection, ("wye", "delta")) == "delta"
        neutral = element.neutral
        *others, last = numbers
        is_neutral_listed = last not in PHASE_NUMBERS and {*others} <= {*PHASE_NUMBERS}
        if not is_delta and others and is_neutral_listed and neutral in (0, last):
            numbers = others  # as in "mill.1.4", which is how OpenDSS writes a wye's neutral
            neutral = last
        if _is_device(element):
            needs_neutral = not is_delta and len(numbers) == 1  # several may float on their own
            self._nodes.require_present(bus, numbers + [neutral] * needs_neutral)
        phase_nodes = self._nodes.rows(bus, numbers)
        neutral_node = EARTH if is_delta else self._nodes.rows(bus, [neutral])[0]
        legs = legs_of(phase_nodes, is_delta, neutral_node)

        if element.kv is not None:
            kv = checks.positive("kv", element.kv)
            return legs, kv if is_delta or len(legs) == 1 else kv / ROOT_3
        kv = self._nodes.kv(bus)
        ends = numbers if is_delta else [*numbers, neutral]
        if not all(number in PHASE_NUMBERS for number in ends):
            return legs, kv / ROOT_3
        is_across_centre_tap = len(legs) == 1 and bus in self._centre_tapped_buses
        return legs, 2 * kv / ROOT_3 if is_across_centre_tap else kv

    def _add_capacitor(self, bank: Capacitor) -> None:
        legs, kv = self._legs(bank)
        starts, ends = zip(*legs, strict=True)
        nodes = list(dict.fromkeys(starts + ends))
        incidence = np.array([[(node == a) - (node == b) for node in nodes] for a, b in legs])
        leg_siemens = 1j * bank.kvar / 1e3 / len(legs) / kv**2
        self.builder.add_branches(
            [bank.name],
            [[nodes]],
            leg_siemens * incidence.T @ incidence,
            is_shunt=True,
            conductor_is_phase=[bank.connection == "delta" or node != ends[0] for node in nodes],
        )

    def _add_device(self, table: str, device: Load | Generator, **columns: object) -> None:
        legs, kv = self._legs(device)
        values: dict[str, object] = {
            "kv": kv,
            "model": device.model,
            "vmin_pu": device.vmin_pu,
            "vmax_pu": device.vmax_pu,
            "vlow_pu": device.vlow_pu,
            "zipv": _numbers("zipv", device.zipv, 7),
            "cvr": _numbers("cvr", device.cvr, 2),
            **columns,
        }
        self._devices[table].append(_Device(device.name, legs, values))

    def _add_load(self, load: Load) -> None:
        self._add_device("load", load, p_load_mw=load.kw / 1e3, q_load_mvar=load.kvar / 1e3)

    def _add_generator(self, unit: Generator) -> None:
        self._add_device("generator", unit, **generator_set_points(unit))


def _numbers(name: str, values: Sequence[float], count: int) -> tuple[float, ...]:
    if len(values) != count:
        raise InputError(f"{name} must have {count} numbers")
    return tuple(values)


def _series_terminals(from_bus: Id, to_bus: Id, usual_count: int = 3) -> list[Terminal]:
    """Both ends of a series branch. One that lists no nodes has those of the other."""
    ends = [terminal_of(from_bus, 0), terminal_of(to_bus, 0)]
    stated = [end.numbers for end in ends if end.numbers]
    if len({len(numbers) for numbers in stated}) > 1:
        raise InputError("its ends have different numbers of nodes")
    usual = stated[0] if stated else list(range(1, usual_count + 1))
    return [Terminal(end.bus, end.numbers or usual) for end in ends]


def _line_matrix(line: Line, size: int) -> Complexes:
    """The siemens between the conductors of both ends."""
    has_sequences = line.z1_ohm is not None and (line.z0_ohm is not None or size == 1)
    if line.z_ohm is not None and line.z1_ohm is None:
        z_ohm = np.atleast_2d(np.array(line.z_ohm, complex))
    elif line.z_ohm is None and has_sequences:
        z_ohm = matrices.symmetric(line.z1_ohm or 0, line.z0_ohm or 0, size)
    else:
        raise InputError("give z_ohm, or z1_ohm and z0_ohm")
    if line.b_us is not None:
        b_us = np.atleast_2d(np.array(line.b_us, float))
    else:
        b0_us = line.b1_us if line.b0_us is None else line.b0_us
        b_us = matrices.symmetric(line.b1_us, b0_us, size).real
    if z_ohm.shape != (size, size) or b_us.shape != (size, size):
        raise InputError(f"it has {size} conductors, so its matrices must be {size} by {size}")
    length = checks.positive("length", line.length)
    return matrices.pi_section(matrices.inverse(z_ohm * length), 1e-6j * b_us * length)


def _transformer_phases(unit: Transformer, terminals: Sequence[Terminal]) -> int:
    """Check a transformer, and return whether it has one phase or three."""
    node_counts = [len(terminal.numbers) for terminal in terminals]
    phases = {3 if count >= 3 else 1 for count in node_counts}
    if len(phases) != 1 or len(terminals) > 3 or max(node_counts) > 4:
        raise InputError("it takes one to three windings, all of one phase or all of three")
    check_windings(unit)
    return phases.pop()
