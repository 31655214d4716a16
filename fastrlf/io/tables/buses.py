"""The buses that the tables name, their voltage levels, and the buses at the ends of each line."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from fastrlf.compiled.types import Floats, Integers
from fastrlf.errors import InputError, warn
from fastrlf.io import limits
from fastrlf.io.tables.cells import as_ids, name_key
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import TableKind, bus_quantities

NO_BUS = -1  # in place of the row of a bus that is unknown, or that a name cannot tell from another


class Buses:
    """The rows of the bus table, or else the buses in the order in which the lines name them.

    `start` and `end` have the row of the bus at either end of each line.
    """

    def __init__(self, tables: Mapping[TableKind, Table]) -> None:
        lines = tables[TableKind.LINE]
        self.table = tables.get(TableKind.BUS)
        names = _names_in_lines(lines) if self.table is None else self.table.bus_names("bus")
        if not names:
            raise InputError("there are no rows below the header")
        if len(names) > limits.BUSES:
            raise InputError(f"there are {len(names):,} buses; the limit is {limits.BUSES:,}")
        self.ids = as_ids(names)

        self._row_of_name = {name: row for row, name in enumerate(names)}
        self._row_of_key: dict[str, int] = {}
        for row, key in enumerate(map(name_key, names)):
            self._row_of_key[key] = NO_BUS if key in self._row_of_key else row
        self.labels = self._labels_in(tables.values())
        if any(self.labels):
            self._let_labels_name_buses()

        self.start = self.rows_in(lines, "from")
        self.end = self.rows_in(lines, "to")

    def __len__(self) -> int:
        return len(self.ids)

    def row_of(self, name: str) -> int:
        """The row of a bus, by its id as it is written, in any case, or by its label."""
        if name in self._row_of_name:
            return self._row_of_name[name]
        return self._row_of_key.get(name_key(name), NO_BUS)

    def rows_in(self, table: Table, quantity: str) -> Integers:
        """The row of each bus that a column names."""
        names = table.bus_names(quantity)
        rows = np.fromiter(map(self.row_of, names), np.int64, len(names))
        if NO_BUS in rows:
            unknown = names[int(rows.argmin())]
            complaint = f"names the unknown bus {unknown!r:.60}; correct it"
            table.require(rows != NO_BUS, quantity, complaint)
        return rows

    def _labels_in(self, tables: Iterable[Table]) -> list[str]:
        """For each bus, the first name that stands beside its number in any table."""
        labels = [""] * len(self)
        for table in tables:
            for quantity in bus_quantities(table.kind):
                if f"{quantity}_name" not in table:
                    continue
                rows = map(self.row_of, table.bus_names(quantity))
                for row, label in zip(rows, table.texts(f"{quantity}_name"), strict=True):
                    if row != NO_BUS and not labels[row]:
                        labels[row] = label
        return labels

    def _let_labels_name_buses(self) -> None:
        """A label that only one bus has can stand for it, unless it is another's id."""
        keys = [name_key(label) for label in self.labels]
        counts = Counter(keys)
        for row, key in enumerate(keys):
            if key and counts[key] == 1:
                self._row_of_key.setdefault(key, row)


def _names_in_lines(lines: Table) -> list[str]:
    """Each bus as it is first spelled."""
    pairs = zip(lines.bus_names("from"), lines.bus_names("to"), strict=True)
    first_spellings: dict[str, str] = {}
    for name in dict.fromkeys(name for pair in pairs for name in pair):
        first_spelling = first_spellings.setdefault(name_key(name), name)
        if first_spelling != name and not name[-1].isdigit():  # "7.0" for "7" needs no word
            warn(f"{name!r} and {first_spelling!r} are taken for the same bus")
    return list(first_spellings.values())


def voltage_levels_kv(buses: Buses, lines: Table, default_kv: float | None) -> Floats:
    """Each bus's level: from the bus table, else from its lines, else the default, else 0."""
    kv = np.zeros(len(buses))
    if buses.table is not None:
        kv = buses.table.values("kv", 0.0)
        buses.table.require(np.isfinite(kv), "kv", "must be a finite number")
    if "kv" in lines:
        line_kv = lines.values("kv", 0.0)
        for ends in (buses.start, buses.end):
            takes_line_kv = (kv[ends] == 0) & (line_kv != 0)
            kv[ends[takes_line_kv]] = line_kv[takes_line_kv]
            lines.require((kv[ends] == line_kv) | (line_kv == 0), "kv", "differs from its buses'")
    if default_kv is None:
        return kv
    if kv.all() and not np.isclose(kv, default_kv).any():
        raise InputError(f"base_kv is {default_kv}, but the tables say {kv[0]:g} kV; leave it out")
    return np.where(kv == 0, default_kv, kv)
