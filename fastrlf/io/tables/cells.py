"""What a cell means: a number in some locale, a flag, or a name."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError

Cell = str | float  # workbooks give numbers as numbers

_PLAIN = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|inf)", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:_\d{3})++(?:\.\d*+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 may be a thousand and more
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "_": "?"} | dict.fromkeys(" '\u2019", "_"))
_WHOLE = re.compile(r"(?:0|-?[1-9]\d{0,14})(?:[.,]0)?", re.ASCII)
_SPECIAL = tuple("=+-@#%/'")  # at the start of a cell, these make a formula, a comment or an escape
_FLAGS = dict.fromkeys(
    "1 1.0 1,0 true t yes y on closed close nc inservice wahr ja vrai oui".split(), 1.0
)
_FLAGS |= dict.fromkeys(
    "0 0.0 0,0 false f no n off open opened outofservice falsch nein faux non".split(), 0.0
)


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lstrip("'").translate(_TIDY)
    if text.endswith("-"):  # accountants write 150- and (150)
        return "-" + text[:-1]
    return "-" + text[1:-1] if text.startswith("(") and text.endswith(")") else text


def _parse(text: str, decimal: str) -> float | None:
    text = _tidy(text).replace("," if decimal == "." else ".", "_").replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) or _GROUPED.fullmatch(text) else None


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or any(_parse(cell, mark) is not None for mark in ".,")


class Numbers:
    """Reads the numbers of one file, whose decimal mark is given or shown by the numbers."""

    def __init__(self, decimal: str | None, separator: str) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal is {decimal!r}; it must be '.' or ','")
        self.decimal, self._separator = decimal, separator

    def learn(self, cells: Iterable[Cell]) -> None:
        """Take the decimal mark from the first number that can be read in only one way."""
        for cell in cells if self.decimal is None else ():
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark in ".," if _parse(cell, mark) is not None]
                if len(marks) == 1:
                    self.decimal = marks[0]
                    return

    def _one(self, cell: Cell, empty: float | None) -> float:
        if not isinstance(cell, str):
            return cell
        if not cell.strip():
            if empty is None:
                raise InputError("is empty; fill in the gap")
            return empty
        cell = cell.strip()
        # Semicolons separate where the comma is the decimal mark, so a point is in doubt there.
        if self.decimal is None and _EITHER.fullmatch(_tidy(cell)):
            if "," in cell or self._separator == ";":
                raise InputError(
                    f"is {cell!r}, which can be read in two ways; give decimal= (--decimal)"
                )
        value = _parse(cell, self.decimal or ".")
        if value is None:
            mark = f" with the decimal mark {self.decimal!r}" if is_number(cell) else ""
            raise InputError(f"is {cell[:40]!r}, which is not a number{mark}; correct it")
        return value

    def read(
        self, cells: Sequence[Cell], label: Callable[[int], str], empty: float | None
    ) -> Floats:
        """The values of cells. `empty` is that of an empty one, or None if that is an error."""
        self.learn(cells)
        quick = self._read_plain(cells)
        if quick is not None:
            return quick
        values = np.empty(len(cells))
        for position, cell in enumerate(cells):
            try:
                values[position] = self._one(cell, empty)
            except InputError as error:
                raise InputError(f"{label(position)} {error}") from None
        return values

    def _read_plain(self, cells: Sequence[Cell]) -> Floats | None:
        """The usual case, at the speed of C: all finite, and with nothing but a decimal mark."""
        try:
            text = "\0".join(cells)  # type: ignore[arg-type]
            if "_" in text or (self.decimal != "." and "." in text):
                return None
            plain = text.replace(",", ".").split("\0") if self.decimal == "," else cells
            values = np.fromiter(map(float, plain), float, len(cells))
        except (TypeError, ValueError):
            return None
        return values if np.isfinite(values).all() else None


def text_of(cell: Cell) -> str:
    """A cell as a name."""
    if not isinstance(cell, str):
        return str(int(cell)) if math.isfinite(cell) and cell == int(cell) else repr(cell)
    if cell[:1] == "'" and (cell[1:].startswith(_SPECIAL) or cell[1:].isdecimal()):
        cell = cell[1:]
    return unicodedata.normalize("NFC", cell)


def flag_of(cell: Cell) -> float | None:
    return _FLAGS.get(re.sub(r"[\s_-]", "", text_of(cell).lower())) if cell != "-1" else None


def as_ids(names: Sequence[str]) -> Array:
    """Integers if every name is one, and text otherwise."""
    if all(map(_WHOLE.fullmatch, names)):
        return np.array(
            [int(name.replace(",", ".").removesuffix(".0")) for name in names], np.int64
        )
    longest = max(names, key=len)
    if len(longest) > 200:
        raise InputError(f"the name {longest[:30]!r}... is longer than 200 characters; shorten it")
    return np.array(names, str)


def name_key(name: str) -> str:
    """What two spellings of one bus have in common."""
    return name.replace(",", ".").removesuffix(".0") if _WHOLE.fullmatch(name) else name.casefold()


def escaped(name: str) -> str:
    """A name that no spreadsheet takes for a formula. `text_of` undoes it."""
    return "'" + name if name.startswith((*_SPECIAL, "\t", "\r")) else name
