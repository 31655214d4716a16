"""What the user says about the tables."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from fastrlf.errors import InputError

Names = str | Sequence[str]  # with commas between them, or as a list
ColumnNames = Names | Mapping[str, Names]  # of the only table, or of each table by its name

TEXT = (".csv", ".tsv", ".txt", ".dat")  # the extensions of files that hold tables
WORKBOOKS = (".xlsx", ".xlsm")
SKIP = "skip"  # in place of a column's name, or of all of a table's


class TableOptions(NamedTuple):
    """The options of `read` that apply to tables. None is an option left out."""

    base_kv: float | None = None
    base_mva: float | None = None
    columns: ColumnNames | None = None
    ignore: Names | None = None
    source: str | int | None = None
    frequency_hz: float | None = None
    decimal: str | None = None
    encoding: str | None = None


class Layout(NamedTuple):
    """What the options say about one table."""

    columns: Sequence[str]  # they take the place of its header; empty if it is to be read
    ignore: Collection[str]
    decimal: str | None
    table_name: str  # its key in `columns=`; empty if it is the only table


def name_list(option: str, names: object) -> list[str]:
    """The `Names` that an option gives, as a list."""
    listed = names.split(",") if isinstance(names, str) else names or []
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{option} must be names with commas between them, or a list of names")
    return [name.strip() for name in listed]
