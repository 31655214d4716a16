"""Open a profile file as what it is: Parquet, a workbook, or text."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fastrlf.errors import InputError, listing, warn
from fastrlf.io.files import encoding_of, require_file
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.cells import CellSource
from fastrlf.io.profiles.headers import BusFinder
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.parquet import ParquetSource
from fastrlf.io.profiles.rows import RowSource
from fastrlf.io.profiles.text import TextSource
from fastrlf.io.tables.cells import is_number
from fastrlf.io.tables.headers import squash
from fastrlf.io.tables.rows import Row
from fastrlf.io.tables.workbooks import read_workbook

_PARQUET_SIGNATURE = b"PAR1"
_ZIP_SIGNATURE = b"PK\x03\x04"  # a workbook is a zip file

_BYTES_TO_TELL_ENCODING = 2**22  # enough for the header of the widest file
_BYTES_TO_TELL_TEXT = 4096
_LONGEST_LINE = 2**28  # characters; it bounds the memory that a file without line ends takes
_ROWS_TO_TELL_SHEET = 10


def open_source(path: Path, buses: BusFinder, options: ProfileOptions) -> CellSource:
    """The cells of a file. Its first bytes tell its kind."""
    require_file(path, limit=None)
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == _PARQUET_SIGNATURE or path.suffix.lower() in (".parquet", ".pq"):
        return ParquetSource(path, options.decimal)
    if signature == _ZIP_SIGNATURE:
        return _open_workbook(path, buses, options)
    return _open_text(path, buses, options)


def _open_text(path: Path, buses: BusFinder, options: ProfileOptions) -> CellSource:
    with path.open("rb") as file:
        head = file.read(_BYTES_TO_TELL_ENCODING)
    encoding = encoding_of(head, options.encoding, complete=False)
    if "\0" in head[:_BYTES_TO_TELL_TEXT].decode(encoding, "ignore"):
        raise InputError("this is not a text file; save the profiles as CSV, Parquet or .xlsx")

    def read_lines() -> Iterator[str]:
        # Only names hold more than ASCII, and a damaged one is reported as an unknown bus.
        with path.open(encoding=encoding, errors="replace") as file:
            while line := file.readline(_LONGEST_LINE):
                # Without a byte-order mark, and without the end-of-file mark of DOS.
                yield line.lstrip("\ufeff").replace("\x1a", "")

    return TextSource(read_lines, buses, options.decimal)


def _open_workbook(path: Path, buses: BusFinder, options: ProfileOptions) -> CellSource:
    sheets = read_workbook(path)
    ignored = {squash(title) for title in options.ignore}
    title = _profile_sheet({t: rows for t, rows in sheets.items() if squash(t) not in ignored})
    source = RowSource(lambda score: ("", iter(sheets[title])), buses, options.decimal)
    source.header_place = f"sheet {title!r}, {source.header_place}"
    return source


def _profile_sheet(sheets: Mapping[str, Sequence[Row]]) -> str:
    """The title of the one sheet that holds profiles. Warns of others that hold numbers."""
    if len(sheets) == 1:
        return next(iter(sheets))

    titles = [title for title, rows in sheets.items() if _names_time_or_factor(rows)]
    if not titles:
        raise InputError(
            f"none of the sheets ({listing(sheets, len(sheets))}) has a time column; put the "
            "profiles in one sheet, and name its column of times time"
        )
    if len(titles) > 1:
        raise InputError(
            f"{len(titles)} sheets ({listing(titles, len(titles))}) hold profiles, and a series "
            "has one; put the columns of all its loads side by side, in a workbook of one sheet"
        )

    unread = [title for title, rows in sheets.items() if title != titles[0] and _has_numbers(rows)]
    if unread:
        warn(
            f"only the sheet {titles[0]!r} is read for profiles, as the others have no time "
            f"column. If there are loads in {listing(unread, len(unread))}, move them to it"
        )
    return titles[0]


def _names_time_or_factor(rows: Sequence[Row]) -> bool:
    known = headers.ANY_TIME_HEADER | headers.FACTOR_HEADERS
    return any(squash(cell) in known for _, cells in rows[:_ROWS_TO_TELL_SHEET] for cell in cells)


def _has_numbers(rows: Sequence[Row]) -> bool:
    return any(is_number(cell) for _, cells in rows for cell in cells)
