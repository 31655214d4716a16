"""The elements that make an `UnbalancedNetwork`, or that `add` gives to any. In ohms, kV and kW.

A terminal is a bus and its nodes, as in OpenDSS: "mill.1.3" has phases 1 and 3, "mill.4" a neutral,
and "mill" alone stands for "mill.1.2.3". Node 0 is earth. In a balanced network, give the id of a
bus in its place.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.errors import InputError, UnsupportedError

Id = int | str


@dataclass(frozen=True)
class Source:
    """A symmetric voltage behind an impedance. Without one it is stiff.

    Args:
        kv: Line to line, or to the neutral if the terminal has one node.
        z1_ohm: The positive- and negative-sequence impedance.
        z0_ohm: The zero-sequence impedance, if it differs.
        neutral: The node of its star point.
    """

    name: str
    bus: Id
    kv: float
    _: KW_ONLY
    vm_pu: float = 1.0
    va_degree: float = 0.0
    z1_ohm: complex = 0
    z0_ohm: complex | None = None
    neutral: int = 0


@dataclass(frozen=True, eq=False)
class Line:
    """A pi section of any number of conductors. Give a phase matrix, or sequence values.

    Args:
        z_ohm: The series impedance matrix, with a row for each conductor.
        z1_ohm: The positive-sequence impedance, in place of `z_ohm`.
        z0_ohm: The zero-sequence impedance. A line of several conductors needs it with `z1_ohm`.
        b_us: The shunt susceptance matrix, in microsiemens.
        b1_us: Or its positive-sequence value.
        b0_us: And its zero-sequence value, if that differs.
        length: Multiplies all of these, if they are per length.
        rate_a: The rating of each conductor; 0 is none.
        closed: Whether it is connected at its from end, and at its to end.
    """

    name: str
    from_bus: Id
    to_bus: Id
    _: KW_ONLY
    z_ohm: ArrayLike | None = None
    z1_ohm: complex | None = None
    z0_ohm: complex | None = None
    b_us: ArrayLike | None = None
    b1_us: float = 0.0
    b0_us: float | None = None
    length: float = 1.0
    rate_a: float = 0.0
    closed: tuple[bool, bool] = (True, True)


@dataclass(frozen=True)
class Switch:
    """A connection of next to no impedance. An open one is out of service."""

    name: str
    from_bus: Id
    to_bus: Id
    _: KW_ONLY
    closed: bool = True
    rate_a: float = 0.0


@dataclass(frozen=True)
class Reactor:
    """An impedance in each conductor. Without `to_bus` it goes to earth, as from a neutral."""

    name: str
    bus: Id
    z_ohm: complex
    _: KW_ONLY
    to_bus: Id | None = None


@dataclass(frozen=True)
class Winding:
    """One winding of a transformer.

    Args:
        bus: Three nodes for a three-phase unit. A single-phase winding lies between two nodes, or
            between one and `neutral`. The halves of a centre tap are "s.1.0" and "s.0.2".
        kv: Line to line, or across a single-phase winding.
        neutral: The node of the star point. One that nothing else uses leaves it unearthed.
        clock: How far it lags the first winding, in steps of 30 degrees. By default 0, or if
            only one of the two is a wye, so that the higher voltage leads by 30 degrees.
    """

    bus: Id
    kv: float
    connection: Literal["wye", "delta", "zigzag"] = "wye"
    _: KW_ONLY
    neutral: int = 0
    tap: float = 1.0
    clock: int | None = None


@dataclass(frozen=True)
class Transformer:
    """Up to three windings on one core. Banks and regulators are made of single-phase units.

    A millionth of its rating ties each winding to earth, so that an unearthed one has voltages.

    Args:
        r_percent: The resistance between two windings on the base `kva`. With three windings, one
            for each of the pairs 1-2, 1-3 and 2-3.
        x_percent: Likewise the leakage reactance.
        tapped: The winding, counted from 0, whose tap is the network's `tap`.
    """

    name: str
    windings: Sequence[Winding]
    _: KW_ONLY
    kva: float
    r_percent: float | Sequence[float]
    x_percent: float | Sequence[float]
    no_load_loss_percent: float = 0.0
    magnetising_percent: float = 0.0
    tapped: int = -1


@dataclass(frozen=True)
class _Connected:
    name: str
    bus: Id
    _: KW_ONLY
    connection: Literal["wye", "delta"] = "wye"
    neutral: int = 0
    kv: float | None = None


@dataclass(frozen=True, kw_only=True)
class Capacitor(_Connected):
    """A shunt bank, connected as a `Load` is. `kvar` is its total at rated voltage."""

    kvar: float


@dataclass(frozen=True, kw_only=True)
class _Device(_Connected):
    kw: float
    kvar: float = 0.0
    model: int = 1
    vmin_pu: float = 0.0
    vmax_pu: float = math.inf
    vlow_pu: float = 0.0
    zipv: Sequence[float] = (0, 0, 1, 0, 0, 1, 0)
    cvr: Sequence[float] = (1, 2)


@dataclass(frozen=True, kw_only=True)
class Load(_Device):
    """Draws `kw` and `kvar` in all, shared equally among its phases.

    Args:
        connection: In wye each node of `bus` draws against `neutral`. In delta each draws against
            the next, so a load between any two nodes is "mill.1.2" in delta.
        kv: The rated voltage: line to line, but across a single wye phase. By default the bus's.
        model: OpenDSS's number; 1 is constant power, 2 impedance, 5 current and 8 ZIP.
        vmin_pu: Below this it turns into an impedance, which it is from `vlow_pu` down.
        vmax_pu: Above this it is an impedance.
        zipv: For model 8, the Z, I and P shares of P, then of Q, and the cut-off voltage.
        cvr: For model 4, the exponents of the voltage in P and in Q.
    """


@dataclass(frozen=True, kw_only=True)
class Generator(_Device):
    """Supplies `kw` and `kvar`, as a machine, PV or storage does. It is connected as a `Load` is.

    Args:
        vm_pu: If given, it holds the mean voltage of its phases with equal Q in each.
        kvar_min: It gives up that voltage at this limit.
        kvar_max: And at this one.
    """

    vm_pu: float = math.nan
    kvar_min: float = -math.inf
    kvar_max: float = math.inf


Element = Source | Line | Switch | Reactor | Transformer | Capacitor | Load | Generator


def joined_terminals(element: Element) -> list[tuple[Id, Id]]:
    """The pairs of terminals that an element joins."""
    if isinstance(element, Line | Switch):
        return [(element.from_bus, element.to_bus)]
    if isinstance(element, Reactor) and element.to_bus not in (None, ""):
        return [(element.bus, element.to_bus)]
    if isinstance(element, Transformer):
        return [(element.windings[0].bus, winding.bus) for winding in element.windings[1:]]
    return []


def check_windings(unit: Transformer) -> None:
    """Raise an error if a transformer's rating or a setting of a winding is not valid."""
    checks.positive("kva", unit.kva)
    for winding in unit.windings:
        checks.choice("connection", winding.connection, ("wye", "delta", "zigzag"))
        checks.positive("kv", winding.kv)
        checks.positive("tap", winding.tap)


def generator_set_points(unit: Generator) -> dict[str, float]:
    """A generator's values for the columns that both kinds of network have."""
    return {
        "gen_p_mw": unit.kw / 1e3,
        "gen_q_mvar": unit.kvar / 1e3,
        "gen_vm_pu": unit.vm_pu,
        "gen_q_min_mvar": unit.kvar_min / 1e3,
        "gen_q_max_mvar": unit.kvar_max / 1e3,
    }


@contextmanager
def naming_errors(element: Element) -> Iterator[None]:
    """Put the element's name before any error that its values cause."""
    try:
        yield
    except (ValueError, TypeError, IndexError) as error:
        error_class = UnsupportedError if isinstance(error, UnsupportedError) else InputError
        raise error_class(f"{type(element).__name__.lower()} {element.name}: {error}") from None
