"""The quantities that each kind of table can give, with the names and units that headers use.

All spellings are as `headers.squash` leaves them, without case, spaces and punctuation.
"""

import math
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.schema import BACK_FIELDS, END_SHUNTS, ZIP_FIELDS


class TableKind(StrEnum):
    """What a table lists. The lines come first, as the other tables refer to their buses."""

    LINE = "line"
    LOAD = "load"
    GENERATOR = "generator"
    SOURCE = "source"
    BUS = "bus"


class BaseUnit(Enum):
    """What a column's values are converted to."""

    PLAIN = auto()  # names, flags, ratios, degrees and percent
    PER_UNIT = auto()
    MVA = auto()  # also MW and Mvar
    OHM = auto()
    SIEMENS = auto()
    FARAD = auto()
    KA = auto()
    KV = auto()
    KM = auto()


class Unit(NamedTuple):
    """A value in this unit times `scale` is in the `base` unit, or in that per kilometre."""

    base: BaseUnit
    scale: float = 1.0
    is_per_km: bool = False


Units = dict[str, Unit]  # by their spellings; "" is for a header that states none


class Wording(NamedTuple):
    """How the header of one quantity is made up."""

    names: str  # parted by spaces
    units: Units
    usual_unit: str = ""  # for the examples in messages
    unit_suffices: bool = False  # as "kW" alone heads an active power


NO_UNIT = Unit(BaseUnit.PLAIN)

_KM_PER_LENGTH = {
    "km": 1.0,
    **dict.fromkeys(("m", "meters", "metres"), 1e-3),
    **dict.fromkeys(("mi", "mile", "miles"), 1.609344),
    **dict.fromkeys(("ft", "feet"), 3.048e-4),
    **dict.fromkeys(("kft", "1000ft"), 0.3048),
}


def _units(base: BaseUnit, **scales: float) -> Units:
    return {spelling: Unit(base, scale) for spelling, scale in scales.items()}


def _also_per_length(units: Units) -> Units:
    """Add "ohmperkm", "ohmkm" and so on to "ohm"."""
    return units | {
        f"{spelling}{per}{length}": Unit(unit.base, unit.scale / km, is_per_km=True)
        for spelling, unit in units.items()
        for length, km in _KM_PER_LENGTH.items()
        for per in ("per", "")
    }


_UNITLESS = {"": NO_UNIT}
_PU = _units(BaseUnit.PER_UNIT, pu=1, perunit=1)
_PU_UNLESS_STATED = _PU | {"": Unit(BaseUnit.PER_UNIT)}
_ACTIVE = _units(BaseUnit.MVA, mw=1, kw=1e-3, w=1e-6) | _PU
_REACTIVE = _units(BaseUnit.MVA, mvar=1, kvar=1e-3, var=1e-6, kvars=1e-3) | _PU
_APPARENT = _units(BaseUnit.MVA, mva=1, kva=1e-3, va=1e-6)
_IMPEDANCE = _also_per_length(_units(BaseUnit.OHM, ohm=1, ohms=1, mohm=1e-3, milliohm=1e-3)) | _PU
_ADMITTANCE = _also_per_length(_units(BaseUnit.SIEMENS, s=1, siemens=1, ms=1e-3, us=1e-6)) | _PU
_CAPACITANCE = _also_per_length(_units(BaseUnit.FARAD, nf=1e-9, uf=1e-6))
_CURRENT = _units(BaseUnit.KA, ka=1, a=1e-3, amp=1e-3, amps=1e-3)
_VOLTAGE = _units(BaseUnit.KV, kv=1, v=1e-3)
_LENGTH = _units(BaseUnit.KM, **_KM_PER_LENGTH)
_ANGLE = _units(BaseUnit.PLAIN, deg=1, degree=1, degrees=1, rad=math.degrees(1))

_AFTER_END_WORD = (
    "bus node end busid busno busnumber busnum busnr nodeno nodenumber nodename no number name "
    "busname nodeid endbus endnode id"
)
_BUS_NAMES = "busi knoten buses busses nodes"
_ROW_ID_NAMES = "id index idx no nr number name label sno slno"


def _end_names(words: str) -> str:
    """For a word such as "from": "from", "frombus", "fromnodeid", "busfrom" and so on."""
    leading = [word + noun for word in words.split() for noun in ("", *_AFTER_END_WORD.split())]
    trailing = [noun + word for word in words.split() for noun in ("bus", "node")]
    return " ".join(leading + trailing)


def _id_names(words: str) -> str:
    """For a word such as "bus": "bus", "busid", "busno" and so on."""
    endings = ("", "id", "no", "nr", "num", "number", "name")
    return " ".join(word + ending for word in words.split() for ending in endings)


def _plain(*names: str) -> Wording:
    """The wording of a quantity that has no unit."""
    return Wording(" ".join(names), _UNITLESS)


def _squashed(column: str) -> str:
    return column.replace("_", "")


_BUS = _plain(_id_names("bus node"), _BUS_NAMES)
_STATUS = _plain("status inservice closed state enabled active")
_BASE_MVA = Wording("base sbase", _APPARENT)
_BASE_KV = Wording(
    "base voltage basevoltage nominalvoltage ratedvoltage vn un vnom vbase v u",
    _VOLTAGE,
    unit_suffices=True,
)
_SET_MAGNITUDE = Wording("vm v vset voltage vg setpoint", _PU, "pu")
_SET_ANGLE = Wording("va angle", _ANGLE, "degree")
_DEMAND = {
    "p": Wording(
        "p pl pd load pload loadp demand activepower realpower activeload realload loadactivepower",
        _ACTIVE,
        "kw",
        unit_suffices=True,
    ),
    "q": Wording(
        "q ql qd load qload loadq demand reactivepower reactiveload loadreactivepower",
        _REACTIVE,
        "kvar",
        unit_suffices=True,
    ),
    "s": Wording("s load apparentpower", _APPARENT, "kva"),
    "pf": _plain("pf powerfactor cosphi"),
}

_LINE_QUANTITIES = {
    "from": _plain(_end_names("from sending send start source f"), "bus1 node1 von parent"),
    "to": _plain(_end_names("to receiving recv end target t"), "bus2 node2 nach child"),
    "r": Wording("r r1 resistance brr", _IMPEDANCE, "ohm"),
    "x": Wording("x x1 reactance brx", _IMPEDANCE, "ohm"),
    "b": Wording("b b1 susceptance charging brb", _ADMITTANCE, "us"),
    "c": Wording("c c1 capacitance", _CAPACITANCE, "nf"),
    "length": Wording("length len l distance linelength", _LENGTH, "km"),
    "rating": Wording(
        "rate ratea rating smax capacity limit ampacity imax maxi maxcurrent",
        _APPARENT | _CURRENT,
        "mva",
    ),
    "rate_from": Wording("ratefrom", _CURRENT, "ka"),
    "rate_to": Wording("rateto", _CURRENT, "ka"),
    "max_loading": Wording("maxloading", _units(BaseUnit.PLAIN, percent=1), "percent"),
    "tap": Wording("tap ratio tapratio", _UNITLESS | {"pu": NO_UNIT}),
    "shift": Wording("shift phaseshift angle", _ANGLE, "degree"),
    "angle_min": Wording("anglemin angmin", _ANGLE, "degree"),
    "angle_max": Wording("anglemax angmax", _ANGLE, "degree"),
    **{
        column: Wording(_squashed(column.removesuffix("_pu")), _PU)
        for column in (*END_SHUNTS, *BACK_FIELDS)
    },
    **_DEMAND,
    "status": _plain(_STATUS.names, "brstatus linestatus branchstatus"),
    "from_status": _plain("fromstatus statusfrom"),
    "to_status": _plain("tostatus statusto"),
    "kv": _BASE_KV,
    "base_mva": _BASE_MVA,
    "id": _plain(_id_names("line branch section"), "lines branches", _ROW_ID_NAMES),
}
_BUS_QUANTITIES = {
    "bus": _BUS,
    "type": _plain("type bustype nodetype kind"),
    "source": _plain("source slack issource isslack"),
    "g_shunt": Wording("gshunt gs", _ACTIVE, "kw"),
    "b_shunt": Wording("bshunt bs qc capacitor", _REACTIVE, "kvar"),
    "vm_min": Wording("vmmin vmin minvm", _PU_UNLESS_STATED),
    "vm_max": Wording("vmmax vmax maxvm", _PU_UNLESS_STATED),
    **{column: _plain(_squashed(column)) for column in ZIP_FIELDS},
    **_DEMAND,
    "kv": _BASE_KV,
    "vm": _SET_MAGNITUDE,
    "va": _SET_ANGLE,
    "base_mva": _BASE_MVA,
    "id": _plain(_ROW_ID_NAMES),
}
_LOAD_QUANTITIES = {
    "bus": _BUS,
    **_DEMAND,
    "status": _STATUS,
    "base_mva": _BASE_MVA,
    "id": _plain("loadid loadname loadno", _ROW_ID_NAMES),
}
_SOURCE_QUANTITIES = {
    "bus": _BUS,
    "vm": _SET_MAGNITUDE,
    "va": _SET_ANGLE,
    "fixed": _plain("vmfixed"),
    "unmodelled_limits": _plain("unmodelledlimits"),  # of the whole network
    "id": _plain(_ROW_ID_NAMES),
}
_GENERATOR_QUANTITIES = {
    "bus": _plain(_BUS.names, "genbus"),
    "p": Wording("p pg pgen activepower", _ACTIVE, "kw", unit_suffices=True),
    "q": Wording("q qg qgen reactivepower", _REACTIVE, "kvar", unit_suffices=True),
    "q_min": Wording("qmin minq", _REACTIVE, "kvar"),
    "q_max": Wording("qmax maxq", _REACTIVE, "kvar"),
    "p_min": Wording("pmin minp", _ACTIVE, "kw"),
    "p_max": Wording("pmax maxp", _ACTIVE, "kw"),
    "rating": Wording("rating", _APPARENT, "mva"),
    **{
        column: _plain(_squashed(column.removeprefix("gen_")))
        for column in (*COST_FIELDS, "gen_cost_points", "gen_capability_points")
    },
    "vm": _SET_MAGNITUDE,
    "status": _STATUS,
    "base_mva": _BASE_MVA,
    "name": _plain("name genname generatorname"),
    "id": _plain(_id_names("gen generator"), _ROW_ID_NAMES),
}

# Where two quantities of a table share a spelling, it means the one that stands first.
QUANTITIES: dict[TableKind, dict[str, Wording]] = {
    TableKind.LINE: _LINE_QUANTITIES,
    TableKind.LOAD: _LOAD_QUANTITIES,
    TableKind.GENERATOR: _GENERATOR_QUANTITIES,
    TableKind.SOURCE: _SOURCE_QUANTITIES,
    TableKind.BUS: _BUS_QUANTITIES,
}

# Parts the phrases in a cell of the column unmodelled_limits.
PHRASE_SEPARATOR = " | "


def bus_quantities(kind: TableKind) -> tuple[str, ...]:
    """The quantities by which a row names its buses."""
    return ("from", "to") if kind is TableKind.LINE else ("bus",)
