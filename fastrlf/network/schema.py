"""The columns of both kinds of network: the table of each, its default and its valid values.

To add a column, give it a line here and an annotation in its network's class. Checks, `replace`,
`add`, `remove`, pickles and archives follow from this.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from fastrlf.checks import LARGEST
from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Array, Booleans
from fastrlf.network.costs import COST_FIELDS

EARTH = -1  # in place of the position of a node
CONSTANT_POWER_ZIPV = (0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0)
_MOST_CONDUCTORS = 999
_LAST_POSITION = 2**31 - 1  # kernels hold positions in 32 bits
_LARGEST_SHARE = 10  # fitted ZIP shares may lie outside 0 to 1, but percentages lie beyond this


class Rule(NamedTuple):
    """A test of each value, and the words that follow "it must be" if one fails."""

    holds: Callable[[Array], Booleans]
    wording: str


def _is_whole_within(low: int, high: int, values: Array) -> Booleans:
    return (values >= low) & (values <= high) & (values == np.rint(values))


def _whole(low: int, high: int, wording: str) -> Rule:
    return Rule(partial(_is_whole_within, low, high), wording)


ANYTHING = Rule(lambda x: np.ones(x.shape, bool), "anything")
FINITE = Rule(lambda x: np.abs(x) < LARGEST, "a finite number")
POSITIVE = Rule(lambda x: (x > 1 / LARGEST) & (x < LARGEST), "a positive number")
POSITIVE_OR_INFINITE = Rule(lambda x: x > 0, "positive")
NOT_NEGATIVE = Rule(lambda x: (x >= 0) & (x < LARGEST), "positive, or 0 if unknown")
RATING = Rule(lambda x: (x == 0) | (x > 1 / LARGEST), "positive, or 0 for no rating")
LIMIT = Rule(lambda x: ~np.isnan(x), "a number or infinite")
SHARE = Rule(lambda x: np.abs(x) <= _LARGEST_SHARE, "a fraction of the load, such as 0.3")
SET_POINT = Rule(lambda x: POSITIVE.holds(x) | np.isnan(x), "positive, or NaN for a fixed Q")
COST = Rule(lambda x: ~(np.abs(x) >= LARGEST), "a finite number, or NaN if it is unknown")
FLAG = Rule(lambda x: (x == 0) | (x == 1), "true or false")
_MODEL = _whole(min(LoadModel), max(LoadModel), f"a load model from 1 to {max(LoadModel)}")
_SIZE = _whole(1, _MOST_CONDUCTORS, f"from 1 to {_MOST_CONDUCTORS}")
_POSITION = _whole(0, _LAST_POSITION, "0 or more")
_NODE = _whole(EARTH, _LAST_POSITION, "the position of a node, or -1 for earth")


class Kind(Enum):
    """What a column holds, with the type of its array."""

    NUMBER = float
    COMPLEX = complex
    WHOLE = np.int64
    FLAG = bool
    TEXT = str
    ID = object  # whole numbers or text, as the user gave them


Default = float | str | tuple[float, ...]


class Column(NamedTuple):
    """An array with a row for each element of a table.

    One without a default is structure: it says what exists and what is joined to what.
    """

    table: str
    default: Default | None
    rule: Rule = ANYTHING
    kind: Kind = Kind.NUMBER
    width: tuple[int, ...] = ()  # of a row, if that is not a single value


class Parts(NamedTuple):
    """A table with several rows for each element of another: its size, to a power."""

    owner: str
    size_column: str
    power: int = 1


class Schema(NamedTuple):
    columns: Mapping[str, Column]
    leading: Mapping[str, str]  # for each table of elements, the column that sets its length
    parts: Mapping[str, Parts]

    def columns_of(self, table: str) -> list[str]:
        """The names of a table's columns."""
        return [name for name, column in self.columns.items() if column.table == table]


def _flag(table: str, default: bool) -> Column:
    return Column(table, default, FLAG, Kind.FLAG)


def _ids(table: str) -> Column:
    return Column(table, None, kind=Kind.ID)


def _names(table: str) -> Column:
    return Column(table, None, kind=Kind.TEXT)


def _optional_text(table: str) -> Column:
    return Column(table, "", kind=Kind.TEXT)


def _structure(table: str, rule: Rule, width: tuple[int, ...] = ()) -> Column:
    return Column(table, None, rule, Kind.WHOLE, width)


def _loads(table: str) -> dict[str, Column]:
    return dict.fromkeys(("p_load_mw", "q_load_mvar"), Column(table, 0, FINITE))


def _voltage_limits(table: str) -> dict[str, Column]:
    return {"vm_min_pu": Column(table, 0, LIMIT), "vm_max_pu": Column(table, np.inf, LIMIT)}


_BRANCH_STATES = {
    "tap": Column("branch", 1, POSITIVE),
    "in_service": _flag("branch", True),
}
_ALLOWED_LOADING = {"max_loading_percent": Column("branch", 100, POSITIVE_OR_INFINITE)}
_SOURCE_VOLTAGES = {
    "source_vm_pu": Column("source", 1, POSITIVE),
    "source_va_degree": Column("source", 0, FINITE),
}
_GENERATOR_SET_POINTS = {
    "gen_p_mw": Column("generator", 0, FINITE),
    "gen_q_mvar": Column("generator", 0, FINITE),
    "gen_vm_pu": Column("generator", np.nan, SET_POINT),
    "gen_q_min_mvar": Column("generator", -np.inf, LIMIT),
    "gen_q_max_mvar": Column("generator", np.inf, LIMIT),
}

# Groups of a balanced network's columns.
ZIP_FIELDS = ("const_i_p", "const_i_q", "const_z_p", "const_z_q")
BACK_FIELDS = ("r_back_pu", "x_back_pu")
END_SHUNTS = ("g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu")
SERIES_IMPEDANCES = ("r_pu", "x_pu", *BACK_FIELDS)
SHUNT_ADMITTANCES = ("b_pu", *END_SHUNTS)
# What a bus has in all, as sums over its loads and shunts. `added_values` has the same order.
BUS_SUMS = ("p_load_mw", "q_load_mvar", *ZIP_FIELDS, "g_shunt_mw", "b_shunt_mvar")

BALANCED = Schema(
    columns={
        "bus_ids": _ids("bus"),
        "bus_name": _optional_text("bus"),
        **_loads("bus"),
        "g_shunt_mw": Column("bus", 0, FINITE),
        "b_shunt_mvar": Column("bus", 0, FINITE),
        "base_kv": Column("bus", 0, NOT_NEGATIVE),
        **_voltage_limits("bus"),
        **dict.fromkeys(ZIP_FIELDS, Column("bus", 0, SHARE)),
        "junction_ids": _ids("junction"),
        "junction_base_kv": Column("junction", 0, NOT_NEGATIVE),
        "branch_ids": _ids("branch"),
        "from_bus": _ids("branch"),
        "to_bus": _ids("branch"),
        **dict.fromkeys((*SERIES_IMPEDANCES, "b_pu"), Column("branch", 0, FINITE)),
        "tap": _BRANCH_STATES["tap"],
        "shift_degree": Column("branch", 0, FINITE),
        "in_service": _BRANCH_STATES["in_service"],
        **dict.fromkeys(END_SHUNTS, Column("branch", 0, FINITE)),
        **dict.fromkeys(("rate_mva", "rate_from_ka", "rate_to_ka"), Column("branch", 0, RATING)),
        **_ALLOWED_LOADING,
        "angle_min_degree": Column("branch", -np.inf, LIMIT),
        "angle_max_degree": Column("branch", np.inf, LIMIT),
        "source_bus": _ids("source"),
        **_SOURCE_VOLTAGES,
        "source_vm_fixed": _flag("source", False),
        "gen_bus": _ids("generator"),
        "gen_name": _optional_text("generator"),
        **_GENERATOR_SET_POINTS,
        "gen_p_min_mw": Column("generator", -np.inf, LIMIT),
        "gen_p_max_mw": Column("generator", np.inf, LIMIT),
        "gen_rating_mva": Column("generator", 0, RATING),
        **dict.fromkeys(COST_FIELDS, Column("generator", 0, COST)),
        "gen_cost_points": _optional_text("generator"),
        "gen_capability_points": _optional_text("generator"),
        "gen_in_service": _flag("generator", True),
        # Loads and shunts that `add` has summed into their buses. Only `remove` needs these.
        "added_ids": _names("added element"),
        "added_bus": _ids("added element"),
        "added_values": Column("added element", 0, FINITE, width=(len(BUS_SUMS),)),
    },
    leading={
        "bus": "bus_ids",
        "junction": "junction_ids",
        "branch": "from_bus",
        "source": "source_bus",
        "generator": "gen_bus",
        "added element": "added_ids",
    },
    parts={},
)

# The prefix of the columns that an unbalanced network's loads and generators both have.
DEVICE_PREFIXES = {"load": "load", "generator": "gen"}


def _devices(table: str) -> dict[str, Column]:
    columns = {
        "ids": _names(table),
        "size": _structure(table, _SIZE),
        "legs": _structure(f"{table} leg", _NODE, width=(2,)),
        "kv": Column(table, np.nan, POSITIVE),  # the default fails the rule, so it must be given
        "model": Column(table, LoadModel.CONSTANT_POWER, _MODEL, Kind.WHOLE),
        "vmin_pu": Column(table, 0, NOT_NEGATIVE),
        "vmax_pu": Column(table, np.inf, POSITIVE_OR_INFINITE),
        "vlow_pu": Column(table, 0, NOT_NEGATIVE),
        "outside": Column(table, 1, POSITIVE),
        "zipv": Column(table, CONSTANT_POWER_ZIPV, FINITE, width=(7,)),
        "cvr": Column(table, (1, 2), FINITE, width=(2,)),
    }
    return {f"{DEVICE_PREFIXES[table]}_{name}": column for name, column in columns.items()}


UNBALANCED = Schema(
    columns={
        "bus_ids": _names("bus"),
        "base_kv": Column("bus", None, POSITIVE),
        "bus_x": Column("bus", np.nan),
        "bus_y": Column("bus", np.nan),
        "node_bus": _structure("node", _POSITION),
        "node_number": _structure("node", _POSITION),
        **_voltage_limits("node"),
        "branch_ids": _names("branch"),
        "branch_size": _structure("branch", _SIZE),
        **_BRANCH_STATES,
        "tap_terminal": Column("branch", 1, _POSITION, Kind.WHOLE),
        "is_shunt": _flag("branch", False),
        **_ALLOWED_LOADING,
        "y_siemens": Column("branch entry", None, FINITE, Kind.COMPLEX),
        "conductor_node": _structure("conductor", _NODE),
        "conductor_terminal": _structure("conductor", _POSITION),
        "conductor_is_phase": _flag("conductor", True),
        "conductor_closed": _flag("conductor", True),
        "conductor_rate_ka": Column("conductor", 0, RATING),
        "conductor_shunt_siemens": Column("conductor", 0, FINITE, Kind.COMPLEX),
        "source_ids": _names("source"),
        "source_size": _structure("source", _SIZE),
        **_SOURCE_VOLTAGES,
        "source_node": _structure("source conductor", _NODE),
        "source_emf_kv": Column("source conductor", None, FINITE, Kind.COMPLEX),
        "source_y_siemens": Column("source entry", None, FINITE, Kind.COMPLEX),
        **_devices("load"),
        **_loads("load"),
        **_devices("generator"),
        **_GENERATOR_SET_POINTS,
    },
    leading={
        "bus": "bus_ids",
        "node": "node_bus",
        "branch": "branch_ids",
        "source": "source_ids",
        "load": "load_ids",
        "generator": "gen_ids",
    },
    parts={
        "conductor": Parts("branch", "branch_size"),
        "branch entry": Parts("branch", "branch_size", power=2),
        "source conductor": Parts("source", "source_size"),
        "source entry": Parts("source", "source_size", power=2),
        "load leg": Parts("load", "load_size"),
        "generator leg": Parts("generator", "gen_size"),
    },
)

# The numbers and flags that describe a balanced network, as its files hold them.
FIELDS = {
    name: column
    for name, column in BALANCED.columns.items()
    if column.kind in (Kind.NUMBER, Kind.FLAG) and not column.width
}
