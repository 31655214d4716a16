"""Find the tables in a text file, a folder, a workbook or a MATLAB script."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, UnsupportedError, listing, warn
from fastrlf.io.files import naming, read_text
from fastrlf.io.matpower import case_in
from fastrlf.io.tables.columns import fit_to_columns
from fastrlf.io.tables.delimited import split_text
from fastrlf.io.tables.headers import header_score
from fastrlf.io.tables.kinds import kind_by_name, names_equipment, names_no_equipment
from fastrlf.io.tables.options import TEXT, WORKBOOKS, ColumnNames, name_list
from fastrlf.io.tables.rows import Row
from fastrlf.io.tables.vocabulary import TableKind
from fastrlf.io.tables.workbooks import read_workbook

_SPREADSHEETS = (*WORKBOOKS, ".xls", ".ods")
_OTHER_DATA_FILES = (".m", ".mat", ".json", ".parquet")

_NUMBERS_FIRST = re.compile(r"(?:\s++|[%#][^\n]*+)*+[-+.]?\d")
_COMMENT_OR_ROW_END = re.compile(r"[%#].*|;(?=[ \t]*(?:[%#]|$))", re.MULTILINE)


class RawTable(NamedTuple):
    """A table before its header is found. It has either its text or its rows."""

    place: str  # in messages; empty for a lone file
    name: str  # the stem of its file, or the name of its sheet or matrix
    text: str = ""
    rows: Sequence[Row] = ()

    def split(self, columns: Sequence[str]) -> tuple[str, Iterator[Row]]:
        """Its separator, which is empty unless it is text, and its rows."""
        if not self.text:
            return "", iter(self.rows)
        score = partial(fit_to_columns, columns) if columns else header_score
        return split_text(io.StringIO(self.text), score)


def tables_in(path: Path, columns: ColumnNames | None, encoding: str | None) -> list[RawTable]:
    """The tables of a folder, a text file or a workbook."""
    if path.is_dir():
        tables = _tables_in_folder(path, columns, encoding)
    elif path.suffix.lower() in TEXT:
        tables = [RawTable("", path.stem, text=read_text(path, encoding))]
    else:
        sheets = read_workbook(path)
        tables = [RawTable(f"sheet {title!r}", title, rows=rows) for title, rows in sheets.items()]

    names = {table.name for table in tables}
    if {"bus", "ext_grid"} <= names and names & {"dtypes", "parameters", "line_std_types"}:
        raise UnsupportedError(
            "these are the tables of a pandapower net; open them with pandapower (from_excel), "
            "and save the net with pandapower.to_json"
        )
    return tables


def _tables_in_folder(
    folder: Path, columns: ColumnNames | None, encoding: str | None
) -> list[RawTable]:
    """A table for each text file. A .m file counts if `columns` names it, or there are none."""
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith((".", "~"))]
    has_text = any(file.suffix.lower() in TEXT for file in files)
    column_keys = {str(key).casefold() for key in columns} if isinstance(columns, Mapping) else ()

    def is_wanted_script(file: Path) -> bool:
        is_named = file.stem.casefold() in column_keys or file.name.casefold() in column_keys
        return is_named or (not has_text and kind_by_name(file.stem) is not None)

    tables = []
    unread_files = []
    for file in files:
        with naming(file.name):
            if file.suffix.lower() in TEXT:
                tables.append(RawTable(file.name, file.stem, text=read_text(file, encoding)))
            elif file.suffix.lower() == ".m" and is_wanted_script(file):
                tables += _tables_in_script(file, encoding)
            else:
                unread_files.append(file)
    for file in unread_files:
        _report_unread(file, tables)
    return tables


def _report_unread(file: Path, tables: Sequence[RawTable]) -> None:
    """Tell of a file that is no text table. A workbook of equipment that we lack is an error."""
    kind = kind_by_name(file.stem)
    has_text_twin = kind is not None and any(kind_by_name(table.name) is kind for table in tables)
    may_be_needed = (
        names_equipment(file.stem) and not names_no_equipment(file.stem) and not has_text_twin
    )
    is_spreadsheet = file.suffix.lower() in _SPREADSHEETS
    if is_spreadsheet and may_be_needed and kind is not None:
        raise InputError(
            f"{file.name} may hold the {kind} table, but a folder is read for its text tables "
            "only; save it as CSV, or put all tables into one workbook and read that"
        )
    if is_spreadsheet or (may_be_needed and file.suffix.lower() in _OTHER_DATA_FILES):
        warn(f"{file} is left out: a folder is read for its text tables only")


def _tables_in_script(file: Path, encoding: str | None) -> list[RawTable]:
    """The tables of a .m file in a folder. If it has just one, that goes by the file's name."""
    text = read_text(file, encoding)
    if is_bare_table(text):
        return [bare_table(file.name, file.stem, text)]
    case, matrices = case_in(text)
    if case is not None:
        raise InputError("this is a whole MATPOWER case; read the file, and not its folder")
    tables = matrix_tables(matrices, file.name)
    if len(tables) == 1:
        return [tables[0]._replace(place=file.name, name=file.stem)]
    return tables


def is_bare_table(text: str) -> bool:
    """Whether a .m file holds nothing but numbers, for MATLAB's `load`."""
    return bool(_NUMBERS_FIRST.match(text))


def bare_table(place: str, name: str, text: str) -> RawTable:
    """The table of a .m file that holds nothing but numbers."""
    return RawTable(place, name, text=_COMMENT_OR_ROW_END.sub("", text))


def matrix_tables(matrices: Mapping[str, Floats], file_name: str = "") -> list[RawTable]:
    """A table for each matrix of a script."""
    return [
        RawTable(f"{file_name} matrix {name}".strip(), name, rows=[*enumerate(matrix.tolist(), 1)])
        for name, matrix in matrices.items()
    ]


def columns_by_table(tables: Sequence[RawTable], columns: ColumnNames | None) -> list[list[str]]:
    """What the user named the columns of each table. The list is empty where the header holds."""
    table_names = listing((table.name for table in tables), len(tables))
    if not isinstance(columns, Mapping):
        if columns and len(tables) > 1:
            raise InputError(
                f"there are several tables ({table_names}); give the columns of each by its name, "
                f"as in --columns {tables[0].name}=..., or as a dict in Python"
            )
        return [name_list("columns", columns) for _ in tables]

    names_by_table: list[list[str]] = [[] for _ in tables]
    for key, names in columns.items():
        matches = _tables_called(str(key), tables)
        if len(matches) != 1 or names_by_table[matches[0]]:
            raise InputError(
                f"columns names the table {key!r}; name each of these once at most: {table_names}"
            )
        names_by_table[matches[0]] = name_list("columns", names)
    return names_by_table


def _tables_called(key: str, tables: Sequence[RawTable]) -> list[int]:
    """The positions of the tables that have this name, or else of those of the kind it names."""
    by_name = [
        position
        for position, table in enumerate(tables)
        if key.casefold() in (table.name.casefold(), table.place.casefold())
    ]
    kind = kind_by_name(key)
    if by_name or kind is None:
        return by_name
    if len(tables) == 1 and kind is TableKind.LINE:
        return [0]  # a lone table lists the lines, whatever its name
    return [position for position, table in enumerate(tables) if kind_by_name(table.name) is kind]
