"""What a header of a profile file means, and which bus it names.

"Bus" stands for whatever has a load: a bus of a balanced network, or a load of an unbalanced one.
The vocabularies hold headers as `squash` leaves them, without case, spaces and punctuation.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from fastrlf.io.tables.cells import Cell, is_number, name_key, text_of
from fastrlf.io.tables.headers import is_descriptive, squash


class TimeRole(Enum):
    """Which part of the time a column holds."""

    DATE = auto()
    STAMP = auto()  # the whole time, or the time of day beside a date
    YEAR = auto()
    MONTH = auto()
    DAY = auto()
    HOUR = auto()
    MINUTE = auto()
    SECOND = auto()
    COUNTER = auto()  # the number of the step


class Part(StrEnum):
    """Active or reactive power."""

    P = "P"
    Q = "Q"


# If a file has two headers of one role, the one that stands first here counts.
TIME_HEADERS = {
    TimeRole.DATE: "date datum".split(),
    TimeRole.STAMP: (
        "time timestamp datetime timeutc zeit zeitstempel uhrzeit ts snapshot snapshots"
    ).split(),
    TimeRole.YEAR: "year yr jahr".split(),
    TimeRole.MONTH: "month monat".split(),
    TimeRole.DAY: "day tag".split(),
    TimeRole.HOUR: "hour hours hr h he hourending stunde".split(),
    TimeRole.MINUTE: "minute minutes min".split(),
    TimeRole.SECOND: "second seconds sec".split(),
    TimeRole.COUNTER: "t step timestep period interval scenario index indexlevel0".split(),
}
ANY_TIME_HEADER = frozenset().union(*TIME_HEADERS.values())
FACTOR_HEADERS = frozenset(
    "factor loadfactor scale scaling multiplier loadmult mult loadmultiplier".split()
)
SOURCE_VOLTAGE_HEADERS = frozenset("sourcevmpu vmpu sourcevoltagepu".split())
BUS_HEADERS = frozenset(
    "bus busid busname busno busnumber node nodeid nodename nodeno nodenumber "
    "loadid loadname loadno loadnumber".split()
)
_FIXED_HEADERS = ANY_TIME_HEADER | FACTOR_HEADERS | SOURCE_VOLTAGE_HEADERS | BUS_HEADERS

# What a value in each unit is in MW or Mvar.
UNIT_SCALES = {"mw": 1.0, "kw": 1e-3, "w": 1e-6, "mvar": 1.0, "kvar": 1e-3, "var": 1e-6}

_PART_OF_WORD = {
    **dict.fromkeys("mw kw w p pl pd pload active".split(), Part.P),
    **dict.fromkeys("mvar kvar var q ql qd qload reactive".split(), Part.Q),
}
_LOAD_WORDS = frozenset("load loads bus node demand power at in consumption customer house".split())

# Words that rule out a load's P or Q, even where the header ends in a bus.
_OTHER_POWER = re.compile(
    r"pv|s?gen\w*|pg|qg|solar|wind|dg|der|prod\w*|export|batt\w*|storage|k?va|mva|[km]?wh|energy"
)
_OTHER_QUANTITY = re.compile(
    r"v|vm|u|i|s|volt\w*|current|temp\w*|price|cost|irr\w*|pf|pu|tap|factor|mult\w*|scal\w*"
)

# A whole squashed header that names weather or a price, perhaps with a unit.
_WEATHER_OR_PRICE = re.compile(
    r"(?:temp|temperature?|humidity|irradiance|ghi|dni|dhi|price|preis|tariff)"
    r"(?:deg|[cfk]|percent|wperm2|eur|usd|gbp|per|[km]wh)*"
)

_DATE_OR_TIME = re.compile(r"\d:\d\d|\b(?:19|20)\d\d\b.*\d|\d.*\b(?:19|20)\d\d\b")
_TOKEN = re.compile(r"[^\W\d_]+|\d+")  # a run of letters, or one of digits

# Every stretch of a header's tokens is tried as a bus, so their number must be bounded.
_LONGEST_HEADER = 250
_MOST_TOKENS = 16
_CELLS_SCORED = 50  # enough to tell a header from data, however wide the file


class BusFinder:
    """Finds a bus by its id, and then by its name. Case counts only where it tells two apart."""

    def __init__(self, ids: Sequence[int | str], names: Sequence[str], noun: str) -> None:
        self.ids = ids
        self.noun = noun  # "bus" or "load"
        self._row_of_id = {str(bus): row for row, bus in enumerate(ids)}
        self._row_of_key = _rows_by_key(names) | _rows_by_key(list(self._row_of_id))

    def find(self, text: str) -> int | None:
        """The row of the bus that a text names, or None if it names none or several."""
        if text in self._row_of_id:
            return self._row_of_id[text]
        return self._row_of_key.get(name_key(text))

    def knows(self, cell: Cell) -> bool:
        """Whether a cell names one bus."""
        return self.find(text_of(cell)) is not None


def _rows_by_key(spellings: Sequence[str]) -> dict[str, int | None]:
    """The row of each spelling, by its `name_key`. A key that several share has None."""
    keys = [name_key(spelling) for spelling in spellings]
    counts = Counter(keys)
    return {key: row if counts[key] == 1 else None for row, key in enumerate(keys) if key}


class Power(NamedTuple):
    """What the header of a column of P or Q says."""

    part: Part
    unit: str = ""  # empty if the header states none
    unknown_words: tuple[str, ...] = ()  # such as "kunde" in "Kunde-18"
    bus: int | None = None  # its row; None if the header names no bus of the network
    bus_as_written: str = ""


def _words(text: str) -> list[str]:
    """The runs of letters and of digits, in lower case. "pkw" counts as "p" and "kw"."""
    words: list[str] = []
    for token in _TOKEN.findall(text.lower()):
        if _PART_OF_WORD.get(token[1:]) == token[0].upper():
            words += [token[0], token[1:]]
        else:
            words.append(token)
    return words


def _describes_load(word: str) -> bool:
    return word in _PART_OF_WORD or word in _LOAD_WORDS


def _rules_out_load(word: str) -> bool:
    return bool(_OTHER_POWER.fullmatch(word) or _OTHER_QUANTITY.fullmatch(word))


def _power_of(words: Sequence[str]) -> Power | None:
    """What the words around a bus say, or None if they cannot describe a load's P or Q."""
    parts = {_PART_OF_WORD[word] for word in words if word in _PART_OF_WORD}
    units = [word for word in words if word in UNIT_SCALES]
    unknown_words = tuple(word for word in words if not _describes_load(word))
    if len(parts) > 1 or len(units) > 1:
        return None
    if any(_rules_out_load(word) or word.isdigit() for word in unknown_words):
        return None
    part = parts.pop() if parts else Part.P
    return Power(part, "".join(units), unknown_words)


def _plain_power_of(words: Sequence[str]) -> Power | None:
    """As `_power_of`, but every word must be known."""
    power = _power_of(words)
    return None if power is None or power.unknown_words else power


def power_without_bus(header: str) -> Power | None:
    """The meaning of a header such as "p_kw", as the long layout has them."""
    if not header:
        return None
    return _plain_power_of([word for word in _words(header) if word != "value"])


def power_at_bus(header: str, buses: BusFinder) -> Power | None:
    """The meaning of a header such as "p_kw_18", or None if it gives no load.

    Of several readings it takes the one with the fewest unknown words, and then the longest bus.
    """
    header = header[:_LONGEST_HEADER]
    tokens = list(_TOKEN.finditer(header))[:_MOST_TOKENS]
    readings = list(_readings_at_known_buses(header, tokens, buses))
    if not readings:
        return _power_at_unknown_bus(header, tokens)
    return min(readings, key=_rank_of_reading)


def _rank_of_reading(power: Power) -> tuple[int, int, Power]:
    """The lowest is the best. The reading itself breaks a tie, so that the choice never varies."""
    return len(power.unknown_words), -len(power.bus_as_written), power


def _readings_at_known_buses(
    header: str, tokens: Sequence[re.Match[str]], buses: BusFinder
) -> Iterator[Power]:
    """A reading for each stretch of the header that is a bus, with only known words after it."""
    # A name may start or end with a sign, so a stretch may also reach up to the next separator.
    starts = {0}
    ends = {len(header)}
    for token in tokens:
        starts |= {token.start(), token.end() + 1}
        ends |= {token.end(), token.start() - 1}

    for start in starts:
        for end in ends:
            bus = buses.find(header[start:end]) if start < end else None
            if bus is None or _plain_power_of(_words(header[end:])) is None:
                continue
            power = _power_of(_words(f"{header[:start]} {header[end:]}"))
            if power is not None:
                yield power._replace(bus=bus, bus_as_written=header[start:end])


def _power_at_unknown_bus(header: str, tokens: Sequence[re.Match[str]]) -> Power | None:
    """For a header such as "p_kw_99", what stands in the place of a bus, so an error can say it."""
    strange = [token for token in tokens if not all(map(_describes_load, _words(token[0])))]
    if not strange or len(strange) == len(tokens) or _rules_out_load(strange[0][0].lower()):
        return None
    return Power(Part.P, bus_as_written=header[strange[0].start() : strange[-1].end()])


def mentions_power(header: str) -> bool:
    """Whether a header has a word for a power or an energy, be it load or generation."""
    return any(word in _PART_OF_WORD or _OTHER_POWER.fullmatch(word) for word in _words(header))


def is_remark(header: str) -> bool:
    """Whether a column only describes its rows, as "Comment" does. Such a one is passed over."""
    could_be_plant = squash(header).startswith("geoth")  # "geo..." is otherwise a location
    return is_descriptive(header) and not could_be_plant and not mentions_power(header)


def is_weather_or_price(header: str) -> bool:
    """Whether a column surely holds no power, so that it is safe to leave out."""
    return bool(_WEATHER_OR_PRICE.fullmatch(squash(header)))


def _is_wording(cell: Cell) -> bool:
    """Whether a cell holds words, and no number, date or time."""
    if not isinstance(cell, str) or not squash(cell):
        return False
    return not is_number(cell) and not _DATE_OR_TIME.search(cell)


def _holds_separator(cell: Cell) -> bool:
    """Whether a cell holds a separator, as it does in a row that was split at the wrong one."""
    return bool(re.search("[,;|\t]", str(cell)))


def header_score(buses: BusFinder, cells: Sequence[Cell]) -> int:
    """How much a row looks like the header: 2 for each fixed header, and 1 for each power."""
    cells = cells[:_CELLS_SCORED]
    if cells[0] == "" and all(map(buses.knows, cells[1:])):
        return 2 * len(cells)  # as pandas writes a table that has buses for columns

    is_long_layout = any(squash(cell) in BUS_HEADERS for cell in cells)
    score = 0
    for cell in cells:
        if _holds_separator(cell):
            continue
        if squash(cell) in _FIXED_HEADERS:
            score += 2
        elif _is_wording(cell):
            text = str(cell)
            power = power_without_bus(text) if is_long_layout else power_at_bus(text, buses)
            if power is not None:
                score += 1
    return score


def unfamiliar_header_score(cells: Sequence[Cell]) -> int:
    """For a file with no header that we know: whether a row holds only words, and several."""
    filled = [cell for cell in cells[:_CELLS_SCORED] if cell != ""]
    if all(map(_is_wording, filled)) and not any(map(_holds_separator, filled)):
        return min(len(filled), 2)  # or splitting at spaces would always do best
    return 0
