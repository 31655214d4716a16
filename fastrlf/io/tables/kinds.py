"""Tell from its name and its first rows what a table lists, or that it holds no equipment."""

import re
from collections.abc import Sequence

from fastrlf.io.tables import headers
from fastrlf.io.tables.cells import Cell, count_numbers, may_be_state_or_amount
from fastrlf.io.tables.headers import quantities_in, squash
from fastrlf.io.tables.rows import Row
from fastrlf.io.tables.vocabulary import TableKind

# Words in the name of a file, sheet or matrix.
_KIND_WORDS = {
    TableKind.LINE: "line lines branch branches edges cables sections".split(),
    TableKind.LOAD: "load loads demand demands".split(),
    TableKind.GENERATOR: "gen gens generator generators generation sgen".split(),
    TableKind.SOURCE: "source sources slack".split(),
    TableKind.BUS: "bus buses busses node nodes".split(),
}
_OTHER_EQUIPMENT_STARTS = tuple(
    "trafo transf xfmr shunt capac cap switch break react regul tap pv solar wind stor batt grid "
    "ext motor imped ward dcline tie link fuse reclos".split()
)
_GEOGRAPHY_ENDINGS = ("coords", "coordinates", "xy", "geo", "geodata", "layout", "positions")
_PROFILE_WORDS = frozenset(
    "profile profiles series timeseries shape shapes loadshape loadshapes curve curves".split()
)
_RESULT_WORDS = frozenset("result results res output outputs out solution voltages".split())
_NOTE_WORDS = frozenset(
    "readme about note notes info meta metadata cover legend licence license contents changelog "
    "credits citation".split()
)
_MONEY_AND_WEATHER_WORDS = frozenset("cost costs price prices tariff tariffs weather".split())

_TIME_HEADERS = frozenset("time timestamp date datetime hour".split())
_ELECTRICAL_QUANTITIES = frozenset(
    "from r b c p q s tap status from_status to_status rating".split()
)
_ELECTRICAL_UNIT = re.compile(r"[km](?:w|var?)|ohm")
_NAME_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+")


def _words(name: str) -> list[str]:
    """The words of a name such as "feeder_LineData", in lower case."""
    return [word.lower() for word in _NAME_WORD.findall(name)]


def kind_by_name(name: str) -> TableKind | None:
    """What the last telling word of a table's name says that it lists."""
    for word in reversed(_words(name)):
        for kind, kind_words in _KIND_WORDS.items():
            if word.removesuffix("data") in kind_words:
                return kind
    return None


def kind_of(name: str, header: Sequence[Cell]) -> TableKind | None:
    """What a table lists. Loads, generators and sources are known by the name alone."""
    if _has_two_ends(header):
        return TableKind.LINE
    has_voltage_levels = {"bus", "kv"} <= quantities_in(header, TableKind.BUS)
    return kind_by_name(name) or (TableKind.BUS if has_voltage_levels else None)


def names_equipment(name: str) -> bool:
    """Whether a table's name speaks of lines, loads, generators, switches and the like."""
    if kind_by_name(name) in (TableKind.LINE, TableKind.LOAD, TableKind.GENERATOR):
        return True
    return any(word.startswith(_OTHER_EQUIPMENT_STARTS) for word in _words(name))


def names_no_equipment(name: str) -> bool:
    """Whether a table's name speaks of coordinates, profiles, results or notes."""
    telling_words = _PROFILE_WORDS | _RESULT_WORDS | _NOTE_WORDS
    return any(word in telling_words or word.endswith(_GEOGRAPHY_ENDINGS) for word in _words(name))


def is_safe_to_skip(name: str, header: Sequence[Cell]) -> bool:
    """Whether an error may offer to leave a table out: it has prices or weather, and no buses."""
    if names_equipment(name) or "bus" in quantities_in(header, TableKind.BUS):
        return False
    return not _has_two_ends(header) and not _MONEY_AND_WEATHER_WORDS.isdisjoint(_words(name))


def holds_no_equipment(
    name: str, header: Sequence[Cell], head: Sequence[Row], is_first_of_kind: bool
) -> bool:
    """Whether a table shows that it has no bearing on the network. One in doubt is not left out.

    `header` may be unfamiliar, or empty if there is none. `head` are the table's first rows.
    """
    if _has_two_ends(header):
        return False
    if _is_profile(name, header):
        return True
    if _is_electrical(header):
        return False

    is_plainly_named = names_no_equipment(name)
    if not _has_values(head):
        return is_plainly_named or not (kind_by_name(name) or names_equipment(name))
    if header and all(map(_only_describes_bus, header)):
        is_needed_list = is_first_of_kind and kind_by_name(name) is not None
        return is_plainly_named or not (is_needed_list or names_equipment(name))
    return is_plainly_named and not names_equipment(name)


def _has_two_ends(header: Sequence[Cell]) -> bool:
    return {"from", "to"} <= quantities_in(header, TableKind.LINE)


def _is_profile(name: str, header: Sequence[Cell]) -> bool:
    """Whether a table is a time series.

    A column of dates does not make it one: a table of loads may say when each was connected.
    """
    keys = [squash(cell) for cell in header if not headers.is_unnamed(cell)]
    if _TIME_HEADERS.isdisjoint(keys):
        return False
    if not _PROFILE_WORDS.isdisjoint(_words(name)):
        return True
    names_buses = "bus" in quantities_in(header, TableKind.BUS)
    return keys[0] in _TIME_HEADERS and not (names_buses and names_equipment(name))


def _is_electrical(header: Sequence[Cell]) -> bool:
    quantities = quantities_in(header, TableKind.LINE) | quantities_in(header, TableKind.LOAD)
    has_unit = any(_ELECTRICAL_UNIT.search(squash(cell)) for cell in header)
    return has_unit or not quantities.isdisjoint(_ELECTRICAL_QUANTITIES)


def _only_describes_bus(title: Cell) -> bool:
    """Whether a column names a bus, places it, or gives its voltage."""
    meaning = headers.recognise(title, TableKind.BUS)
    if meaning is not None:
        return meaning.quantity in ("bus", "id", "vm", "va")
    return title == "" or headers.is_descriptive(title) or headers.is_coordinate(title)


def _has_values(head: Sequence[Row]) -> bool:
    """Whether there are amounts or states: many in one row, or down most of a column."""
    rows = [cells for _, cells in head]
    if any(count_numbers(cells) > max(len(cells) // 3, 1) for cells in rows):
        return True
    rows_below_first = rows[1:] or rows
    filled_count: dict[int, int] = {}
    for cells in rows_below_first:
        for position, cell in enumerate(cells):
            if len(cells) > 1 and may_be_state_or_amount(cell):
                filled_count[position] = filled_count.get(position, 0) + 1
    return 2 * max(filled_count.values(), default=0) >= max(len(rows_below_first), 1)
