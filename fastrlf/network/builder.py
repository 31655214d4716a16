"""The one builder of networks' columns. Readers, `add` and the constructor all fill it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.network.schema import DEVICE_PREFIXES, UNBALANCED, Column, Kind, Schema

PHASES = np.arange(3)
_LARGE = 64  # smaller arrays are collected as lists, which is quicker than joining many arrays


class _ColumnBuffer:
    """The values of one column so far. Rows that nobody fills get the default."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._row_size = math.prod(column.width)
        self._arrays: list[Array] = []  # flat
        self._latest: list[object] = []  # likewise; it follows the arrays
        self._row_count = 0

    def put(self, first_row: int, count: int, values: object) -> None:
        """Fill `count` rows from a list or an array of them all, or from one value for all."""
        self._fill_with_defaults(first_row)
        if isinstance(values, tuple):  # one row of a wide column
            self._latest += values * count
        elif not isinstance(values, list | np.ndarray):
            self._latest += [values] * (count * self._row_size)
        elif isinstance(values, list) and self._row_size == 1:
            self._latest += values
        elif (array := np.ravel(values)).size < _LARGE:
            self._latest += array.tolist()
        else:
            self._close_list()
            self._arrays.append(array)
        self._row_count += count

    def _fill_with_defaults(self, row_count: int) -> None:
        if (missing := row_count - self._row_count) > 0:
            self.put(self._row_count, missing, self._column.default)

    def _close_list(self) -> None:
        if self._latest:
            self._arrays.append(np.array(self._latest))
            self._latest = []

    def array(self, row_count: int) -> Array:
        self._fill_with_defaults(row_count)
        self._close_list()
        if not self._arrays:
            kind = self._column.kind
            return np.zeros((0, *self._column.width), int if kind is Kind.ID else kind.value)
        return np.concatenate(self._arrays).reshape(-1, *self._column.width)


class Builder:
    """Collects the rows of a network's tables, one or many at a time. The network checks them."""

    def __init__(self, schema: Schema, start: Mapping[str, Array] | None = None) -> None:
        """`start` has the columns of a network that the new rows are to follow."""
        self._schema = schema
        self._buffers = {name: _ColumnBuffer(column) for name, column in schema.columns.items()}
        self._row_counts = dict.fromkeys([*schema.leading, *schema.parts], 0)
        for name, values in (start or {}).items():
            self._buffers[name].put(0, len(values), values)
            self._row_counts[schema.columns[name].table] = len(values)

    def row_count(self, table: str) -> int:
        return self._row_counts[table]

    def add_rows(
        self, table: str, count: int, size: int | list[int] = 0, /, **columns: object
    ) -> int:
        """Append elements to a table, and return the row of the first.

        A list or an array has a value for each element, or for each of their parts. Anything else
        stands for all. `size` is the number of conductors or legs, of all elements or of each.
        """
        first_row = self._row_counts[table]
        counts = {table: count}
        for part_table, parts in self._schema.parts.items():
            if parts.owner == table:
                if isinstance(size, list):
                    counts[part_table] = sum(width**parts.power for width in size)
                else:
                    counts[part_table] = count * size**parts.power
                columns[parts.size_column] = size
        for name, values in columns.items():
            filled = self._schema.columns[name].table
            self._buffers[name].put(self._row_counts[filled], counts[filled], values)
        for filled, added in counts.items():
            self._row_counts[filled] += added
        return first_row

    def columns(self) -> dict[str, Array]:
        """Every column of the schema."""
        columns = {}
        for name, column in self._schema.columns.items():
            columns[name] = self._buffers[name].array(self._row_counts[column.table])
        return columns


class UnbalancedBuilder(Builder):
    """A builder that knows how conductors and legs are laid out.

    A node is given by its row, or as `EARTH`. Further keywords are columns, as for `add_rows`.
    """

    def __init__(self, start: Mapping[str, Array] | None = None) -> None:
        super().__init__(UNBALANCED, start)

    def add_three_phase_buses(
        self, ids: Sequence[str], base_kv: Floats, **node_columns: Floats
    ) -> Integers:
        """Add buses with the nodes 1 to 3, and return those as (buses, 3).

        The node columns have one value for each bus.
        """
        count = len(ids)
        first_bus = self.add_rows("bus", count, bus_ids=list(ids), base_kv=base_kv)
        first_node = self.add_rows(
            "node",
            3 * count,
            node_bus=(first_bus + np.arange(count)).repeat(3),
            node_number=np.tile(PHASES + 1, count),
            **{name: values.repeat(3) for name, values in node_columns.items()},
        )
        return first_node + np.arange(3 * count).reshape(count, 3)

    def add_branches(
        self, ids: Sequence[str], nodes: ArrayLike, y_siemens: Array, **columns: object
    ) -> None:
        """Add branches of one shape. `nodes` is (branches, terminals, conductors of a terminal).

        `y_siemens` has a matrix for each branch, over the conductors of all its terminals.
        """
        nodes = np.asarray(nodes)
        count, terminals, width = nodes.shape
        self.add_rows(
            "branch",
            count,
            terminals * width,
            branch_ids=list(ids),
            y_siemens=y_siemens,
            conductor_node=nodes,
            conductor_terminal=[end for end in range(terminals) for _ in range(width)] * count,
            **columns,
        )

    def add_sources(
        self,
        ids: Sequence[str],
        nodes: ArrayLike,
        emf_kv: Array,
        y_siemens: Array,
        **columns: object,
    ) -> None:
        """Add sources of one size. `nodes` and `emf_kv` are (sources, conductors)."""
        nodes = np.asarray(nodes)
        self.add_rows(
            "source",
            len(nodes),
            nodes.shape[1],
            source_ids=list(ids),
            source_node=nodes,
            source_emf_kv=emf_kv,
            source_y_siemens=y_siemens,
            **columns,
        )

    def add_devices(
        self,
        table: str,
        ids: Sequence[str],
        legs: ArrayLike,
        sizes: list[int] | None = None,
        /,
        **columns: object,
    ) -> None:
        """Add loads or generators. `legs` is (devices, legs of each, 2 nodes).

        If they differ in size, `legs` is (all their legs, 2) and `sizes` counts those of each.
        The columns that both tables have go without their prefix: `kv`, `model`, `zipv` and so on.
        """
        legs = np.asarray(legs)
        prefix = DEVICE_PREFIXES[table]
        unprefixed = {"ids": list(ids), "legs": legs, **columns}
        prefixed = {
            f"{prefix}_{name}" if f"{prefix}_{name}" in UNBALANCED.columns else name: values
            for name, values in unprefixed.items()
        }
        self.add_rows(table, len(ids), legs.shape[1] if sizes is None else sizes, **prefixed)


def without_rows(
    schema: Schema, columns: Mapping[str, Array], removed: Mapping[str, Integers]
) -> dict[str, Array]:
    """The columns without some rows of their tables, and without those elements' parts."""
    stays = {}
    for table, rows in removed.items():
        stays[table] = np.ones(len(columns[schema.leading[table]]), bool)
        stays[table][rows] = False
    for table, parts in schema.parts.items():
        if parts.owner in removed:
            stays[table] = stays[parts.owner].repeat(columns[parts.size_column] ** parts.power)
    remaining = {}
    for name, values in columns.items():
        table = schema.columns[name].table
        remaining[name] = values[stays[table]] if table in stays else values
    return remaining
