"""Keep a table's rows of data, less its totals and comments, and check what is left out."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from operator import itemgetter

import numpy as np

from fastrlf.errors import InputError, warn
from fastrlf.io import limits
from fastrlf.io.tables import advice, headers
from fastrlf.io.tables.cells import (
    Cell,
    Numbers,
    flag_of,
    is_number,
    may_be_state_or_amount,
    name_key,
    says_open,
    text_of,
)
from fastrlf.io.tables.columns import Columns
from fastrlf.io.tables.options import SKIP
from fastrlf.io.tables.rows import Row, data_rows, is_total
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import BaseUnit, TableKind, bus_quantities

_ROUNDING_OF_TOTALS = 1e-3  # relative; a total is often typed with fewer digits
_STATE_QUANTITIES = ("status", "from_status", "to_status")
_STATE_WORDS = ("status", "state", "switch", "open", "closed", "service", "connected", "energi")


def clean_table(
    columns: Columns, rows: Iterator[Row], number_reader: Numbers, line_buses: Collection[str]
) -> Table:
    """The table of these rows. `line_buses` has the `name_key` of each bus that a line names."""
    table = Table(columns, number_reader)
    commented_rows = _fill(table, rows, line_buses)
    if commented_rows:
        _take_back_commented_data(table, commented_rows, line_buses)
    number_reader.learn(chain.from_iterable(map(table.cells, _amounts(table))))
    if _ends_in_total(table):
        table.rows.pop()

    _refuse_doubtful_hashes(table, line_buses)
    _warn_of_empty_power(table)
    for position in columns.unknown:
        _check_unknown_column(table, position)
    _check_for_hidden_states(table)
    return table


def _key(cell: Cell) -> str:
    return name_key(text_of(cell))


def _amounts(table: Table) -> list[str]:
    """The quantities whose cells surely are numbers, and may have a decimal mark."""
    return [
        quantity
        for quantity, unit in table.columns.units.items()
        if unit.base is not BaseUnit.PLAIN or quantity in ("tap", "pf")
    ]


def _fill(table: Table, rows: Iterator[Row], line_buses: Collection[str]) -> list[Row]:
    """Give the table its rows. Returns those that start as a comment does, but look like data."""
    width = len(table.columns.header)
    commented_rows = []

    def set_aside(row: Row) -> bool:
        """Keep a commented row out for now, as only all the others can tell whether it is data."""
        _, cells = row
        if width // 2 < len(cells) <= width and any(map(is_number, cells)):
            commented_rows.append(row)
        return False

    most_rows = min(2 * limits.BUSES, limits.TABLE_CELLS // width)
    bus_positions = [table.columns.positions[quantity] for quantity in bus_quantities(table.kind)]
    for row in data_rows(rows, table.columns.header, is_data=set_aside):
        if len(table.rows) == most_rows:
            raise InputError(f"there are more than {most_rows:,} rows, which is the limit")
        _, cells = row
        if not _is_labelled_total(cells, bus_positions, line_buses):
            table.rows.append(row)
    return commented_rows


def _is_labelled_total(
    cells: Sequence[Cell], bus_positions: Sequence[int], line_buses: Collection[str]
) -> bool:
    """Whether a row is labelled as a total. One that names its buses is not, even "Total"."""
    names = [cells[position] if position < len(cells) else "" for position in bus_positions]
    if "" in names or "-" in names:
        return any(map(is_total, cells))
    return len(names) == 1 and is_total(names[0]) and _key(names[0]) not in line_buses


def _take_back_commented_data(
    table: Table, commented_rows: Sequence[Row], line_buses: Collection[str]
) -> None:
    """A row that starts as a comment does is data if its first cell is a bus of another row."""
    bus_positions = [table.columns.positions[quantity] for quantity in bus_quantities(table.kind)]
    later_positions = [position for position in bus_positions if position > 0]
    buses = {
        *line_buses,
        *_keys_at(table.rows, bus_positions),
        *_keys_at(commented_rows, later_positions),
    }
    for number, cells in commented_rows:
        first = text_of(cells[0])
        is_struck_out_bus = bus_positions[0] == 0 and name_key(first.lstrip("#%/ ")) in buses
        if name_key(first) in buses:
            table.rows.append((number, cells))
        elif any(bus.startswith(first[0]) for bus in buses):
            raise InputError(
                f"row {number}: {first!r:.40} may be a comment or a name; start a name with an "
                "apostrophe, and keep a comment within one cell"
            )
        elif not is_struck_out_bus:
            warn(f"row {number}, {first!r:.40}, of the {table.kind} table is taken for a comment")
    table.rows.sort(key=itemgetter(0))


def _keys_at(rows: Sequence[Row], positions: Sequence[int]) -> set[str]:
    return {
        _key(cells[position])
        for _, cells in rows
        for position in positions
        if position < len(cells)
    }


def _ends_in_total(table: Table) -> bool:
    """Whether the last row is a total that has no label, or that added up the bus numbers too."""
    if len(table) < 2:
        return False
    _, last_cells = table.rows[-1]
    buses = bus_quantities(table.kind)
    if all(table.cell_in(last_cells, quantity) == "" for quantity in buses):
        return _last_row_is_sum(table, _amounts(table), _ROUNDING_OF_TOTALS)
    has_label = len(table) > 2 and any(map(is_total, last_cells))
    return has_label and _last_row_is_sum(table, buses, tolerance=0.0)


def _last_row_is_sum(table: Table, quantities: Sequence[str], tolerance: float) -> bool:
    """Whether the last row has numbers for some of these quantities, and each sums its column."""
    _, last_cells = table.rows[-1]
    summed = [quantity for quantity in quantities if is_number(table.cell_in(last_cells, quantity))]
    cells = chain.from_iterable(map(table.cells, summed))
    if not summed or not all(cell == "" or is_number(cell) for cell in cells):
        return False
    columns = [table.values(quantity, 0.0) for quantity in summed]
    return all(np.isclose(values[:-1].sum(), values[-1], rtol=tolerance) for values in columns)


def _refuse_doubtful_hashes(table: Table, line_buses: Collection[str]) -> None:
    """Where only some rows start as in "#3", one that names no known bus may be struck out."""
    marked = [(number, cells[0]) for number, cells in table.rows if str(cells[0]).startswith("#")]
    if not marked or len(marked) == len(table):
        return
    far_ends = table.cells("to") if table.kind is TableKind.LINE else []
    buses = {*line_buses, *map(_key, far_ends)}
    for number, first in marked:
        if _key(first) not in buses:
            raise InputError(
                f"row {number}: this may be a comment or a name; start a comment with '# ' "
                'and a name with "\'#"'
            )


def _warn_of_empty_power(table: Table) -> None:
    stated = [quantity for quantity in ("p", "q") if quantity in table]
    empty = [quantity for quantity in stated if all(cell == "" for cell in table.cells(quantity))]
    if len(empty) == 1 and len(table):
        warn(f"the column for {empty[0].upper()} of the {table.kind} table is empty; taking 0")


def _check_unknown_column(table: Table, position: int) -> None:
    """Refuse an unknown column that may hold amounts or states. Mere names get a warning."""
    cells = [cell for cell in table.cells_at(position) if cell != ""]
    if not cells or (position == 0 and _counts_rows(cells, len(table))):
        return
    title = table.columns.header[position] or f"number {position + 1}"
    has_title_of_state = any(word in headers.squash(title) for word in _STATE_WORDS)
    if has_title_of_state or any(map(may_be_state_or_amount, cells)):
        mend = advice.on_unknown_column(table.kind, title)
        raise InputError(f"the column {title!r:.60} is not understood; {mend}")
    warn(f"the text column {title!r:.60} of the {table.kind} table is unknown and left out")


def _counts_rows(cells: Sequence[Cell], row_count: int) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    texts = [text_of(cell) for cell in cells]
    return any(texts == list(map(str, range(start, start + row_count))) for start in (0, 1))


def _check_for_hidden_states(table: Table) -> None:
    """Look for open lines in columns that are taken for numbers of rows or for remarks."""
    if table.kind is not TableKind.LINE:
        return
    for position, title in enumerate(table.columns.header):
        if headers.squash(title) == "no" and _are_flags(table.cells_at(position)):
            mend = advice.on_unknown_column(table.kind, title)
            raise InputError(f"the column {title!r} may say which lines are normally open; {mend}")

    if any(quantity in table for quantity in _STATE_QUANTITIES):
        return
    for position in table.columns.descriptive:
        title = table.columns.header[position]
        cells = table.cells_at(position)
        open_remarks = set(filter(says_open, set(cells)))
        if open_remarks and title != SKIP:
            row = next(row for row, cell in enumerate(cells) if cell in open_remarks)
            warn(
                f"row {table.row_number(row)} of the line table says {cells[row]!r:.40} under "
                f"{title!r}, but every line is taken as closed; add a column status with 0 for "
                "the open ones"
            )


def _are_flags(cells: Sequence[Cell]) -> bool:
    """Whether cells are states and no count. The count 0, 1 is not told from them."""
    return len(cells) > 2 and all(cell == "" or flag_of(cell) is not None for cell in cells)
