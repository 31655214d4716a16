"""What a header of a profile file means, and which bus it names."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from fastrlf.io.tables.cells import Cell, is_number, name_key, text_of
from fastrlf.io.tables.headers import squash

STAMPS = "time timestamp datetime timeutc zeit zeitstempel uhrzeit ts snapshot snapshots".split()
DATES = ["date", "datum"]
PARTS = {"year": "year yr jahr", "month": "month monat", "day": "day tag"}
PARTS |= {
    "hour": "hour hours hr h he hourending stunde",
    "minute": "minute minutes min",
    "second": "second seconds sec",
}
COUNTERS = "t step timestep period interval scenario index indexlevel0".split()
TIMES = frozenset([*STAMPS, *DATES, *COUNTERS, *" ".join(PARTS.values()).split()])
FACTORS = frozenset(
    "factor loadfactor scale scaling multiplier loadmult mult loadmultiplier".split()
)
SOURCE = frozenset("sourcevmpu vmpu sourcevoltagepu".split())
BUSES = frozenset(
    w + e for w in ("bus", "node", "load") for e in ("", "id", "name", "no", "number")
) - {"load"}
SCALES = {"p": {"mw": 1.0, "kw": 1e-3, "w": 1e-6}, "q": {"mvar": 1.0, "kvar": 1e-3, "var": 1e-6}}

_PART_OF = {unit: part for part, units in SCALES.items() for unit in units}
_PART_OF |= dict.fromkeys(("p", "pl", "pd", "pload", "active"), "p")
_PART_OF |= dict.fromkeys(("q", "ql", "qd", "qload", "reactive"), "q")
_LOAD_WORDS = frozenset("load loads bus node demand power at in consumption customer house".split())
# A column that ends in a bus id, but is no load.
_NOT_LOADS = re.compile(
    r"pv|s?gen\w*|pg|qg|solar|wind|dg|der|prod\w*|export|batt\w*|storage|v|vm|va|u|i|s|volt\w*"
    r"|current|temp\w*|price|cost|irr\w*|pf|pu|k?va|mva|[km]?wh|energy|tap|factor|mult\w*|scal\w*"
)
_MOMENT = re.compile(r"\d:\d\d|\b(?:19|20)\d\d\b.*\d|\d.*\b(?:19|20)\d\d\b")
_TOKEN = re.compile(r"[^\W\d_]+|\d+")


class Power(NamedTuple):
    part: str  # "p" or "q"
    unit: str  # "" if none is stated
    bus: int  # its position, or -1
    written: str  # the bus as the header has it
    other: str = ""  # words that are not known to mean a load


class Names:
    """Finds buses or loads by id, and then by name. Case counts only where it tells two apart."""

    def __init__(
        self, ids: Sequence[object], names: Sequence[str] = (), table: str = "bus"
    ) -> None:
        self.table = table
        self._exact = {str(bus): row for row, bus in enumerate(ids)}
        self._loose: dict[str, int] = {}
        for spellings in (names, list(self._exact)):
            keys = list(map(name_key, spellings))
            counts = Counter(keys)
            self._loose |= {
                key: row if counts[key] == 1 else -1 for row, key in enumerate(keys) if key
            }

    def find(self, name: str) -> int:
        return self._exact.get(name, self._loose.get(name_key(name), -1))


def _meaning(words: Sequence[str]) -> tuple[str, str, str] | None:
    """The part, the unit and the other words around a bus. None if they rule out a load."""
    parts = {_PART_OF[word] for word in words if word in _PART_OF}
    units = [word for word in words if word in SCALES["p"] or word in SCALES["q"]]
    other = [word for word in words if word not in _PART_OF and word not in _LOAD_WORDS]
    if (
        len(parts) > 1
        or len(units) > 1
        or any(_NOT_LOADS.fullmatch(w) or w.isdigit() for w in other)
    ):
        return None
    return next(iter(parts), "p"), "".join(units), " ".join(other)


def _words(text: str) -> list[str]:
    return [
        piece
        for word in _TOKEN.findall(text.lower())
        for piece in (
            [word[0], word[1:]] if word[0] in "pq" and _PART_OF.get(word[1:]) == word[0] else [word]
        )
    ]


def bare_power(header: str) -> Power | None:
    """P or Q with no bus, as the long layout has them."""
    words = [word for word in _words(header) if word != "value"]
    meaning = _meaning(words)
    return Power(meaning[0], meaning[1], -1, "") if header and meaning and not meaning[2] else None


def power_at_bus(header: str, names: Names) -> Power | None:
    """The reading that leaves the fewest words unexplained, and then has the longest bus."""
    header = header[:250]
    tokens = list(_TOKEN.finditer(header))[:16]
    # Names may start or end with signs, so cuts also fall on separators.
    starts = {0, *(t.start() for t in tokens), *(t.end() + 1 for t in tokens)}
    ends = {len(header), *(t.end() for t in tokens), *(t.start() - 1 for t in tokens)}
    readings = []
    for start in starts:
        for end in ends:
            bus = names.find(written := header[start:end]) if start < end <= len(header) else -1
            after = _meaning(_words(header[end:])) if bus >= 0 else None
            if (
                after
                and not after[2]
                and (meaning := _meaning(_words(f"{header[:start]} {header[end:]}")))
            ):
                power = Power(meaning[0], meaning[1], bus, written, meaning[2])
                readings.append((len(meaning[2].split()), start - end, power))
    if readings:
        return min(readings)[2]
    rest = [t for t in tokens if not all(w in _PART_OF or w in _LOAD_WORDS for w in _words(t[0]))]
    if rest and len(rest) < len(tokens) and not _NOT_LOADS.fullmatch(rest[0][0].lower()):
        return Power("p", "", -1, header[rest[0].start() : rest[-1].end()])
    return None


def header_score(names: Names, cells: Sequence[Cell]) -> int:
    """How much a row looks like the header."""
    if cells[0] == "" and all(names.find(text_of(cell)) >= 0 for cell in cells[1:50]):
        return 2 * len(cells[:50])  # as pandas writes a table with buses for columns
    score, is_long = 0, any(squash(cell) in BUSES for cell in cells[:50])
    for cell in cells[:50]:
        key = "" if re.search("[,;|\t]", str(cell)) else squash(cell)  # split in the wrong places
        if key in TIMES or key in FACTORS or key in SOURCE or key in BUSES:
            score += 2
        elif isinstance(cell, str) and key and not is_number(cell) and not _MOMENT.search(cell):
            score += bool(bare_power(cell) if is_long else power_at_bus(cell, names))
    return score
