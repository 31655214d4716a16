"""What errors advise about columns. People paste it as it stands, so it never skips a column.

An order of columns is offered only where nothing in the table speaks against it.
"""

import re
from collections.abc import Sequence

from fastrlf.io.tables import headers
from fastrlf.io.tables.cells import Cell, count_numbers, flag_of, says_open
from fastrlf.io.tables.headers import Meaning, recognise, recognise_all, squash
from fastrlf.io.tables.options import Layout
from fastrlf.io.tables.rows import Row
from fastrlf.io.tables.vocabulary import QUANTITIES, TableKind, bus_quantities

# The commonest order in a table of each kind and width.
_USUAL_ORDERS = {
    (TableKind.LINE, 4): "from,to,r_ohm,x_ohm",
    (TableKind.LINE, 5): "line,from,to,r_ohm,x_ohm",
    (TableKind.LINE, 6): "from,to,r_ohm,x_ohm,p_kw,q_kvar",
    (TableKind.LINE, 7): "line,from,to,r_ohm,x_ohm,p_kw,q_kvar",
    (TableKind.BUS, 3): "bus,p_kw,q_kvar",
    (TableKind.LOAD, 3): "bus,p_kw,q_kvar",
    (TableKind.GENERATOR, 2): "bus,p_kw",
    (TableKind.GENERATOR, 3): "bus,p_kw,q_kvar",
    (TableKind.SOURCE, 1): "bus",
    (TableKind.SOURCE, 2): "bus,vm_pu",
    (TableKind.SOURCE, 3): "bus,vm_pu,va_degree",
}
_STATUS = "status (1 in service, 0 out)"
_USUAL_HEADERS = {
    TableKind.LINE: f"from, to, r_ohm, x_ohm, b_us, p_kw, q_kvar and {_STATUS}",
    TableKind.BUS: "bus, base_kv, type, p_kw, q_kvar and b_shunt_kvar",
    TableKind.LOAD: f"bus, p_kw, q_kvar, pf and {_STATUS}",
    TableKind.GENERATOR: f"bus, p_kw, q_kvar, vm_pu and {_STATUS}",
    TableKind.SOURCE: "bus, vm_pu and va_degree",
}
# Whole squashed headers of columns that can be neither a state, nor a load, nor an impedance.
_SAFE_TO_IGNORE = re.compile(
    r"(?:age|built|installed|(?:install|installation|commissioning)?(?:date|year)|cost|price"
    r"|elevation|altitude|height|depth|postcode|zipcode|diameter|crosssection)"
    r"(?:in|years?|eur|usd|gbp|per|k?m|mm2?)*"
)
_UNITS_SHOWN = 3


def columns_option(layout: Layout, columns: str) -> str:
    """How to give these columns for a table, in Python and on the command line."""
    if not layout.table_name:
        return f'columns="{columns}" (--columns {columns})'
    argument = f"{layout.table_name}={columns}"
    if " " in argument:
        argument = f'"{argument}"'
    return f'columns={{"{layout.table_name}": "{columns}"}} (--columns {argument})'


def on_column_order(
    kind: TableKind, header: Sequence[Cell], head: Sequence[Row], layout: Layout
) -> str:
    """How to name all columns. `header` is what the table has, and `head` are its first rows."""
    data = [cells for _, cells in head if 2 * count_numbers(cells) >= len(cells)]
    width = max(map(len, [header, *data]))
    order = _USUAL_ORDERS.get((kind, width))
    if order and _fits_header(order, header, kind) and not _may_have_states(kind, data):
        return (
            "give the order and the units of the columns. If they are the usual ones, that is "
            + columns_option(layout, order)
        )
    table = f" after {layout.table_name}=" if layout.table_name else ""
    return (
        f"name all the columns in their order with columns= or --columns{table}, by names such "
        f"as {_USUAL_HEADERS[kind]}"
    )


def _fits_header(order: str, header: Sequence[Cell], kind: TableKind) -> bool:
    """Whether the header agrees with the order. An unknown title may only head names."""
    if [squash(cell) for cell in header[:3]] == ["a", "b", "c"]:
        return True  # mere letters, and not a susceptance and a capacitance
    usual_meanings = recognise_all(order.split(","), kind)
    for meaning, usual in zip(recognise_all(header, kind), usual_meanings, strict=False):
        assert usual is not None
        if meaning is None:
            if usual.is_measured:
                return False
        elif meaning.quantity != usual.quantity or meaning.unit not in (None, usual.unit):
            return False
    return True


def _may_have_states(kind: TableKind, data: Sequence[Sequence[Cell]]) -> bool:
    """Whether a column after the buses has nothing but flags, which no usual order has."""
    if kind is TableKind.SOURCE:
        return False  # its voltages are often all 1
    for position in range(len(bus_quantities(kind)), max(map(len, data), default=0)):
        column = [cells[position] for cells in data if position < len(cells)]
        flags = {flag_of(cell) for cell in column}
        if any(map(says_open, column)) or (True in flags and None not in flags):
            return True
    return False


def on_missing_unit(
    kind: TableKind, quantity: str, header: Sequence[Cell], head: Sequence[Row], layout: Layout
) -> str:
    """How to state the unit of a quantity, and of all others that lack theirs."""
    units = ", ".join(list(QUANTITIES[kind][quantity].units)[:_UNITS_SHOWN])
    in_header = f"add one to its header ({units}, ...)"
    if not set(bus_quantities(kind)) <= headers.quantities_in(header, kind):
        return f"{in_header}, or {on_column_order(kind, header, head, layout)}"
    titles_and_meanings = zip(header, recognise_all(header, kind), strict=True)
    names = [_with_unit(title, meaning, kind) for title, meaning in titles_and_meanings]
    return (
        f"{in_header}, or name the columns with their units. If those are the usual ones, that "
        f"is {columns_option(layout, ','.join(names))}"
    )


def _with_unit(title: Cell, meaning: Meaning | None, kind: TableKind) -> str:
    """A header as it can be typed, with the usual unit if it has none. An unknown one stays so."""
    if meaning is not None and meaning.unit is None:
        return f"{meaning.quantity}_{QUANTITIES[kind][meaning.quantity].usual_unit}".rstrip("_")
    key = squash(title)
    if meaning is not None and key == "ratea":
        return "rating_a"  # from "Rate (A)"; without its brackets the unit is in doubt
    if meaning is None and recognise(key, kind) is not None:
        return f"{key}_unknown"
    return key


def on_unknown_column(kind: TableKind, title: Cell) -> str:
    """What to do with a column of numbers or states whose header is not understood."""
    if _SAFE_TO_IGNORE.fullmatch(squash(title)):
        return "it has no bearing on a load flow, so leave it out with ignore= (--ignore)"
    return f"rename it after what it holds. A {kind} table has names such as {_USUAL_HEADERS[kind]}"
