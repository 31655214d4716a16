"""The buses, branches, generators and sources of an equivalent, while it is being put together."""

import cmath
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from fastrlf.network.terminals import PHASE_NUMBERS

BASE_MVA = 10.0

_LEAST_PHASE_PU = 0.5  # a node below this is a neutral, or dead
_LEAST_LIVE_PU = 0.1  # a phase below this is dead
# The solution names the phases only if it is this near to a symmetric set.
_MOST_VOLTAGE_RATIO = 1.4
_MOST_DEGREES_OFF = 20


def _at_degrees(angle: float) -> complex:
    return cmath.rect(1, math.radians(angle % 360))


_USUAL_PHASORS = {node: _at_degrees(-120 * (node - 1)) for node in PHASE_NUMBERS}


@dataclass
class Bus:
    phase_kv: float  # its base, from a phase to earth
    voltages: dict[int, complex]  # OpenDSS's solution per unit, by the number of the node
    load_mva: complex = 0
    shunt_mva: complex = 0  # its admittance: the MW drawn and the Mvar supplied at 1 p.u.

    def phasor(self, node: int) -> complex:
        """The voltage that a node would have in a balanced state, which is 0 for a neutral."""
        return self._phasors.get(node, 0)

    @property
    def mean_vm(self) -> float:
        """The mean of the solution over the live phases, or 0 if there are none."""
        magnitudes = [
            abs(voltage)
            for node, voltage in self.voltages.items()
            if self.phasor(node) and abs(voltage) > _LEAST_LIVE_PU
        ]
        return sum(magnitudes) / max(len(magnitudes), 1)

    @cached_property
    def _phasors(self) -> dict[int, complex]:
        """Nodes 1 to 3 are the phases in order, unless the solution shows otherwise.

        So it finds phases on higher nodes, a phase that a jumper has put on two nodes, and the
        opposite halves of a split-phase service.
        """
        angles = self._regular_angles()
        if not angles:
            return _USUAL_PHASORS
        first = _USUAL_PHASORS.get(min(angles), 1)
        return _USUAL_PHASORS | {node: first * _at_degrees(angle) for node, angle in angles.items()}

    def _regular_angles(self) -> dict[int, int]:
        """Each live node's angle from the first, if all are near 0, 120 or 180 degrees either way.

        It is empty if they are not, or if their voltages differ much in size.
        """
        live = {node: v for node, v in self.voltages.items() if abs(v) > _LEAST_PHASE_PU}
        magnitudes = [abs(voltage) for voltage in live.values()]
        if not live or max(magnitudes) >= _MOST_VOLTAGE_RATIO * min(magnitudes):
            return {}
        first_voltage = live[min(live)]
        angles = {}
        for node, voltage in live.items():
            angle = math.degrees(cmath.phase(voltage / first_voltage))
            angles[node] = 60 * round(angle / 60)
            if abs(angles[node]) == 60 or abs(angle - angles[node]) >= _MOST_DEGREES_OFF:
                return {}
        return angles


@dataclass
class Branch:
    """Per unit on `BASE_MVA`, with the impedance behind the tap."""

    name: str
    ends: tuple[str, str]  # buses or junctions
    z: complex
    phases: int
    closed: bool = True
    tap: float = 1.0
    shift_degree: float = 0.0
    charging: float = 0.0
    magnetising: complex = 0  # at the to end
    rate_mva: float = 0.0
    rate_ka: float = 0.0
    # Of a transformer, how its first winding is connected. "delta" is between phases.
    winding: Literal["wye", "delta"] | None = None
    # Of a single-phase transformer, the phase shift that a bank of such units has.
    bank_shift_degree: float = 0.0
    drawn_mva: dict[str, complex] = field(default_factory=dict)  # at each bus, as OpenDSS solved it


class Generator(NamedTuple):
    bus: str
    power_mva: complex


class Source(NamedTuple):
    junction: str  # behind its impedance
    vm_pu: float
    va_degree: float


@dataclass
class Circuit:
    name: str
    buses: dict[str, Bus]
    vm_min_pu: float
    vm_max_pu: float
    junction_kv: dict[str, float] = field(default_factory=dict)  # from a phase to earth
    branches: list[Branch] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    supplied_mva: complex = 0  # by all sources, as OpenDSS solved it
    # The loads that OpenDSS treats as impedances, as their voltage lies beyond a limit.
    loads_below_vminpu: list[str] = field(default_factory=list)
    loads_above_vmaxpu: list[str] = field(default_factory=list)
