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
from fastrlf.io.tables.grid import Row, read_workbook, split_text
from fastrlf.io.tables.table import header_score, kind_of, width_score

TEXT = (".csv", ".tsv", ".txt", ".dat")
WORKBOOKS = (".xlsx", ".xlsm")
Columns = str | Sequence[str] | Mapping[str, str | Sequence[str]]

_NUMBERS_FIRST = re.compile(r"(?:\s++|[%#][^\n]*+)*+[-+.]?\d")


class Source(NamedTuple):
    """A table, not yet split into rows. It has its text or its rows."""

    place: str  # in messages; "" for a lone file
    name: str  # the stem of its file, or the name of its sheet or matrix
    text: str = ""
    rows: Sequence[Row] = ()

    def split(self, columns: Sequence[str]) -> tuple[str, Iterator[Row]]:
        if not self.text:
            return "", iter(self.rows)
        score = partial(width_score, columns) if columns else header_score
        return split_text(io.StringIO(self.text), score)


def name_list(option: str, given: object) -> list[str]:
    names = given.split(",") if isinstance(given, str) else given or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be names with commas between them, or a list of names")
    return [name.strip() for name in names]


def is_bare_table(text: str) -> bool:
    """Whether a .m file holds nothing but numbers, for MATLAB's `load`."""
    return bool(_NUMBERS_FIRST.match(text))


def bare_source(place: str, name: str, text: str) -> Source:
    return Source(
        place, name, re.sub(r"[%#].*|;(?=[ \t]*(?:[%#]|$))", "", text, flags=re.MULTILINE)
    )


def matrix_sources(matrices: Mapping[str, Floats], file: str = "") -> list[Source]:
    return [
        Source(f"{file} matrix {name}".strip(), name, rows=list(enumerate(matrix.tolist(), 1)))
        for name, matrix in matrices.items()
    ]


def _script_sources(file: Path, encoding: str | None) -> list[Source]:
    text = read_text(file, encoding)
    if is_bare_table(text):
        return [bare_source(file.name, file.stem, text)]
    case, matrices = case_in(text)
    if case is not None:
        raise InputError("this is a whole MATPOWER case; read the file, and not its folder")
    found = matrix_sources(matrices, file.name)
    return [found[0]._replace(place=file.name, name=file.stem)] if len(found) == 1 else found


def _folder_sources(folder: Path, columns: Columns | None, encoding: str | None) -> list[Source]:
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith((".", "~"))]
    has_text = any(file.suffix.lower() in TEXT for file in files)
    named = {str(key).casefold() for key in columns} if isinstance(columns, Mapping) else set()
    found = []
    for file in files:
        suffix, is_named = file.suffix.lower(), {file.stem.casefold(), file.name.casefold()} & named
        with naming(file.name):
            if suffix in TEXT:
                found.append(Source(file.name, file.stem, read_text(file, encoding)))
            elif suffix == ".m" and (is_named or (not has_text and kind_of(file.stem, []))):
                found += _script_sources(file, encoding)
            elif suffix in (*WORKBOOKS, ".xls"):
                warn(f"{file} is left out: a folder is read for its text tables only")
    return found


def sources_in(path: Path, columns: Columns | None, encoding: str | None) -> list[Source]:
    if path.is_dir():
        found = _folder_sources(path, columns, encoding)
    elif path.suffix.lower() in TEXT:
        found = [Source("", path.stem, read_text(path, encoding))]
    else:
        sheets = read_workbook(path).items()
        found = [Source(f"sheet {name!r}", name, rows=rows) for name, rows in sheets]
    names = {source.name for source in found}
    if {"bus", "ext_grid"} <= names and names & {"dtypes", "parameters", "line_std_types"}:
        raise UnsupportedError(
            "these are the tables of a pandapower net; open them with pandapower (from_excel), "
            "and save the net with pandapower.to_json"
        )
    return found


def columns_by_source(sources: Sequence[Source], columns: Columns | None) -> list[list[str]]:
    """What the caller named the columns of each table. A key is a table's name, or its kind."""
    names = listing((source.name for source in sources), len(sources))
    if not isinstance(columns, Mapping):
        if columns and len(sources) > 1:
            raise InputError(
                f"there are several tables ({names}); give the columns of each by its name, as "
                f"in --columns {sources[0].name}=..., or as a dict in Python"
            )
        return [name_list("columns", columns) for _ in sources]
    found: list[list[str]] = [[] for _ in sources]
    for key, given in columns.items():
        spelling, kind = str(key).casefold(), kind_of(str(key), [])
        matches = [
            k for k, s in enumerate(sources) if spelling in (s.name.casefold(), s.place.casefold())
        ]
        if not matches and kind is not None:
            matches = [k for k, source in enumerate(sources) if kind_of(source.name, []) == kind]
            matches = [0] if len(sources) == 1 and kind == "line" else matches
        if len(matches) != 1 or found[matches[0]]:
            raise InputError(
                f"columns names the table {key!r}; name each of these once at most: {names}"
            )
        found[matches[0]] = name_list("columns", given)
    return found
