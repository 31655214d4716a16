"""Split the lines of a text table into cells, at a separator that is found by trying each."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from fastrlf.errors import InputError
from fastrlf.io.tables.rows import HEAD_ROWS, Row, Score, without_empty_end

_SIGNS = (",", ";", "\t", "|")  # the first wins a tie
_GAPS = "  "  # two spaces or more, or a tab
_SPACES = " "  # any white space
_SEPARATORS = (*_SIGNS, _GAPS, _SPACES)

_MOST_HEAD_LINES = 100 * HEAD_ROWS  # counting the empty ones
_LEAST_SURE_SCORE = 4  # from here on a header is plain enough to spare one point
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*')  # as Excel allows in the first line
_GAP = re.compile(r"\s{2,}|\t")
_QUOTED_OR_WORD = re.compile(r'"([^"]*+)"|(\S++(?: ++[(\[][^)\]\s]*+[)\]])?)')  # "R (ohm)" is one


class _Merit(NamedTuple):
    """How well a separator splits the first lines."""

    header_score: int
    split_rows: int  # those that get more than one cell


def split_text(lines: Iterable[str], score: Score) -> tuple[str, Iterator[Row]]:
    """The separator under which some early row scores best, and all rows. It reads lazily."""
    rest = iter(lines)
    head = _take_head(rest)
    stated = _STATED_SEPARATOR.fullmatch(head[0]) if head else None
    if stated and stated[1] in _SEPARATORS:
        return stated[1], _rows(chain(head[1:], rest), stated[1], first_number=2)
    separator = _best_separator(head, score)
    return separator, _rows(chain(head, rest), separator, first_number=1)


def _take_head(lines: Iterator[str]) -> list[str]:
    """The lines in which the header must be."""
    head = []
    filled_count = 0
    for line in lines:
        head.append(line)
        filled_count += not line.isspace()
        if filled_count >= HEAD_ROWS or len(head) > _MOST_HEAD_LINES:
            break
    return head


def _best_separator(head: Sequence[str], score: Score) -> str:
    """Spaces split anything, so they are chosen only when no sign does about as well."""
    merits = {separator: _merit(head, separator, score) for separator in _SEPARATORS}
    best_score = max(merit.header_score for merit in merits.values())
    good_score = best_score - 1 if best_score >= _LEAST_SURE_SCORE else best_score

    splitting_signs = [
        sign
        for sign in _SIGNS
        if merits[sign].split_rows and merits[sign].header_score >= good_score
    ]
    if splitting_signs:
        return max(splitting_signs, key=merits.__getitem__)
    for sign in _SIGNS:
        if merits[sign].header_score == best_score > 0:
            return sign  # the table has a single column
    if merits[_GAPS].header_score == best_score and merits[_GAPS].split_rows:
        return _GAPS
    return _SPACES


def _merit(head: Sequence[str], separator: str, score: Score) -> _Merit:
    try:
        rows = [cells for _, cells in _rows(head, separator, first_number=1)]
    except InputError:
        return _Merit(header_score=0, split_rows=0)
    return _Merit(
        header_score=max(map(score, rows), default=0),
        split_rows=sum(len(cells) > 1 for cells in rows),
    )


def _rows(lines: Iterable[str], separator: str, first_number: int) -> Iterator[Row]:
    """The rows with content. Empty cells at the end are dropped."""
    number = first_number - 1
    try:
        for number, texts in _split_lines(lines, separator, first_number):
            cells = without_empty_end(list(map(str.strip, texts)))
            if cells:
                yield number, cells
    except csv.Error as error:
        raise InputError(f"row {number + 1}: {error}; is a quotation mark not closed?") from None


def _split_lines(
    lines: Iterable[str], separator: str, first_number: int
) -> Iterator[tuple[int, list[str]]]:
    if separator == _SPACES:
        return enumerate(map(_words, lines), first_number)
    if separator == _GAPS:
        return enumerate((_GAP.split(line.strip()) for line in lines), first_number)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num + first_number - 1, texts) for texts in reader)


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _QUOTED_OR_WORD.findall(line)]
