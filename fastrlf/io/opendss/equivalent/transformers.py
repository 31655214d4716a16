"""The balanced equivalent of a transformer, from its ratings and its solved taps."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

from fastrlf.compiled.types import Integers
from fastrlf.errors import UnsupportedError
from fastrlf.io.opendss.engine import Engine, Properties, short_name
from fastrlf.io.opendss.equivalent.circuit import BASE_MVA, Branch, Circuit
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.transformers import DEGREES_PER_CLOCK, star_arms

_BETWEEN_PHASES_PU = 1.5  # a coil has 1 p.u. across it to earth, and 1.73 or 2 between phases


class _Winding(NamedTuple):
    bus: str
    kv: float
    mva: float
    turns: float  # its voltage at the solved tap, per unit of what its bus puts across it
    z: complex  # its arm of the leakage impedance, per unit on `BASE_MVA`
    is_delta: bool
    coil_degree: float  # the angle of the balanced voltage across its first coil


def add_transformer(
    circuit: Circuit,
    engine: Engine,
    name: str,
    buses: list[str],
    nodes: Integers,
    drawn_mva: dict[str, complex],
) -> None:
    """Add the active transformer: one branch, or a star of three around a junction of its name."""
    properties = Properties(engine, name)
    phases = engine.CktElement.NumPhases()
    primary, *secondaries = _windings(circuit, engine, name, buses, nodes)
    if len(secondaries) == 2 and secondaries[0].bus == secondaries[1].bus:
        secondaries = [_centre_tapped(primary, *secondaries)]

    # The way from the primary to the point where the secondaries part.
    feed = Branch(name, (primary.bus, name), primary.z, phases, tap=primary.turns)
    is_star = len(secondaries) == 2
    if is_star:
        circuit.junction_kv[name] = circuit.buses[primary.bus].phase_kv
        circuit.branches.append(replace(feed, rate_mva=primary.mva, drawn_mva=drawn_mva))
        feed = Branch(name, (name, name), 0, phases)

    core_percent = complex(properties["%noloadloss"], -properties["%imag"])
    core = core_percent / 100 * primary.mva / BASE_MVA
    low_side_leads = properties.low_side_leads()
    start = feed.ends[0]
    for number, winding in enumerate(secondaries, 2):
        if winding.bus == start:  # it only grounds its bus
            continue
        coil_shift = round(winding.coil_degree - primary.coil_degree) % 360
        branch = Branch(
            f"{name}.{number}" if is_star else name,
            (start, winding.bus),
            z=(feed.z + winding.z) * winding.turns**2,
            phases=phases,
            tap=feed.tap / winding.turns,
            shift_degree=_lag_degree(primary, winding, low_side_leads) if phases == 3 else 0,
            magnetising=core / winding.turns**2 if number == 2 else 0,
            rate_mva=winding.mva,
            winding="delta" if primary.is_delta else "wye",
            bank_shift_degree=coil_shift if phases == 1 else 0,
            drawn_mva=drawn_mva,
        )
        circuit.branches.append(branch)


def _windings(
    circuit: Circuit, engine: Engine, name: str, buses: list[str], nodes: Integers
) -> list[_Winding]:
    if len(buses) > 3:
        raise UnsupportedError(f"{name} has {len(buses)} windings; at most three are modelled")
    reactances = _arm_reactances_percent(Properties(engine, name))
    is_polyphase = engine.CktElement.NumPhases() > 1
    transformer = engine.Transformers
    transformer.Name(short_name(name))
    transformer.Wdg(1)
    percent_to_pu = BASE_MVA / (transformer.kVA() / 1e3) / 100

    windings = []
    for position, bus_name in enumerate(buses):
        transformer.Wdg(position + 1)
        bus = circuit.buses[bus_name]
        coil_pu = bus.phasor(nodes[position, 0]) - bus.phasor(nodes[position, 1])
        across_pu = ROOT_3 if is_polyphase else abs(coil_pu)
        if not across_pu:
            raise UnsupportedError(
                f"{name} has a winding on no phase, and so no balanced equivalent; read the "
                "circuit with unbalanced=True (--unbalanced)"
            )
        kv = transformer.kV()
        winding = _Winding(
            bus=bus_name,
            kv=kv,
            mva=transformer.kVA() / 1e3,
            turns=kv * transformer.Tap() / (bus.phase_kv * across_pu),
            z=complex(transformer.R(), reactances[position]) * percent_to_pu,
            is_delta=transformer.IsDelta() if is_polyphase else across_pu > _BETWEEN_PHASES_PU,
            coil_degree=math.degrees(cmath.phase(coil_pu)),
        )
        windings.append(winding)
    return windings


def _arm_reactances_percent(properties: Properties) -> list[float]:
    """Each winding's share of the leakage reactance."""
    # Xhl and its kin end up in this array, but not the other way round.
    between_pairs = [float(word) for word in properties.words("xscarray")]
    if len(between_pairs) == 1:
        return [between_pairs[0] / 2] * 2
    return star_arms(*between_pairs).tolist()


def _centre_tapped(primary: _Winding, first_half: _Winding, second_half: _Winding) -> _Winding:
    """The two halves of a centre tap as one winding. They share the load, so they are parallel."""
    z = first_half.z * second_half.z / (first_half.z + second_half.z)
    return first_half._replace(z=z, mva=primary.mva)


def _lag_degree(primary: _Winding, secondary: _Winding, low_side_leads: bool) -> float:
    """How far a three-phase secondary lags. Of a delta and a wye, the low side usually does."""
    if primary.is_delta == secondary.is_delta:
        return 0
    is_low_side = secondary.kv <= primary.kv
    return DEGREES_PER_CLOCK if is_low_side != low_side_leads else -DEGREES_PER_CLOCK
