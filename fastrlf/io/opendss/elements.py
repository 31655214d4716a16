"""The balanced equivalent of each element of a solved circuit. docs/opendss.md has the method."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import UnsupportedError
from fastrlf.io.opendss.bases import bus_of, rated_to_neutral

BASE_MVA = 10.0

PASSIVE = frozenset(
    """energymeter monitor sensor fmonitor regcontrol capcontrol swtcontrol invcontrol expcontrol
    storagecontroller gendispatcher espvlcontrol relay recloser fuse""".split()
)


def _unit(degrees: float) -> complex:
    return cmath.rect(1, math.radians(degrees % 360))


@dataclass
class Bus:
    kv_ln: float
    voltages: dict[int, complex]  # per unit, by node
    load: complex = 0  # MW + j Mvar
    shunt: complex = 0  # MW drawn + j Mvar supplied, at 1 p.u.

    @cached_property
    def _phasors(self) -> dict[int, complex]:
        """Nodes 1 to 3 are the phases in order, unless the solution shows otherwise.

        So it finds phases on higher nodes, a phase that a jumper has put on two nodes, and the
        opposite halves of a split-phase service.
        """
        found = {node: _unit(-120 * (node - 1)) for node in (1, 2, 3)}
        live = {node: v for node, v in sorted(self.voltages.items()) if abs(v) > 0.5}
        if live and max(map(abs, live.values())) < 1.4 * min(map(abs, live.values())):
            first = min(live)
            turns = {node: math.degrees(cmath.phase(v / live[first])) for node, v in live.items()}
            snapped = {node: 60 * round(turn / 60) for node, turn in turns.items()}
            if all(
                abs(turns[node] - turn) < 20 and abs(turn) != 60 for node, turn in snapped.items()
            ):
                found |= {node: found.get(first, 1) * _unit(turn) for node, turn in snapped.items()}
        return found

    def phasor(self, node: int) -> complex:
        """The balanced voltage of a node, which is 0 for a neutral."""
        return self._phasors.get(node, 0)

    @property
    def mean_vm(self) -> float:
        """The mean over the live phases."""
        phases = [abs(v) for node, v in self.voltages.items() if self.phasor(node) and abs(v) > 0.1]
        return sum(phases) / max(len(phases), 1)


@dataclass
class Branch:
    name: str
    ends: tuple[str, str]
    z: complex
    phases: int
    closed: bool = True
    tap: float = 1.0
    shift: float = 0.0
    charging: float = 0.0
    magnetising: complex = 0  # at the to end
    rate_mva: float = 0.0
    rate_ka: float = 0.0
    winding: str = ""  # of a transformer: "wye", or "delta" if it lies between phases
    turn: float = 0.0  # of a single-phase unit: the shift that a bank of such units has
    drawn: dict[str, complex] = field(default_factory=dict)  # MVA at each bus, as solved


class Circuit:
    """Buses, branches, generators and sources, gathered from an engine."""

    def __init__(self, engine: Any) -> None:
        self._dss, self._element = engine, engine.CktElement
        self.buses = {name: self._bus(name) for name in engine.Circuit.AllBusNames()}
        self.vm_min_pu = engine.Settings.NormVminpu()
        self.vm_max_pu = engine.Settings.NormVmaxpu()
        self.junctions: dict[str, float] = {}  # their line-to-neutral base
        self.branches: list[Branch] = []
        self.generators: list[tuple[str, complex]] = []
        self.outside: dict[str, list[str]] = {"vminpu": [], "vmaxpu": []}  # loads, by the limit
        self.supplied = 0j  # MVA, by all sources
        self.sources: list[tuple[str, float, float]] = []
        readers = {"vsource": self._source, "load": self._load, "transformer": self._transformer}
        readers |= dict.fromkeys(("line", "reactor", "capacitor"), self._admittance)
        readers |= dict.fromkeys(("generator", "pvsystem", "storage"), self._generator)
        opened = []
        for name in self._enabled(engine.Circuit.AllElementNames()):
            kind = name.partition(".")[0].lower()
            if kind not in readers and kind not in PASSIVE:
                raise UnsupportedError(
                    f"{name} is of a kind that fastrlf does not model; disable it"
                )
            if kind in ("line", "reactor", "transformer") and self._is_open():
                opened.append(name)
            elif kind in readers and not self._is_open():
                readers[kind](name)
        # An open branch has no admittance to read until it is closed.
        for _ in self._enabled(opened):
            for terminal in range(self._element.NumTerminals()):
                self._element.Close(terminal + 1, 0)
        if opened:
            engine.Solution.BuildYMatrix(2, False)
        for name in self._enabled(opened):
            if len(set(self._ends())) > 1:
                count = len(self.branches)
                readers[name.partition(".")[0].lower()](name)
                for branch in self.branches[count:]:
                    branch.closed, branch.drawn = False, {}

    def _enabled(self, names: list[str]) -> Iterator[str]:
        for name in names:
            self._dss.Circuit.SetActiveElement(name)
            if self._element.Enabled():
                yield name

    def _bus(self, name: str) -> Bus:
        self._dss.Circuit.SetActiveBus(name)
        bus = self._dss.Bus
        voltages = np.array(bus.PuVoltage(), float).view(complex).tolist()
        return Bus(bus.kVBase(), dict(zip(bus.Nodes(), voltages, strict=True)))

    def _is_open(self) -> bool:
        element = self._element
        phases = range(1, element.NumPhases() + 1)
        terminals = range(1, element.NumTerminals() + 1)
        opened = [all(element.IsOpen(end, phase) for phase in phases) for end in terminals]
        if len(opened) > 2 and sum(opened) > 0 and not opened[0]:
            raise UnsupportedError(f"{element.Name()} has only some windings open; close them")
        return any(opened)

    def _ends(self) -> list[str]:
        return [bus_of(name) for name in self._element.BusNames()]

    def _nodes(self) -> Array:
        return np.reshape(self._element.NodeOrder(), (self._element.NumTerminals(), -1))

    def _drawn(self) -> dict[str, complex]:
        ends, drawn = self._ends(), defaultdict[str, complex](complex)
        powers = np.array(self._element.Powers(), float).view(complex).reshape(len(ends), -1)
        for end, power in zip(ends, powers.sum(axis=1).tolist(), strict=True):
            drawn[end] += power / 1e3
        return drawn

    def _projected(self) -> Array:
        """u' Y u between the terminals, per unit, for balanced voltages u at the first one.

        Within one bus, each terminal has the voltages of its own nodes.
        """
        ends, nodes = self._ends(), self._nodes()
        bus, size = self.buses[ends[0]], nodes.shape[1]
        y = np.array(self._element.YPrim(), float).view(complex).reshape(len(ends), size, -1, size)
        u = np.array([[bus.phasor(node) for node in terminal] for terminal in nodes], complex)
        if len(set(ends)) > 1:
            u[1:] = u[0]
        return np.einsum("ia,iajb,jb->ij", u.conj(), y, u) * bus.kv_ln**2 / BASE_MVA

    def _admittance(self, name: str) -> None:
        ends, y = self._ends(), self._projected()
        if len(set(ends)) == 1:
            # Only rounding is left of a jumper's huge admittance.
            is_jumper = abs(y.sum()) < 1e-12 * np.abs(y).max()
            self.buses[ends[0]].shunt += 0 if is_jumper else y.sum() * BASE_MVA
        elif not self._nodes()[1].any():
            self.buses[ends[0]].shunt += y[0, 0] * BASE_MVA
        elif y[0, 1]:  # otherwise it joins neutrals alone
            phases = self._element.NumPhases()
            ratio = self.buses[ends[1]].kv_ln / self.buses[ends[0]].kv_ln
            branch = Branch(name, (ends[0], ends[1]), -1 / y[0, 1] / ratio**2, phases, tap=ratio)
            branch.charging, branch.drawn = 2 * (y[0, 0] + y[0, 1]).imag * ratio**2, self._drawn()
            if name.lower().startswith("line."):
                branch.rate_ka = self._element.NormalAmps() / 1e3 * min(phases, 3) / 3
            self.branches.append(branch)

    def _source(self, name: str) -> None:
        source, bus = self._dss.Vsources, self._ends()[0]
        source.Name(name.partition(".")[2])
        if self._nodes()[1].any():
            raise UnsupportedError(f"{name} lies between two buses; ground its second terminal")
        phases, kv_ln = source.Phases(), self.buses[bus].kv_ln
        own = math.degrees(cmath.phase(self.buses[bus].phasor(self._nodes()[0, 0])))
        self.supplied -= sum(self._drawn().values())
        self.junctions[name] = kv_ln
        self.sources.append(
            (name, source.PU() * rated_to_neutral(source) / kv_ln, source.AngleDeg() - own)
        )
        self.branches.append(Branch(name, (name, bus), 1 / self._projected()[0, 0], phases))

    def _load(self, name: str) -> None:
        load, solution = self._dss.Loads, self._dss.Solution
        load.Name(name.partition(".")[2])
        factor = solution.LoadMult() if load.Status() == 0 else 1.0  # fixed and exempt loads stay
        self.buses[self._ends()[0]].load += complex(load.kW(), load.kvar()) * factor / 1e3
        phases, is_delta = load.Phases(), load.IsDelta()
        v = np.array(self._element.Voltages(), float).view(complex) / 1e3
        across = np.abs(v - np.roll(v, -1) if is_delta else v - v[-1])[:phases]
        u = across / load.kV() * (math.sqrt(3) if phases > 1 and not is_delta else 1)
        for limit, is_beyond in (("vminpu", u < load.Vminpu()), ("vmaxpu", u > load.Vmaxpu())):
            if load.Model() != 2 and (is_beyond & (u > 0)).any():
                self.outside[limit].append(name)

    def _generator(self, name: str) -> None:
        self.generators.append((self._ends()[0], -sum(self._drawn().values())))

    def _transformer(self, name: str) -> None:
        unit, ends, nodes = self._dss.Transformers, self._ends(), self._nodes()
        unit.Name(name.partition(".")[2])
        phases, count = self._element.NumPhases(), unit.NumWindings()
        if count > 3:
            raise UnsupportedError(f"{name} has {count} windings; at most three are modelled")
        turns, resistances, deltas, rated, angles = [], [], [], [], []
        for winding, end in enumerate(ends):
            unit.Wdg(winding + 1)
            bus, pair = self.buses[end], nodes[winding]
            across = math.sqrt(3) if phases > 1 else abs(bus.phasor(pair[0]) - bus.phasor(pair[1]))
            if not across:
                raise UnsupportedError(f"{name} has a winding on no phase; disable it")
            turns.append(unit.kV() * unit.Tap() / (bus.kv_ln * across))
            angles.append(math.degrees(cmath.phase(bus.phasor(pair[0]) - bus.phasor(pair[1]))))
            resistances.append(unit.R() / 100)
            deltas.append(unit.IsDelta() if phases > 1 else across > 1.5)
            rated.append((unit.kVA() / 1e3, unit.kV()))
        value, scale = self._dss.Properties.Value, BASE_MVA / rated[0][0]
        # Xhl and its kin end up in this array, but not the other way round.
        hl, ht, lt, *_ = [
            float(x) / 100 for x in value("xscarray").strip("[] ").replace(",", " ").split()
        ] + [0, 0]
        legs = (
            [hl / 2, hl / 2]
            if count == 2
            else [(hl + ht - lt) / 2, (hl + lt - ht) / 2, (ht + lt - hl) / 2]
        )
        z = [complex(r, x) * scale for r, x in zip(resistances, legs, strict=True)]
        core = complex(float(value("%noloadloss")), -float(value("%imag"))) / 100 / scale
        lag = -30 if value("leadlag").lower() in ("lead", "euro") else 30
        shifts = [
            lag * (1 if rated[0][1] >= kv else -1) * (phases == 3 and delta != deltas[0])
            for delta, (_, kv) in zip(deltas, rated, strict=True)
        ]
        start, ratio, feed, targets = ends[0], turns[0], z[0], range(1, count)
        kind, drawn = "delta" if deltas[0] else "wye", self._drawn()
        if count == 3 and ends[1] == ends[2]:  # a centre tap: its two halves share the load
            z[1], targets, rated[1] = z[1] * z[2] / (z[1] + z[2]), range(1, 2), rated[0]
        elif count == 3:
            self.junctions[name] = self.buses[start].kv_ln
            self.branches.append(Branch(name, (start, name), feed, phases, tap=ratio, drawn=drawn))
            self.branches[-1].rate_mva = rated[0][0]
            start, ratio, feed = name, 1.0, 0
        for k in targets:
            branch = Branch(name, (start, ends[k]), (feed + z[k]) * turns[k] ** 2, phases)
            branch.tap, branch.shift, branch.rate_mva = ratio / turns[k], shifts[k], rated[k][0]
            branch.magnetising = core / turns[k] ** 2 * (k == 1)
            branch.winding, branch.drawn = kind, drawn
            branch.turn = round(angles[k] - angles[0]) % 360 * (phases == 1)
            if start == name:
                branch.name += f".{k + 1}"
            if start != ends[k]:  # otherwise it only grounds its bus
                self.branches.append(branch)
