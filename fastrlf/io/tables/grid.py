"""Find the separator, the header and the data rows of a table."""

import csv
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from fastrlf.errors import FastrlfError, InputError, optional, warn
from fastrlf.io import limits
from fastrlf.io.files import require_file
from fastrlf.io.tables.cells import Cell, is_number

Row = tuple[int, list[Cell]]  # its number in the file, and its cells
Score = Callable[[Sequence[Cell]], int]  # how much a row looks like the header

HEAD = 60  # the header must be among this many rows with content
_SEPARATORS = (",", ";", "\t", "|", "  ", " ")
_WORD = re.compile(r'"([^"]*+)"|(\S++(?: ++[(\[][^)\]\s]*+[)\]])?)')  # "R (ohm)" is one
_TOTAL = re.compile(
    r"\W*+(?:grand |sub)?(?:totals?|totale|sum|summe|suma|somme|gesamt|Σ)\b", re.IGNORECASE
)
_RULE = re.compile(r"[-=_:+\s]*+")


def _split(lines: Iterable[str], separator: str, first: int) -> Iterator[Row]:
    """The rows with content. Empty cells at the end are dropped."""
    rows: Iterable[tuple[int, list[str]]]
    if separator == " ":
        rows = enumerate(([a or b for a, b in _WORD.findall(line)] for line in lines), first)
    elif separator == "  ":
        rows = enumerate((re.split(r"\s{2,}|\t", line.strip()) for line in lines), first)
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = ((reader.line_num + first - 1, cells) for cells in reader)
    number = first - 1
    try:
        for number, cells in rows:
            if row := _trimmed(list(map(str.strip, cells))):
                yield number, row
    except csv.Error as error:
        raise InputError(f"row {number + 1}: {error}; is a quotation mark not closed?") from None


def _trimmed(cells: list[Any]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def split_text(lines: Iterable[str], score: Score) -> tuple[str, Iterator[Row]]:
    """The separator under which some early row scores best, and all rows. Reads lazily."""
    rest, head, filled = iter(lines), [], 0
    for line in rest:
        head.append(line)
        filled += not line.isspace()
        if filled >= HEAD or len(head) > 100 * HEAD:
            break
    if head and (stated := re.fullmatch(r'"?sep=(.)"?\s*', head[0])) and stated[1] in _SEPARATORS:
        return stated[1], _split(chain(head[1:], rest), stated[1], 2)

    def merit(separator: str) -> tuple[int, int]:
        try:
            rows = [cells for _, cells in _split(head, separator, 1)]
        except InputError:
            return 0, 0
        return max(map(score, rows), default=0), sum(len(cells) > 1 for cells in rows)

    merits = [merit(separator) for separator in _SEPARATORS]
    best = max(merits)[0]
    # Spaces split anything, so they are chosen only when no real separator does as well.
    real = [(m, -k) for k, m in enumerate(merits[:4]) if m[1] and m[0] >= best - (best > 3)]
    real = real or [(m, -k) for k, m in enumerate(merits[:4]) if m[0] == best > 0]  # one column
    spaces = "  " if merits[4][0] == best and merits[4][1] else " "
    separator = _SEPARATORS[-max(real)[1]] if real else spaces
    return separator, _split(chain(head, rest), separator, 1)


def take_header(rows: Iterator[Row], score: Score) -> tuple[Row | None, Iterator[Row]]:
    """The best-scoring early row, if any scores, and the rows below it. Titles are dropped."""
    head = list(islice(rows, HEAD))
    scores = [score(cells) for _, cells in head]
    if not any(scores):
        return None, chain(head, rows)
    at = scores.index(max(scores))
    for number, cells in head[:at]:
        if sum(map(is_number, cells)) >= max(2, len(head[at][1]) // 2 + 1):
            raise InputError(f"row {number}: these numbers stand above the header; move them below")
    return head[at], chain(head[at + 1 :], rows)


def is_total(cell: Cell) -> bool:
    """Whether a cell is the label of a row of totals."""
    return isinstance(cell, str) and bool(_TOTAL.match(cell))


def _is_comment(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.startswith(("# ", "% ", "//")) or cell == "#")


def data_rows(
    rows: Iterable[Row], header: Sequence[Cell], is_data: Callable[[Row], bool] = lambda row: False
) -> Iterator[Row]:
    """Leave out comments, rules, repeated headers, and notes below the table.

    A name can start as a comment does, so `is_data` decides on those that have several cells.
    """
    notes: list[Row] = []
    for number, cells in rows:
        first = cells[0]
        if isinstance(first, str) and not first[:1].isdigit():
            is_comment = _is_comment(first) and not (len(cells) > 1 and is_data((number, cells)))
            is_rule = all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in cells)
            if (
                is_comment
                or is_rule
                or cells == header
                or (first[:1] == "#" and len(cells) == 1 < len(header))
            ):
                continue
            if len(cells) == 1 < len(header) - header.count("") and " " in first:
                notes.append((number, cells))
                continue
        yield from notes  # no note after all: data follows
        notes.clear()
        if len(cells) > len(header):
            raise InputError(
                f"row {number}: there are {len(cells)} cells under {len(header)} columns; if the "
                "decimal mark or a name holds the separator, put it in quotes"
            )
        yield number, cells
    for number, cells in notes[:1]:
        warn(f"row {number}, {cells[0]!r:.60}, is taken for a note below the table and left out")


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _sheet_rows(values: Any, formulas: Any, budget: list[int]) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # what a file claims of its size is often wrong
    sources = formulas.iter_rows(values_only=True)
    behind = 0
    for number, row in enumerate(values.iter_rows(values_only=True), 1):
        budget[0] -= len(row) + 50
        if budget[0] < 0:
            raise InputError(
                f"the workbook has more than the limit of {limits.TABLE_CELLS:,} cells"
            )
        behind += 1
        if None in row:  # an empty cell, or a formula that was never calculated
            source, behind = next(islice(sources, behind - 1, None)), 0
            for value, formula in zip(row, source, strict=False):
                if value is None and formula is not None and '""' not in str(formula):
                    raise InputError(
                        f"sheet {values.title!r}, row {number}: the formula {formula} has no "
                        "stored value; open the workbook in a spreadsheet program and save it"
                    )
        if cells := _trimmed([_cell(value) for value in row]):
            yield number, cells


def read_workbook(path: Path) -> dict[str, list[Row]]:
    """The rows of each sheet that has any."""
    openpyxl = optional("openpyxl", "tables")
    require_file(path)
    try:
        with path.open("rb") as first, path.open("rb") as second:
            size = sum(entry.file_size for entry in zipfile.ZipFile(first).infolist())
            if size > limits.UNPACKED_BYTES:
                limit = limits.UNPACKED_BYTES >> 20
                raise InputError(f"it unpacks to {size >> 20:,} MiB; the limit is {limit} MiB")
            values = openpyxl.load_workbook(first, read_only=True, data_only=True).worksheets
            formulas = openpyxl.load_workbook(second, read_only=True).worksheets
            budget, pairs = [limits.TABLE_CELLS], zip(values, formulas, strict=True)
            sheets = {pair[0].title: list(_sheet_rows(*pair, budget)) for pair in pairs}
    except FastrlfError:
        raise
    except Exception as error:  # openpyxl raises all kinds for a damaged file
        raise InputError(f"this is no readable workbook ({error}); save it as .xlsx") from None
    return {name: rows for name, rows in sheets.items() if rows}
