"""Gather elements into the columns of an unbalanced network."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.network import matrices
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
)
from fastrlf.network.matrices import ROOT_3

T = TypeVar("T")
Terminal = tuple[str, list[int]]  # a bus and the numbers of its nodes


def spread_levels(joins: Iterable[tuple[T, T]], seeds: Iterable[tuple[T, float]]) -> dict[T, float]:
    """Buses that lines join share a voltage level: that of the first seed among them."""
    joined, levels = defaultdict[T, list[T]](list), dict[T, float]()
    for first, second in joins:
        joined[first].append(second)
        joined[second].append(first)
    for seed, kv in seeds:
        waiting = [seed]
        while waiting:
            if (bus := waiting.pop()) not in levels:
                levels[bus] = kv
                waiting += joined[bus]
    return levels


def legs_of(nodes: Sequence[int], is_delta: bool, neutral: int) -> list[tuple[int, int]]:
    if not is_delta:
        return [(node, neutral) for node in nodes]
    return list(zip(nodes, [*nodes[1:], nodes[0]], strict=True))[: 1 if len(nodes) == 2 else None]


class Rows:
    """Collects columns an element at a time. A value is one row, and a list or an array several."""

    def __init__(self) -> None:
        self._parts = defaultdict[str, list[Any]](list)

    def add(self, **values: Any) -> None:
        for key, value in values.items():
            if isinstance(value, np.ndarray):
                value = value.ravel().tolist()
            self._parts[key] += value if isinstance(value, list) else [value]

    def add_branch(
        self, name: str, terminals: Sequence[Sequence[int]], y: Array, **more: Any
    ) -> None:
        """`terminals` has the node of each conductor."""
        size = sum(map(len, terminals))
        own = {"in_service": True, "tap": 1.0, "tap_terminal": 1, "is_shunt": False}
        each = {"is_phase": True, "closed": True, "rate_ka": 0.0, "shunt_siemens": 0j}
        self.add(
            branch_ids=name,
            branch_size=size,
            y_siemens=y,
            conductor_node=[node for terminal in terminals for node in terminal],
            conductor_terminal=[k for k, terminal in enumerate(terminals) for _ in terminal],
            **{key: more.get(key, default) for key, default in own.items()},
            **{
                f"conductor_{key}": more.get(key, [default] * size) for key, default in each.items()
            },
        )

    def add_device(
        self, prefix: str, name: str, legs: list[tuple[int, int]], law: Mapping[str, Any]
    ) -> None:
        named = {"ids": name, "size": len(legs), "legs": legs, **law}
        self.add(**{f"{prefix}_{key}": value for key, value in named.items()})

    def columns(self) -> dict[str, Any]:
        return dict(self._parts)


def terminal_of(text: object, count: int = 3) -> Terminal:
    bus, *numbers = str(text).split(".")
    if not bus or not all(map(str.isdecimal, numbers)):
        raise InputError(f"{text!r} is no terminal; write a bus and its nodes, as in 'mill.1.3'")
    return bus, list(map(int, numbers)) or list(range(1, count + 1))


def _seeds(elements: Sequence[Element]) -> Iterator[tuple[str, float]]:
    """Line-to-line voltages of buses, the most telling first."""
    for source in elements:
        if isinstance(source, Source):
            bus, nodes = terminal_of(source.bus)
            yield (
                bus,
                checks.positive(f"kv of {source.name}", source.kv)
                * (ROOT_3 if len(nodes) == 1 else 1),
            )
    units = [each for each in elements if isinstance(each, Transformer)]
    for winding in [w for u in units for w in u.windings[1:]] + [
        w for u in units for w in u.windings[:1]
    ]:
        bus, nodes = terminal_of(winding.bus)
        between_phases = sum(node in (1, 2, 3) for node in nodes) > 1
        yield (
            bus,
            checks.positive(f"kv at {winding.bus}", winding.kv) * (1 if between_phases else ROOT_3),
        )


class _Builder:
    def __init__(self, elements: Sequence[Element]) -> None:
        joins = [(e.from_bus, e.to_bus) for e in elements if isinstance(e, Line | Switch)]
        joins += [(e.bus, e.to_bus) for e in elements if isinstance(e, Reactor) and e.to_bus]
        pairs = [(terminal_of(first)[0], terminal_of(second)[0]) for first, second in joins]
        self._levels, self.rows = spread_levels(pairs, _seeds(elements)), Rows()
        self._buses, self._nodes = dict[str, int](), dict[tuple[str, int], int]()

    def _kv(self, bus: str) -> float:
        if bus not in self._levels:
            raise InputError(
                f"no line joins bus {bus} to a source or a transformer; check its name"
            )
        return self._levels[bus]

    def _at(self, bus: str, numbers: Iterable[int]) -> list[int]:
        if bus not in self._buses:
            self._buses[bus] = len(self._buses)
            self.rows.add(bus_ids=bus, base_kv=self._kv(bus))
        found = []
        for number in numbers:
            if number and (bus, number) not in self._nodes:
                self._nodes[bus, number] = len(self._nodes)
                self.rows.add(node_bus=self._buses[bus], node_number=number)
            found.append(self._nodes[bus, number] if number else -1)
        return found

    def _ends(
        self, first: str, second: str, count: int = 3
    ) -> tuple[str, list[int], list[list[int]]]:
        """The from bus, the numbers of its nodes, and the nodes of both ends."""
        stated = [nodes for _, nodes in (terminal_of(first, 0), terminal_of(second, 0)) if nodes]
        if len(set(map(len, stated))) > 1:
            raise InputError("its ends have different numbers of nodes")
        usual = stated[0] if stated else list(range(1, count + 1))
        ends = [
            (bus, nodes or usual) for bus, nodes in (terminal_of(first, 0), terminal_of(second, 0))
        ]
        return *ends[0], [self._at(*end) for end in ends]

    def source(self, source: Source) -> None:
        bus, numbers = terminal_of(source.bus)
        size, z1 = len(numbers), source.z1_ohm or 1j * matrices.SWITCH_PU**1.25 * self._kv(bus) ** 2
        if size not in (1, 3):
            raise InputError("a source has one phase or three")
        y = matrices.inverse(matrices.symmetric(z1, source.z0_ohm or z1, size))
        emf = source.kv * matrices.POSITIVE_SEQUENCE[:size] / (ROOT_3 if size == 3 else 1)
        self.rows.add(
            source_ids=source.name,
            source_size=2 * size,
            source_vm_pu=source.vm_pu,
            source_va_degree=source.va_degree,
            source_node=self._at(bus, numbers + [source.neutral] * size),
            source_emf_kv=np.append(emf, np.zeros(size)),
            source_y_siemens=matrices.pi_section(y),
        )

    def _series(
        self,
        element: Line | Switch,
        numbers: list[int],
        ends: list[list[int]],
        y: Array,
        **more: Any,
    ) -> None:
        is_phase = [0 < number < 4 for number in numbers] * 2
        rates = [element.rate_a / 1e3] * len(y)
        self.rows.add_branch(element.name, ends, y, is_phase=is_phase, rate_ka=rates, **more)

    def line(self, line: Line) -> None:
        z = None if line.z_ohm is None else np.atleast_2d(np.array(line.z_ohm, complex))
        _, numbers, ends = self._ends(line.from_bus, line.to_bus, 3 if z is None else len(z))
        size = len(numbers)
        if (z is None) == (line.z1_ohm is None) or (z is None and line.z0_ohm is None and size > 1):
            raise InputError("give z_ohm, or z1_ohm and z0_ohm")
        z = matrices.symmetric(line.z1_ohm or 0, line.z0_ohm or 0, size) if z is None else z
        b = matrices.symmetric(line.b1_us, line.b1_us if line.b0_us is None else line.b0_us, size)
        b = b if line.b_us is None else np.atleast_2d(np.array(line.b_us, float))
        if z.shape != (size, size) or b.shape != z.shape:
            raise InputError(f"it has {size} conductors, so its matrices must be {size} by {size}")
        length = checks.positive("length", line.length)
        y = matrices.pi_section(matrices.inverse(z * length), 1e-6j * b * length)
        self._series(line, numbers, ends, y, closed=np.repeat(np.array(line.closed, bool), size))

    def switch(self, switch: Switch) -> None:
        bus, numbers, ends = self._ends(switch.from_bus, switch.to_bus)
        y = np.eye(len(numbers)) / (1j * matrices.SWITCH_PU * self._kv(bus) ** 2)
        self._series(switch, numbers, ends, matrices.pi_section(y), in_service=switch.closed)

    def reactor(self, reactor: Reactor) -> None:
        bus, numbers = terminal_of(reactor.bus)
        ends = (
            self._ends(reactor.bus, reactor.to_bus)[2]
            if reactor.to_bus
            else [self._at(bus, numbers)]
        )
        y = matrices.inverse(complex(reactor.z_ohm) * np.eye(len(ends[0])))
        self.rows.add_branch(
            reactor.name,
            ends,
            matrices.pi_section(y) if reactor.to_bus else y,
            is_shunt=not reactor.to_bus,
        )

    def transformer(self, unit: Transformer) -> None:
        terminals = [terminal_of(winding.bus) for winding in unit.windings]
        phases = {3 if len(numbers) >= 3 else 1 for _, numbers in terminals}
        if len(phases) != 1 or len(terminals) > 3 or max(len(n) for _, n in terminals) > 4:
            raise InputError("it takes one to three windings, all of one phase or all of three")
        for winding in unit.windings:
            checks.choice("connection", winding.connection, ("wye", "delta", "zigzag"))
            checks.positive("tap", winding.tap)
        count = phases.pop()
        tapped = range(len(terminals))[unit.tapped]
        kva = checks.positive("kva", unit.kva)
        ratios = [1.0 if k == tapped else each.tap for k, each in enumerate(unit.windings)]
        y, ties = matrices.transformer_matrix(unit, count, ratios)
        ends = [
            self._at(bus, [*numbers, winding.neutral][: count + 1])
            for (bus, numbers), winding in zip(terminals, unit.windings, strict=True)
        ]
        is_phase = np.tile(np.arange(count + 1) < count, len(ends))
        rates = np.repeat(
            [kva / 1e3 / math.sqrt(count) / each.kv for each in unit.windings], count + 1
        )
        tap = unit.windings[tapped].tap
        self.rows.add_branch(
            unit.name,
            ends,
            y,
            tap=tap,
            tap_terminal=tapped,
            is_phase=is_phase,
            rate_ka=rates * is_phase,
            shunt_siemens=ties,
        )

    def _legs(self, element: Capacitor | Load | Generator) -> tuple[list[tuple[int, int]], float]:
        """And the rated kV across each."""
        bus, numbers = terminal_of(element.bus)
        is_delta = checks.choice("connection", element.connection, ("wye", "delta")) == "delta"
        legs = legs_of(
            self._at(bus, numbers),
            is_delta,
            -1 if is_delta else self._at(bus, [element.neutral])[0],
        )
        kv = self._kv(bus) if element.kv is None else checks.positive("kv", element.kv)
        if element.kv is None and is_delta and not {1, 2, 3} >= set(numbers):
            return legs, kv / ROOT_3  # between a phase and a neutral
        return legs, kv if is_delta or (element.kv is not None and len(legs) == 1) else kv / ROOT_3

    def capacitor(self, bank: Capacitor) -> None:
        legs, kv = self._legs(bank)
        nodes = list(dict.fromkeys([node for leg in zip(*legs, strict=True) for node in leg]))
        incidence = np.array([[(n == a) - (n == b) for n in nodes] for a, b in legs])
        y = 1j * bank.kvar / 1e3 / len(legs) / kv**2 * incidence.T @ incidence
        is_phase = [bank.connection == "delta" or node != legs[0][1] for node in nodes]
        self.rows.add_branch(bank.name, [nodes], y, is_shunt=True, is_phase=is_phase)

    def _device(self, prefix: str, device: Load | Generator) -> None:
        legs, kv = self._legs(device)
        law = {key: getattr(device, key) for key in ("model", "vmin_pu", "vmax_pu", "vlow_pu")}
        zipv = tuple(np.reshape(device.zipv, 7).tolist())
        cvr = tuple(np.reshape(device.cvr, 2).tolist())
        self.rows.add_device(prefix, device.name, legs, law | {"kv": kv, "zipv": zipv, "cvr": cvr})

    def load(self, load: Load) -> None:
        self._device("load", load)
        self.rows.add(p_load_mw=load.kw / 1e3, q_load_mvar=load.kvar / 1e3)

    def generator(self, unit: Generator) -> None:
        self._device("gen", unit)
        self.rows.add(gen_p_mw=unit.kw / 1e3, gen_q_mvar=unit.kvar / 1e3, gen_vm_pu=unit.vm_pu)
        self.rows.add(gen_q_min_mvar=unit.kvar_min / 1e3, gen_q_max_mvar=unit.kvar_max / 1e3)


def assemble(given: Iterable[Element]) -> dict[str, Any]:
    elements = list(given) if isinstance(given, Iterable) else [given]
    for element in elements:
        if not isinstance(element, Element):
            raise InputError(f"{element!r:.60} is no element; take them from fastrlf.network")
    if not any(isinstance(element, Source) for element in elements):
        raise InputError("the network has no source; add one")
    builder = _Builder(elements)
    for element in elements:
        kind = next(
            k for k in type(element).__mro__ if k.__module__ == Source.__module__
        ).__name__.lower()
        try:
            getattr(builder, kind)(element)
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(f"{kind} {element.name}: {error}") from None
    return builder.rows.columns()
