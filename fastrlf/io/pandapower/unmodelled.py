"""Refuse or report what a net holds and a load flow of fastrlf would miss."""

from fastrlf.errors import UnsupportedError, listing, warn
from fastrlf.io.pandapower import fields
from fastrlf.io.pandapower.tables import Table, Tables, major_and_minor

_TABLES_TO_CHECK = [
    name
    for name, columns in fields.COLUMNS.items()
    if fields.REPORTED_COLUMNS[name] or columns.keys() & fields.SUCCESSORS.keys()
]


def report_unmodelled(tables: Tables) -> None:
    """Refuse equipment that is not modelled, and warn of columns that are set to no effect."""
    _refuse_equipment(tables)
    for name in _TABLES_TO_CHECK:
        _warn_of_reported_columns(tables, name)
        _warn_of_superseded_columns(tables[name])
    if major_and_minor(tables.net.get("format_version")) > fields.NEWEST_FORMAT:
        _warn_of_unknown_columns(tables)


def _refuse_equipment(tables: Tables) -> None:
    """A table that the format does not have counts as equipment if it has `in_service`."""
    for name, frame in tables.net.items():
        is_known = name in fields.ENTRIES or name.startswith(fields.PRIVATE_PREFIXES)
        if (is_known and name not in fields.EQUIPMENT) or not hasattr(frame, "columns"):
            continue
        table = tables[name]
        if not table.size:
            continue
        in_service = table.flag("in_service", default=is_known)
        if in_service.any():
            raise UnsupportedError(
                f"{table.label(in_service.argmax())} is not modelled by fastrlf; solve this net "
                "with pandapower"
            )


def _warn_of_reported_columns(tables: Tables, name: str) -> None:
    for column in sorted(fields.REPORTED_COLUMNS[name] & tables[name].all_columns):
        table = tables.with_all_columns(name)
        is_set = table.flag(column) & table.state("in_service")
        if is_set.any():
            warn(
                f"the {column} of {table.listing(is_set)} has no effect, as fastrlf does not "
                f"model {fields.COLUMNS[name][column].reason}"
            )


def _warn_of_superseded_columns(table: Table) -> None:
    """Warn where an older column is set, and the one that took its place is not."""
    for column, successor in fields.SUCCESSORS.items():
        if column not in table or successor not in table:
            continue
        if successor.endswith("changer_type"):
            is_restated = table.text(successor) != ""
        else:
            is_restated = table.flag(successor)
        is_lost = table.flag(column) & ~is_restated & table.state("in_service")
        if is_lost.any():
            warn(
                f"the {column} of {table.listing(is_lost)} has no effect, as {successor} has "
                "taken its place; set that"
            )


def _warn_of_unknown_columns(tables: Tables) -> None:
    """In a newer format, a column that is not listed may be pandapower's and not the user's."""
    unknown = [
        f"{name}.{column}"
        for name, known in fields.COLUMNS.items()
        for column in sorted(map(str, tables[name].all_columns - known.keys()))
    ]
    if unknown:
        warn(
            "the net's format is newer than fastrlf knows, and these columns have no effect: "
            f"{listing(unknown, len(unknown))}"
        )
