"""Find the header and the data among the rows of a table, as people lay them out."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

from fastrlf.errors import InputError, warn
from fastrlf.io.tables.cells import Cell, count_numbers

Row = tuple[int, list[Cell]]  # its number in the file, and its cells; it has at least one
Score = Callable[[Sequence[Cell]], int]  # how much a row looks like the header; 0 for not at all

HEAD_ROWS = 60  # the header must be among this many rows with content

_TOTAL_LABEL = re.compile(
    r"\W*+(?:grand |sub)?(?:totals?|totale|sum|summe|suma|somme|gesamt|Σ)\b", re.IGNORECASE
)
_HORIZONTAL_RULE = re.compile(r"[-=_:+\s]*+|```\w*+")  # or the fence of a block in Markdown


def without_empty_end(cells: list[Cell]) -> list[Cell]:
    """The same list, less the empty cells at its end."""
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def take_header(rows: Iterator[Row], score: Score) -> tuple[Row | None, Iterator[Row]]:
    """The best-scoring early row, if any scores, and the rows below it. Titles are dropped."""
    head = list(islice(rows, HEAD_ROWS))
    scores = [score(cells) for _, cells in head]
    if not any(scores):
        return None, chain(head, rows)

    position = scores.index(max(scores))
    _, header = head[position]
    most_numbers_in_title = max(1, len(header) // 2)
    for number, cells in head[:position]:
        if count_numbers(cells) > most_numbers_in_title:
            raise InputError(f"row {number}: these numbers stand above the header; move them below")
    return head[position], chain(head[position + 1 :], rows)


def is_total(cell: Cell) -> bool:
    """Whether a cell is the label of a row of totals."""
    return isinstance(cell, str) and bool(_TOTAL_LABEL.match(cell))


def data_rows(
    rows: Iterable[Row], header: Sequence[Cell], is_data: Callable[[Row], bool]
) -> Iterator[Row]:
    """Leave out comments, rules, repeated headers, and notes below the table.

    A name can start as a comment does, so `is_data` decides on those that have several cells.
    """
    possible_notes: list[Row] = []
    for row in rows:
        number, cells = row
        first = cells[0]
        if isinstance(first, str) and not first[:1].isdigit():  # most rows need no closer look
            if _is_comment(row, header, is_data) or _is_rule(cells) or cells == header:
                continue
            if _is_sentence(cells, header):
                possible_notes.append(row)
                continue
        if possible_notes:  # data follows, so they are none
            yield from possible_notes
            possible_notes.clear()
        if len(cells) > len(header):
            raise InputError(
                f"row {number}: there are {len(cells)} cells under {len(header)} columns; if the "
                "decimal mark or a name holds the separator, put it in quotes, and otherwise name "
                "every column"
            )
        yield row

    if possible_notes:
        number, cells = possible_notes[0]
        warn(f"row {number}, {cells[0]!r:.60}, is taken for a note below the table and left out")


def _is_comment(row: Row, header: Sequence[Cell], is_data: Callable[[Row], bool]) -> bool:
    _, cells = row
    first = str(cells[0])
    if first == "#" or first.startswith(("# ", "% ", "//")):
        return len(cells) == 1 or not is_data(row)
    return first.startswith("#") and len(cells) == 1 and len(header) > 1


def _is_rule(cells: Sequence[Cell]) -> bool:
    return all(isinstance(cell, str) and _HORIZONTAL_RULE.fullmatch(cell) for cell in cells)


def _is_sentence(cells: Sequence[Cell], header: Sequence[Cell]) -> bool:
    """Whether a row is one cell of several words, in a table of several columns."""
    return len(cells) == 1 and " " in str(cells[0]) and len(header) - header.count("") > 1
