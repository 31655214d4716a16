"""What the header of a column says: its quantity, and its unit."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from fastrlf.io import limits
from fastrlf.io.tables.cells import Cell, count_numbers
from fastrlf.io.tables.vocabulary import NO_UNIT, QUANTITIES, BaseUnit, TableKind, Unit, Wording

_LONGEST_HEADER = 100  # what follows is not looked at
_CELLS_TO_TELL_DATA = 20  # of a row; two numbers among them rule it out as the header

_SPELLED_SIGNS = str.maketrans(
    {"/": "per", "\u03c9": "ohm", "\u03bc": "u", "°": "deg", "%": "percent", "\u03c6": "phi"}
)
# Columns that are passed over without a word. "Unnamed: 0" is the index of a pandas table.
_DESCRIPTIVE = re.compile(
    r"(?:note|comment|remark|description|geo|coord|unnamed0).*|skip|type|stdtype|linecode|conductor"
    r"|area|zone|feeder|owner|year|customers?|lat|lon|latitude|longitude|[xy]coord(?:inate)?"
)
_UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas calls a column without a header


class Meaning(NamedTuple):
    """What a column holds. `unit` is None if the quantity needs one and the header states none."""

    quantity: str
    unit: Unit | None

    @property
    def is_measured(self) -> bool:
        """Whether it is an amount with a unit, such as a power or a length."""
        return self.unit is not None and self.unit.base is not BaseUnit.PLAIN


def squash(header: Cell) -> str:
    """A header without case, spaces and punctuation. Signs such as Ω and / are spelled out."""
    text = unicodedata.normalize("NFKC", str(header)[:_LONGEST_HEADER])
    return re.sub(r"[\W_]", "", text.lower().translate(_SPELLED_SIGNS))


def is_descriptive(header: Cell) -> bool:
    """Whether a column is known to have no bearing on a load flow, as "Comment" and "Zone" are."""
    return header == "#" or bool(_DESCRIPTIVE.fullmatch(squash(header)))


def is_coordinate(header: Cell) -> bool:
    """Whether a column of a table of buses gives their place. For lines, x is the reactance."""
    return squash(header) in ("x", "y")


def is_unnamed(header: Cell) -> bool:
    """Whether a header is empty, or was so before pandas read it."""
    return header == "" or bool(_UNNAMED.fullmatch(str(header)))


def _spellings_with_unit(wording: Wording) -> Iterator[tuple[str, Unit]]:
    """Such as "pkw", "pinkw", "kwp" and "kw". A unit of one letter never stands first or alone."""
    for name in wording.names.split():
        for spelling, unit in wording.units.items():
            yield name + spelling, unit
            yield f"{name}in{spelling}", unit
            if len(spelling) > 1:
                yield spelling + name, unit
    if wording.unit_suffices:
        for spelling, unit in wording.units.items():
            if len(spelling) > 1 and unit.base is not BaseUnit.PER_UNIT:
                yield spelling, unit
                yield f"in{spelling}", unit


@cache
def _meanings(kind: TableKind) -> dict[str, Meaning]:
    """The meaning of every squashed header that a kind of table can have."""
    meanings: dict[str, Meaning] = {}
    for quantity, wording in QUANTITIES[kind].items():
        for spelling, unit in _spellings_with_unit(wording):
            meanings.setdefault(spelling, Meaning(quantity, unit))
    for quantity, wording in QUANTITIES[kind].items():
        for name in wording.names.split():
            meanings.setdefault(name, Meaning(quantity, unit=None))
    return meanings


def recognise(header: Cell, kind: TableKind) -> Meaning | None:
    """The meaning of one header in a kind of table, or None if it is unknown."""
    key = squash(header)
    if kind is TableKind.LINE and key == "bus" and "bus" in str(header).lower():
        return None  # the word, as in "Bus #", and not B in µS, as in "b_us"
    if key == "ratea" and not str(header).endswith((")", "]")):
        return Meaning("rating", None)  # MATPOWER's RATE_A is in MVA, but this may mean amperes
    return _meanings(kind).get(key)


def recognise_all(header: Sequence[Cell], kind: TableKind) -> list[Meaning | None]:
    """The meaning of each column. Beside bus0, as PyPSA writes it, bus1 is the far end."""
    meanings = [recognise(cell, kind) for cell in header]
    if kind is TableKind.LINE:
        keys = [squash(cell) for cell in header]
        for word in ("bus", "node"):
            if f"{word}0" in keys and f"{word}1" in keys and f"{word}2" not in keys:
                meanings[keys.index(f"{word}0")] = Meaning("from", NO_UNIT)
                meanings[keys.index(f"{word}1")] = Meaning("to", NO_UNIT)
    return meanings


def quantities_in(header: Sequence[Cell], kind: TableKind) -> set[str]:
    """The quantities that a header gives, if its table is of this kind."""
    meanings = recognise_all(header[: limits.TABLE_COLUMNS], kind)
    return {meaning.quantity for meaning in meanings if meaning}


def header_score(cells: Sequence[Cell]) -> int:
    """How many quantities a row names, for the kind of table that fits it best."""
    if count_numbers(cells[:_CELLS_TO_TELL_DATA]) > 1:
        return 0
    score = max(len(quantities_in(cells, kind)) for kind in TableKind)
    filled_count = len(cells) - cells.count("")
    is_lone_word_in_title = score == 1 and filled_count > 2
    return 0 if is_lone_word_in_title else score


@cache
def _unit_spellings() -> frozenset[str]:
    wordings = [wording for table in QUANTITIES.values() for wording in table.values()]
    return frozenset(spelling for wording in wordings for spelling in wording.units)


def is_unit(cell: Cell) -> bool:
    """Whether a cell is a unit, or empty."""
    return isinstance(cell, str) and squash(cell) in _unit_spellings()
