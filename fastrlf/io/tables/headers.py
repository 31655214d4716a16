"""The spellings of column headers, and the units that they state."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from fastrlf.io.tables.cells import Cell
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.fields import BACK_FIELDS, END_SHUNTS, ZIP_FIELDS


class Column(NamedTuple):
    """A value times `scale` is in the unit `form`. A form of None means that none was stated."""

    quantity: str
    form: str | None
    scale: float = 1.0


Units = dict[str, tuple[str, float]]


def _units(form: str, **scales: float) -> Units:
    return {spelling: (form, scale) for spelling, scale in scales.items()}


_KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "ft": 3.048e-4, "kft": 0.3048}
_KM |= {"miles": _KM["mi"], "feet": _KM["ft"], "1000ft": _KM["kft"], "meters": 1e-3, "metres": 1e-3}


def _with_lengths(units: Units) -> Units:
    return units | {
        f"{spelling}{per}{length}": (f"{form}/km", scale / km)
        for spelling, (form, scale) in units.items()
        for length, km in _KM.items()
        for per in ("per", "")
    }


_PU = _units("pu", pu=1, perunit=1)
_NONE = {"": ("", 1.0)}
_ACTIVE = _units("mw", mw=1, kw=1e-3, w=1e-6) | _PU
_REACTIVE = _units("mw", mvar=1, kvar=1e-3, var=1e-6, kvars=1e-3) | _PU
_APPARENT = _units("mw", mva=1, kva=1e-3, va=1e-6)
_IMPEDANCE = _with_lengths(_units("ohm", ohm=1, ohms=1, mohm=1e-3, milliohm=1e-3)) | _PU
_ADMITTANCE = _with_lengths(_units("siemens", s=1, siemens=1, ms=1e-3, us=1e-6)) | _PU
_CAPACITANCE = _with_lengths(_units("farad", nf=1e-9, uf=1e-6))
_CURRENT = _units("ka", ka=1, a=1e-3, amp=1e-3, amps=1e-3)
_VOLTAGE = _units("kv", kv=1, v=1e-3)
_ANGLE = _units("", deg=1, degree=1, degrees=1, rad=57.29577951308232)

_PLACES = (
    "",
    "bus",
    "node",
    "end",
    "busid",
    "busno",
    "busnumber",
    "busnum",
    "busnr",
    "nodeno",
    "nodenumber",
    "nodename",
    "no",
    "number",
    "name",
    "busname",
    "nodeid",
    "endbus",
    "endnode",
    "id",
)


def _ends(*words: str) -> str:
    names = [word + place for word in words for place in _PLACES]
    return " ".join(names + [place + word for word in words for place in ("bus", "node")])


def _numbered(*words: str) -> str:
    return " ".join(
        w + end for w in words for end in ("", "id", "no", "nr", "num", "number", "name")
    )


_BUS = _numbered("bus", "node") + " busi knoten buses busses nodes"
_ROW = "id index idx no nr number name label sno slno"
_P = "p pl pd load pload loadp demand activepower realpower activeload realload loadactivepower ~"
_Q = "q ql qd load qload loadq demand reactivepower reactiveload loadreactivepower ~"
_STATUS = {"status": ("status inservice closed state enabled active", _NONE)}
_DEMAND = {"p": (_P, _ACTIVE), "q": (_Q, _REACTIVE), "s": ("s load apparentpower", _APPARENT)}
_DEMAND["pf"] = ("pf powerfactor cosphi", _NONE)
_LEVEL = {
    "kv": ("~ base voltage basevoltage nominalvoltage ratedvoltage vn un vnom vbase v u", _VOLTAGE)
}
_SET_POINT = {"vm": ("vm v vset voltage vg setpoint", _PU), "va": ("va angle", _ANGLE)}
_BASE = {"base_mva": ("base sbase", _APPARENT)}

# For each kind of table and each quantity: its names ("~" is the unit alone), and its units.
_VOCABULARY: dict[str, dict[str, tuple[str, Units]]] = {
    "line": {
        "from": (
            _ends("from", "sending", "send", "start", "source", "f") + " bus1 node1 von parent",
            _NONE,
        ),
        "to": (
            _ends("to", "receiving", "recv", "end", "target", "t") + " bus2 node2 nach child",
            _NONE,
        ),
        "r": ("r r1 resistance brr", _IMPEDANCE),
        "x": ("x x1 reactance brx", _IMPEDANCE),
        "b": ("b b1 susceptance charging brb", _ADMITTANCE),
        "c": ("c c1 capacitance", _CAPACITANCE),
        "length": ("length len l distance linelength", {k: ("km", km) for k, km in _KM.items()}),
        "rating": (
            "rate ratea rating smax capacity limit ampacity imax maxi maxcurrent",
            _APPARENT | _CURRENT,
        ),
        "rate_from": ("ratefrom", _CURRENT),
        "rate_to": ("rateto", _CURRENT),
        "max_loading": ("maxloading", _units("", percent=1)),
        "tap": ("tap ratio tapratio", _NONE | _units("", pu=1)),
        "shift": ("shift phaseshift angle", _ANGLE),
        **{key: (key.replace("_", "")[:-2], _PU) for key in END_SHUNTS + BACK_FIELDS},
        **_DEMAND,
        **_STATUS,
        **_LEVEL,
        **_BASE,
        "id": (_numbered("line", "branch", "section") + " lines branches " + _ROW, _NONE),
    },
    "bus": {
        "bus": (_BUS, _NONE),
        "type": ("type bustype nodetype kind", _NONE),
        "source": ("source slack issource isslack", _NONE),
        "g_shunt": ("gshunt gs", _ACTIVE),
        "b_shunt": ("bshunt bs qc capacitor", _REACTIVE),
        "vm_min": ("vmmin vmin minvm", _PU | {"": ("pu", 1.0)}),
        "vm_max": ("vmmax vmax maxvm", _PU | {"": ("pu", 1.0)}),
        **{key: (key.replace("_", ""), _NONE) for key in ZIP_FIELDS},
        **_DEMAND,
        **_LEVEL,
        **_SET_POINT,
        **_BASE,
        "id": (_ROW, _NONE),
    },
    "load": {
        "bus": (_BUS, _NONE),
        **_DEMAND,
        **_STATUS,
        **_BASE,
        "id": ("loadid loadname loadno " + _ROW, _NONE),
    },
    "source": {
        "bus": (_BUS, _NONE),
        **_SET_POINT,
        "fixed": ("vmfixed", _NONE),
        "id": (_ROW, _NONE),
    },
    "generator": {
        "bus": (_BUS + " genbus", _NONE),
        "p": ("p pg pgen activepower ~", _ACTIVE),
        "q": ("q qg qgen reactivepower ~", _REACTIVE),
        "q_min": ("qmin minq", _REACTIVE),
        "q_max": ("qmax maxq", _REACTIVE),
        "p_min": ("pmin minp", _ACTIVE),
        "p_max": ("pmax maxp", _ACTIVE),
        "rating": ("rating", _APPARENT),
        **{key: (key[4:].replace("_", ""), _NONE) for key in (*COST_FIELDS, "gen_cost_points")},
        "vm": _SET_POINT["vm"],
        **_STATUS,
        **_BASE,
        "id": (_numbered("gen", "generator") + " " + _ROW, _NONE),
    },
}

# Words in the name of a file or sheet. A source or generator table is known by its name alone.
KIND_WORDS = {
    "line": ("line", "lines", "branch", "branches", "edges", "cables", "sections"),
    "load": ("load", "loads", "demand", "demands"),
    "generator": ("gen", "gens", "generator", "generators", "generation", "sgen"),
    "source": ("source", "sources", "slack"),
    "bus": ("bus", "buses", "busses", "node", "nodes"),
}

_HARMLESS = re.compile(
    r"(?:note|comment|remark|description|geo|coord|unnamed).*|skip|type|stdtype|linecode|conductor"
    r"|area|zone|feeder|owner|year|customers?|lat|lon|latitude|longitude|[xy]coord(?:inate)?"
)
_SPELLED = str.maketrans(
    {"/": "per", "\u03c9": "ohm", "\u03bc": "u", "°": "deg", "%": "percent", "\u03c6": "phi"}
)


def squash(header: Cell) -> str:
    """A header without case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", str(header)[:100]).lower().translate(_SPELLED)
    return re.sub(r"[\W_]", "", text)


def is_harmless(header: Cell, kind: str) -> bool:
    """Whether a column is known to have no bearing on a load flow."""
    name = squash(header)
    return (
        bool(_HARMLESS.fullmatch(name)) or header == "#" or (kind == "bus" and name in ("x", "y"))
    )


@cache
def _spellings(kind: str) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for quantity, (names, units) in _VOCABULARY[kind].items():
        for name in names.replace("~", "").split() + [""] * ("~" in names):
            for spelling, (form, scale) in units.items():
                if name or (spelling not in _PU and len(spelling) > 1):
                    for header in (name + spelling, f"{name}in{spelling}", spelling + name)[
                        : 2 + (len(spelling) > 1)
                    ]:
                        found.setdefault(header, Column(quantity, form, scale))
    for quantity, (names, _) in _VOCABULARY[kind].items():
        for name in names.replace("~", "").split():
            found.setdefault(name, Column(quantity, None))
    return found


def recognise(header: Cell, kind: str) -> Column | None:
    name = squash(header)
    if kind == "line" and str(header).lower() == "bus":
        return None  # and not B in µS
    if name == "ratea" and not str(header).endswith((")", "]")):
        return Column("rating", None)  # MATPOWER's RATE_A is in MVA, but this may mean amperes
    return _spellings(kind).get(name)


def recognise_all(header: Sequence[Cell], kind: str) -> list[Column | None]:
    """In context: beside bus0, as PyPSA writes it, bus1 is the far end."""
    keys = [squash(cell) for cell in header]
    found = [recognise(cell, kind) for cell in header]
    for word in ("bus", "node") if kind == "line" else ():
        if f"{word}0" in keys and f"{word}1" in keys and f"{word}2" not in keys:
            found[keys.index(f"{word}0")] = Column("from", "")
            found[keys.index(f"{word}1")] = Column("to", "")
    return found


def usual_header(quantity: str) -> str:
    """A quantity with its commonest unit, for advice."""
    units = {"r": "ohm", "x": "ohm", "b": "us", "c": "nf", "length": "km", "rating": "mva"}
    units |= {"p": "kw", "q": "kvar", "s": "kva", "q_min": "kvar", "q_max": "kvar", "vm": "pu"}
    units |= {"p_min": "kw", "p_max": "kw", "max_loading": "percent"}
    units |= {"g_shunt": "kw", "b_shunt": "kvar", "va": "degree", "shift": "degree"}
    return f"{quantity}_{units[quantity]}" if quantity in units else quantity


def unit_examples(quantity: str, kind: str) -> str:
    return ", ".join(list(_VOCABULARY[kind][quantity][1])[:3])


@cache
def _all_units() -> frozenset[str]:
    tables = _VOCABULARY.values()
    return frozenset(unit for table in tables for _, units in table.values() for unit in units)


def is_unit(cell: Cell) -> bool:
    return isinstance(cell, str) and squash(cell) in _all_units()
