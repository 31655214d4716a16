"""The rows of the sheets of an .xlsx workbook."""

import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

from fastrlf.errors import FastrlfError, InputError, optional
from fastrlf.io import limits
from fastrlf.io.files import require_file
from fastrlf.io.tables.cells import Cell
from fastrlf.io.tables.rows import Row, without_empty_end

Sheet = Any  # openpyxl's, which has no types

_CELLS_A_ROW_COSTS = 50  # even an empty row takes about as long to read as this many cells


def read_workbook(path: Path) -> dict[str, list[Row]]:
    """The rows of each sheet that has any, by its title."""
    openpyxl = optional("openpyxl", "tables")
    require_file(path)
    try:
        # openpyxl gives either the values or the formulas, so the file is opened for each.
        with path.open("rb") as value_file, path.open("rb") as formula_file:
            _check_unpacked_size(value_file)
            with_values = openpyxl.load_workbook(value_file, read_only=True, data_only=True)
            with_formulas = openpyxl.load_workbook(formula_file, read_only=True)
            budget = _CellBudget()
            sheets = {
                sheet.title: list(_sheet_rows(sheet, formulas, budget))
                for sheet, formulas in zip(
                    with_values.worksheets, with_formulas.worksheets, strict=True
                )
            }
    except (FastrlfError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises all kinds for a damaged file
        raise InputError(f"this is no readable workbook ({error}); save it as .xlsx") from None
    return {title: rows for title, rows in sheets.items() if rows}


def _check_unpacked_size(file: IO[bytes]) -> None:
    size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
    if size > limits.UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to {size >> 20:,} MiB; the limit is {limits.UNPACKED_BYTES >> 20} MiB"
        )


class _CellBudget:
    """Counts the cells of all sheets against the limit."""

    def __init__(self) -> None:
        self._left = limits.TABLE_CELLS

    def charge_row(self, width: int) -> None:
        self._left -= width + _CELLS_A_ROW_COSTS
        if self._left < 0:
            raise InputError(
                f"the workbook has more than the limit of {limits.TABLE_CELLS:,} cells"
            )


def _sheet_rows(sheet: Sheet, formulas: Sheet, budget: _CellBudget) -> Iterator[Row]:
    """The rows with content. The formulas are read only as far as there are empty cells."""
    sheet.reset_dimensions()  # what a file claims of its size is often wrong
    formulas.reset_dimensions()
    formula_rows = formulas.iter_rows(values_only=True)
    formula_rows_read = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        budget.charge_row(len(values))
        if None in values:
            formula_row = next(islice(formula_rows, number - formula_rows_read - 1, None))
            formula_rows_read = number
            _require_calculated(values, formula_row, f"sheet {sheet.title!r}, row {number}")
        cells = without_empty_end([_as_cell(value) for value in values])
        if cells:
            yield number, cells


def _require_calculated(values: Sequence[object], formulas: Sequence[object], place: str) -> None:
    """A formula that was never calculated looks like an empty cell, which would count as 0."""
    for value, formula in zip(values, formulas, strict=False):
        may_give_nothing = formula is None or '""' in str(formula)
        if value is None and not may_give_nothing:
            raise InputError(
                f"{place}: the formula {formula} has no stored value; open the workbook in a "
                "spreadsheet program and save it"
            )


def _as_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
