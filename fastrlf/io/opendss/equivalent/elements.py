"""Replace each element of a solved circuit by its balanced equivalent."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Complexes, Integers
from fastrlf.errors import UnsupportedError
from fastrlf.io.opendss import classes
from fastrlf.io.opendss.engine import (
    Engine,
    admittances,
    as_complex,
    bus_of,
    class_of,
    rebuild_matrices,
    short_name,
    source_phase_kv,
)
from fastrlf.io.opendss.equivalent.circuit import (
    BASE_MVA,
    Branch,
    Bus,
    Circuit,
    Generator,
    Source,
)
from fastrlf.io.opendss.equivalent.transformers import add_transformer
from fastrlf.io.opendss.powers import load_mva
from fastrlf.network.matrices import ROOT_3

_SWITCHABLE = ("line", "reactor", "transformer")  # an open one is kept, as an open branch
_ROUNDING_SHARE = 1e-12  # of a matrix's largest entry


def read_circuit(engine: Engine) -> Circuit:
    """The equivalents of all elements of a solved circuit. This closes its open branches."""
    circuit = Circuit(
        name=engine.Circuit.Name(),
        buses={name: _solved_bus(engine, name) for name in engine.Circuit.AllBusNames()},
        vm_min_pu=engine.Settings.NormVminpu(),
        vm_max_pu=engine.Settings.NormVmaxpu(),
    )
    _ElementReader(engine, circuit).add_all()
    return circuit


def _solved_bus(engine: Engine, name: str) -> Bus:
    engine.Circuit.SetActiveBus(name)
    voltages = as_complex(engine.Bus.PuVoltage()).tolist()
    return Bus(engine.Bus.kVBase(), dict(zip(engine.Bus.Nodes(), voltages, strict=True)))


class _ElementReader:
    """Adds the elements to an equivalent. Its methods read the engine's active element."""

    def __init__(self, engine: Engine, circuit: Circuit) -> None:
        self._engine = engine
        self._element = engine.CktElement
        self._circuit = circuit
        self._adders = {
            "vsource": self._add_source,
            "load": self._add_load,
            "transformer": self._add_transformer,
            **dict.fromkeys(("line", "reactor", "capacitor"), self._add_admittance),
            **dict.fromkeys(classes.GENERATORS, self._add_generator),
        }

    def add_all(self) -> None:
        open_branches = []
        for name in self._each_enabled(self._engine.Circuit.AllElementNames()):
            element_class = class_of(name)
            if element_class in classes.CARRYING_NO_POWER:
                continue
            if element_class not in classes.CARRYING_POWER:
                raise classes.unmodelled_element(name)
            if element_class not in self._adders:
                raise UnsupportedError(
                    f"{name} has no balanced equivalent; read the circuit with unbalanced=True "
                    "(--unbalanced)"
                )
            if not self._is_open(name):
                self._adders[element_class](name)
            elif element_class in _SWITCHABLE:
                open_branches.append(name)
        if open_branches:
            self._add_open_branches(open_branches)

    def _each_enabled(self, names: Iterable[str]) -> Iterator[str]:
        """Make each enabled one of some elements the active one in turn."""
        for name in names:
            self._engine.Circuit.SetActiveElement(name)
            if self._element.Enabled():
                yield name

    def _add_open_branches(self, names: list[str]) -> None:
        """An open branch has no admittance to read until it is closed."""
        all_conductors = 0
        for _ in self._each_enabled(names):
            for terminal in range(1, self._element.NumTerminals() + 1):
                self._element.Close(terminal, all_conductors)
        rebuild_matrices(self._engine, with_vectors=False)

        first_open = len(self._circuit.branches)
        for name in self._each_enabled(names):
            if len(set(self._buses())) > 1:
                self._adders[class_of(name)](name)
        for branch in self._circuit.branches[first_open:]:
            branch.closed = False
            branch.drawn_mva = {}

    def _is_open(self, name: str) -> bool:
        """Whether all phases of some terminal are open."""
        element = self._element
        phases = range(1, element.NumPhases() + 1)
        is_terminal_open = [
            all(element.IsOpen(terminal, phase) for phase in phases)
            for terminal in range(1, element.NumTerminals() + 1)
        ]
        if len(is_terminal_open) > 2 and any(is_terminal_open) and not is_terminal_open[0]:
            raise UnsupportedError(f"{name} has only some windings open; close them")
        return any(is_terminal_open)

    def _buses(self) -> list[str]:
        """The bus of each terminal."""
        return [bus_of(terminal) for terminal in self._element.BusNames()]

    def _nodes(self) -> Integers:
        """The number of each conductor's node, as (terminals, conductors). Earth is 0."""
        return np.array(self._element.NodeOrder()).reshape(self._element.NumTerminals(), -1)

    def _drawn_mva(self, buses: list[str]) -> dict[str, complex]:
        """What it draws at each of its buses, in OpenDSS's solution."""
        terminal_kva = as_complex(self._element.Powers()).reshape(len(buses), -1).sum(axis=1)
        drawn = defaultdict[str, complex](complex)
        for bus, kva in zip(buses, terminal_kva.tolist(), strict=True):
            drawn[bus] += kva / 1e3
        return drawn

    def _balanced_admittances(self, buses: list[str], nodes: Integers) -> Complexes:
        """Its matrix Y as one between its terminals: u' Y u per unit, for balanced voltages u.

        The conductors of a series element have the voltages of its first terminal at both ends.
        Within one bus, each terminal has those of its own nodes.
        """
        bus = self._circuit.buses[buses[0]]
        u = np.array([[bus.phasor(node) for node in row] for row in nodes.tolist()], complex)
        if len(set(buses)) > 1:
            u[1:] = u[0]
        y = admittances(self._element).reshape(*nodes.shape, *nodes.shape)
        return np.einsum("ia,iajb,jb->ij", u.conj(), y, u) * bus.phase_kv**2 / BASE_MVA

    def _add_admittance(self, name: str) -> None:
        """A line, a reactor or a capacitor, in series or as a shunt."""
        buses = self._buses()
        nodes = self._nodes()
        y = self._balanced_admittances(buses, nodes)
        first_bus = self._circuit.buses[buses[0]]
        if len(set(buses)) == 1:
            # Only rounding is left of a jumper's huge admittance.
            is_jumper = abs(y.sum()) < _ROUNDING_SHARE * np.abs(y).max()
            first_bus.shunt_mva += 0 if is_jumper else y.sum() * BASE_MVA
        elif not nodes[1].any():  # its far end is earthed
            first_bus.shunt_mva += y[0, 0] * BASE_MVA
        elif y[0, 1]:  # otherwise it joins neutrals alone
            self._add_series(name, buses, y)

    def _add_series(self, name: str, buses: list[str], y: Complexes) -> None:
        """Add a branch. If its buses have different bases, a tap makes up for that."""
        from_bus, to_bus = buses
        ratio = self._circuit.buses[to_bus].phase_kv / self._circuit.buses[from_bus].phase_kv
        phases = self._element.NumPhases()
        rated_amperes = self._element.NormalAmps() if class_of(name) == "line" else 0.0
        branch = Branch(
            name,
            (from_bus, to_bus),
            z=-1 / y[0, 1] / ratio**2,
            phases=phases,
            tap=ratio,
            charging=2 * (y[0, 0] + y[0, 1]).imag * ratio**2,
            rate_ka=rated_amperes / 1e3 * min(phases, 3) / 3,  # the equivalent has three phases
            drawn_mva=self._drawn_mva(buses),
        )
        self._circuit.branches.append(branch)

    def _add_transformer(self, name: str) -> None:
        buses = self._buses()
        drawn_mva = self._drawn_mva(buses)
        add_transformer(self._circuit, self._engine, name, buses, self._nodes(), drawn_mva)

    def _add_source(self, name: str) -> None:
        """A junction of its name has its voltage, and a branch from there has its impedance."""
        source = self._engine.Vsources
        source.Name(short_name(name))
        buses = self._buses()
        nodes = self._nodes()
        if nodes[1].any():
            raise UnsupportedError(f"{name} lies between two buses; ground its second terminal")

        circuit = self._circuit
        bus = circuit.buses[buses[0]]
        vm_pu = source.PU() * source_phase_kv(source) / bus.phase_kv
        first_phase_degree = math.degrees(cmath.phase(bus.phasor(nodes[0, 0])))
        z = 1 / self._balanced_admittances(buses, nodes)[0, 0]
        circuit.junction_kv[name] = bus.phase_kv
        circuit.sources.append(Source(name, vm_pu, source.AngleDeg() - first_phase_degree))
        circuit.branches.append(Branch(name, (name, buses[0]), z, source.Phases()))
        circuit.supplied_mva -= sum(self._drawn_mva(buses).values())

    def _add_load(self, name: str) -> None:
        load = self._engine.Loads
        load.Name(short_name(name))
        self._circuit.buses[self._buses()[0]].load_mva += load_mva(self._engine)
        if load.Model() != LoadModel.CONSTANT_IMPEDANCE:
            self._note_voltage_limits(name, load)

    def _note_voltage_limits(self, name: str, load: Engine) -> None:
        """Note a load whose solved voltage lies beyond its `vminpu` or `vmaxpu`."""
        phases = load.Phases()
        kv = as_complex(self._element.Voltages()) / 1e3
        if load.IsDelta():
            leg_pu = np.abs(kv - np.roll(kv, -1))[:phases] / load.kV()
        else:
            leg_pu = np.abs(kv - kv[-1])[:phases] / load.kV() * (ROOT_3 if phases > 1 else 1)
        live_pu = leg_pu[leg_pu > 0]
        if (live_pu < load.Vminpu()).any():
            self._circuit.loads_below_vminpu.append(name)
        if (live_pu > load.Vmaxpu()).any():
            self._circuit.loads_above_vmaxpu.append(name)

    def _add_generator(self, name: str) -> None:
        buses = self._buses()
        self._circuit.generators.append(Generator(buses[0], -sum(self._drawn_mva(buses).values())))
