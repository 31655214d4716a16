"""What a cell means: a number in some locale, a flag, or a name."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError

Cell = str | float  # workbooks give numbers as numbers

_DECIMAL_MARKS = (".", ",")
_LONGEST_NAME = 200  # an array of names gives each the room of the longest

# While a number is parsed, "_" stands for whatever groups its digits. A real "_" is spoilt first.
_STANDARD_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "_": "?", " ": "_", "'": "_", "\u2019": "_"}
)
_PLAIN_NUMBER = re.compile(
    r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|inf)", re.IGNORECASE | re.ASCII
)
_GROUPED_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}(?:_\d{3})++(?:\.\d*+)?")
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 may be a thousand and more
_WHOLE_NUMBER = re.compile(r"(?:0|-?[1-9]\d{0,14})(?:[.,]0)?", re.ASCII)

# Chinese and Japanese keyboards also type the characters of ASCII at twice the width.
_NARROW_OF_WIDE = dict(zip(range(0xFF01, 0xFF5F), range(0x21, 0x7F), strict=True))

# At the start of a cell, these make a formula, a comment or an escape.
_SPECIAL_STARTS = tuple("=+-@#%/'")

_TRUE_WORDS = "1 1.0 1,0 true t yes y on closed close nc inservice wahr ja vrai oui"
_FALSE_WORDS = "0 0.0 0,0 false f no n off open opened outofservice falsch nein faux non"
_FLAG_OF_WORD = dict.fromkeys(_TRUE_WORDS.split(), True) | dict.fromkeys(
    _FALSE_WORDS.split(), False
)
_OPEN_STATE = re.compile(
    r"\b(?:open(?:ed)?|tie|n[./]o|disconnected|disabled|de-?energi[sz]ed|out of service|inactive"
    r"|offen|ouverte?|abiert[oa]|apert[oa]|abert[oa])\b",
    re.IGNORECASE,
)
_POWER_WITH_UNIT = re.compile(r"[-+]?[\d.,]++ ?[km]?(?:w|var?)", re.IGNORECASE)


def _standardised(text: str) -> str:
    """A number's text with a plain minus sign in front, and "_" for spaces among its digits."""
    text = unicodedata.normalize("NFKC", text).lstrip("'").translate(_STANDARD_SIGNS)
    if text.endswith("-"):  # accountants write 150- and (150)
        return "-" + text[:-1]
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return text


def _parse(text: str, decimal_mark: str) -> float | None:
    """The number, or None if the text is none under this decimal mark."""
    grouping_mark = "," if decimal_mark == "." else "."
    text = _standardised(text).replace(grouping_mark, "_").replace(decimal_mark, ".")
    is_valid = _PLAIN_NUMBER.fullmatch(text) or _GROUPED_NUMBER.fullmatch(text)
    return float(text) if is_valid else None


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return True
    return any(_parse(cell, mark) is not None for mark in _DECIMAL_MARKS)


def count_numbers(cells: Iterable[Cell]) -> int:
    return sum(map(is_number, cells))


class Numbers:
    """Reads the numbers of one file. `decimal` is its decimal mark, or None until that is known."""

    def __init__(self, decimal: str | None, separator: str) -> None:
        if decimal not in (None, *_DECIMAL_MARKS):
            raise InputError(f"decimal is {decimal!r}; it must be '.' or ','")
        self.decimal = decimal
        self._separator = separator

    def learn(self, cells: Iterable[Cell]) -> None:
        """Take the decimal mark from the first number that can be read in only one way."""
        if self.decimal is not None:
            return
        for cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark in _DECIMAL_MARKS if _parse(cell, mark) is not None]
                if len(marks) == 1:
                    self.decimal = marks[0]
                    return

    def read(
        self, cells: Sequence[Cell], label: Callable[[int], str], empty: float | None
    ) -> Floats:
        """The values of cells. `empty` is that of an empty one, or None if that is an error.

        `label` names a cell in messages, given its position.
        """
        self.learn(cells)
        plain_values = self._read_if_plain(cells)
        if plain_values is not None:
            return plain_values
        values = np.empty(len(cells))
        for position, cell in enumerate(cells):
            try:
                values[position] = self._read_cell(cell, empty)
            except InputError as error:
                raise InputError(f"{label(position)} {error}") from None
        return values

    def _read_if_plain(self, cells: Sequence[Cell]) -> Floats | None:
        """The usual case, at the speed of C: all finite, and with nothing but a decimal mark."""
        try:
            text = "\0".join(cells)  # type: ignore[arg-type]  # a float raises TypeError
            if "_" in text or (self.decimal != "." and "." in text):
                return None
            with_points = text.replace(",", ".").split("\0") if self.decimal == "," else cells
            values = np.fromiter(map(float, with_points), float, len(cells))
        except (TypeError, ValueError):
            return None
        return values if np.isfinite(values).all() else None

    def _read_cell(self, cell: Cell, empty: float | None) -> float:
        if not isinstance(cell, str):
            return cell
        text = cell.strip()
        if not text:
            if empty is None:
                raise InputError("is empty; fill in the gap")
            return empty
        if self._is_ambiguous(text):
            raise InputError(
                f"is {text!r}, which can be read in two ways; give decimal= (--decimal)"
            )
        value = _parse(text, self.decimal or ".")
        if value is None:
            mark = f" with the decimal mark {self.decimal!r}" if is_number(text) else ""
            raise InputError(f"is {text[:40]!r}, which is not a number{mark}; correct it")
        return value

    def _is_ambiguous(self, text: str) -> bool:
        if self.decimal is not None or not _AMBIGUOUS_NUMBER.fullmatch(_standardised(text)):
            return False
        # Semicolons separate where the comma is the decimal mark, so a point is in doubt there.
        return "," in text or self._separator == ";"


def text_of(cell: Cell) -> str:
    """A cell as a name. It loses the apostrophe with which spreadsheets mark text."""
    if not isinstance(cell, str):
        is_whole = math.isfinite(cell) and cell == int(cell)
        return str(int(cell)) if is_whole else repr(cell)
    if cell[:1] == "'" and (cell[1:].startswith(_SPECIAL_STARTS) or cell[1:].isdecimal()):
        cell = cell[1:]
    return unicodedata.normalize("NFC", cell)


def escaped(name: str) -> str:
    """A name that no spreadsheet takes for a formula. `text_of` undoes it."""
    return "'" + name if name.startswith((*_SPECIAL_STARTS, "\t", "\r")) else name


def flag_of(cell: Cell) -> bool | None:
    """What a cell such as "1", "yes" or "open" says, or None if it is no flag."""
    text = text_of(cell).lower()
    if text.startswith("-"):
        return None
    return _FLAG_OF_WORD.get(re.sub(r"[\s_-]", "", text))


def says_open(cell: Cell) -> bool:
    """Whether a cell has words such as "normally open"."""
    return isinstance(cell, str) and bool(_OPEN_STATE.search(cell))


def may_be_state_or_amount(cell: Cell) -> bool:
    """Whether a cell could be a switch state, a power or an impedance, and is not merely a name."""
    if is_number(cell) or flag_of(cell) is not None or says_open(cell):
        return True
    return bool(_POWER_WITH_UNIT.fullmatch(str(cell)))


def _without_fraction(whole_number: str) -> str:
    return whole_number.replace(",", ".").removesuffix(".0")


def as_ids(names: Sequence[str]) -> Array:
    """Integers if every name is one, and text otherwise."""
    if all(map(_WHOLE_NUMBER.fullmatch, names)):
        return np.array([int(_without_fraction(name)) for name in names], np.int64)
    longest = max(names, key=len)
    if len(longest) > _LONGEST_NAME:
        raise InputError(
            f"the name {longest[:30]!r}... is longer than {_LONGEST_NAME} characters; shorten it"
        )
    return np.array(names, str)


def name_key(name: str) -> str:
    """What two spellings of one bus have in common: "7" for "7.0", and "mill" for "Mill"."""
    if not name.isascii():
        name = name.translate(_NARROW_OF_WIDE)
    return _without_fraction(name) if _WHOLE_NUMBER.fullmatch(name) else name.casefold()
