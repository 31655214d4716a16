"""What both kinds of network have in common: checked, read-only columns, and editing by id."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import ClassVar, NoReturn, Self, cast

import numpy as np

from fastrlf import checks
from fastrlf.checks import Lookup
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.labels import labelled_rows
from fastrlf.network.columns import private_copy, with_rows
from fastrlf.network.control_targets import controls_after_removal, require_targets
from fastrlf.network.controls import Control, Id, checked_controls
from fastrlf.network.elements import Element
from fastrlf.network.schema import ANYTHING, Kind, Rule, Schema

Ids = Id | Iterable[Id]


class BaseNetwork:
    """An immutable set of tables, whose columns are its attributes."""

    _schema: ClassVar[Schema]
    _is_balanced: ClassVar[bool]
    _voltage_table: ClassVar[str]  # what has a voltage in results
    _load_table: ClassVar[str]  # what has an entry in `p_load_mw`

    name: str
    controls: tuple[Control, ...]
    bus_ids: Array
    base_kv: Floats
    vm_min_pu: Floats
    vm_max_pu: Floats
    p_load_mw: Floats
    q_load_mvar: Floats
    branch_ids: Array
    tap: Floats
    in_service: Array
    max_loading_percent: Floats
    source_vm_pu: Floats
    source_va_degree: Floats
    gen_p_mw: Floats
    gen_q_mvar: Floats
    gen_vm_pu: Floats
    gen_q_min_mvar: Floats
    gen_q_max_mvar: Floats
    _store: dict[object, object]  # what solvers derive from this very network
    _lookups: dict[str, Lookup]  # shared by all networks that have the same ids

    def add(self, *additions: Element | Control | Iterable[Element | Control]) -> Self:
        """A network with more elements and controls, from `fastrlf.network`.

        Give them one by one or in lists. They follow the present rows of their tables. A line,
        switch or transformer may lead to a new bus, which takes its neighbour's voltage limits.

        Raises:
            InputError: A bus or node is unknown, or a name is already in use.
        """
        elements, controls = _sorted_out(additions)
        larger = self._with_elements(elements) if elements else self
        larger = larger.replace(controls=(*self.controls, *controls))
        require_targets(controls, larger._rows_of)
        return larger

    def remove(
        self, *, loads: Ids = (), generators: Ids = (), branches: Ids = (), controls: Ids = ()
    ) -> Self:
        """A network without the elements and controls that have these ids.

        A control goes with the element that it acts on. Buses stay, also if nothing reaches them.
        Capacitors and reactors count as branches.

        Raises:
            InputError: An id is unknown, or a control that stays measures at a branch that goes.
        """
        smaller, removed_rows = self._without(
            {
                "load": _as_list(loads),
                "generator": _as_list(generators),
                "branch": _as_list(branches),
            }
        )
        remaining = controls_after_removal(
            self.controls, _as_list(controls), removed_rows, self._rows_of, self._is_balanced
        )
        return smaller.replace(controls=remaining)

    def replace(self, **changes: object) -> Self:
        raise NotImplementedError

    def _with_elements(self, elements: list[Element]) -> Self:
        raise NotImplementedError

    def _without(self, ids: Mapping[str, list[Id]]) -> tuple[Self, dict[str, Integers]]:
        """The network without these elements, and the rows that each table has lost."""
        raise NotImplementedError

    def _ids(self, table: str) -> Array:
        """The ids by which users refer to the rows of a table."""
        raise NotImplementedError

    def _label(self, table: str, row: int) -> str:
        """An element's name in messages."""
        raise NotImplementedError

    def _start(self, name: object, controls: Iterable[Control]) -> None:
        """Give a new network all that is not a column."""
        vars(self).update(
            _store={},
            _lookups={},
            name=str(name),
            controls=checked_controls(controls) if controls else (),
        )

    def _row_count(self, table: str) -> int:
        if table in self._schema.leading:
            return len(getattr(self, self._schema.leading[table]))
        parts = self._schema.parts[table]
        return int((getattr(self, parts.size_column) ** parts.power).sum())

    def _set_columns(self, columns: Mapping[str, object]) -> None:
        """Check some columns against the schema, and keep read-only copies of them."""
        groups: dict[tuple[Rule, Kind], dict[str, Array]] = {}
        for name, given in columns.items():
            column = self._schema.columns[name]
            values = private_copy(name, column, given)
            values = with_rows(name, column, values, self._row_count(column.table))
            groups.setdefault((column.rule, column.kind), {})[name] = values
        for (rule, kind), group in groups.items():
            if rule is not ANYTHING:
                self._require_rule(rule, group)
            for name, values in group.items():
                is_cast = kind in (Kind.FLAG, Kind.WHOLE)
                vars(self)[name] = checks.frozen(values.astype(kind.value) if is_cast else values)

    def _require_rule(self, rule: Rule, columns: Mapping[str, Array]) -> None:
        # One test of all columns comes first, as on a small network tests cost more than values.
        is_good = rule.holds(np.concatenate(list(columns.values()), axis=None))
        if np.count_nonzero(is_good) == len(is_good):
            return
        for name, values in columns.items():
            is_good_row = np.asarray(rule.holds(values).all(axis=tuple(range(1, values.ndim))))
            label = partial(self._label, self._schema.columns[name].table)
            checks.require(is_good_row, name, values, label, rule.wording)

    def _lookup(self, column: str, ids: Array) -> Lookup:
        if column not in self._lookups:
            self._lookups[column] = Lookup(ids, may_repeat=True)
        return self._lookups[column]

    def _find_rows(self, table: str, labels: Array) -> Integers:
        """The row that has each label, or else `Lookup.UNKNOWN` or `Lookup.AMBIGUOUS`."""
        return self._lookup(table, self._ids(table)).find(labels)

    def _rows_of(self, name: str, table: str, labels: Iterable[object]) -> Integers:
        """The row that has each label. Errors say that `name` holds the labels."""
        wanted = checks.identifiers(f"the labels of {name}", list(labels))
        rows = self._find_rows(table, wanted)
        if not len(rows):
            return rows
        if rows.min() < 0:
            first = int(np.argmax(rows < 0))
            label = wanted[first].item()
            if rows[first] == Lookup.AMBIGUOUS:
                raise InputError(
                    f"{name} names {table} {label}, but several have that id; give each its own"
                )
            raise InputError(
                f"{name} names the unknown {table} {label}; correct the id {label!r}, or leave it "
                "out. Only a plain array goes by the network's order"
            )
        if len(rows) > 1 and (uses := np.bincount(rows)).max() > 1:
            raise InputError(f"{name} names {table} {self._ids(table)[uses.argmax()]} twice")
        return rows

    def _patched(self, name: str, change: object) -> object:
        """The whole column after a change. One with labels sets only the rows that it names."""
        labelled = labelled_rows(change)
        if labelled is None:
            return change
        column = self._schema.columns[name]
        if self._lacks_labels(column.table, change):
            return labelled.values
        rows = self._changed_rows(name, change, labelled.labels)
        values = private_copy(name, column, labelled.values)
        values = with_rows(name, column, values, len(rows))
        present = getattr(self, name)
        is_text = "U" in (values.dtype.kind, present.dtype.kind)
        patched = present.astype(object if is_text else values.dtype)
        patched[rows] = values
        return patched

    def _changed_rows(self, name: str, change: object, labels: list[object]) -> Integers:
        return self._rows_of(name, self._schema.columns[name].table, labels)

    def _lacks_labels(self, table: str, values: object) -> bool:
        """Whether the labels of a Series say no more than its order."""
        return False

    def _with_values(self, changes: Mapping[str, object]) -> Self:
        """A network with other values in columns that are not structure. It shares the rest."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _store={})
        columns = dict(changes)
        if "name" in columns:
            vars(other)["name"] = str(columns.pop("name"))
        if "controls" in columns:
            vars(other)["controls"] = checked_controls(
                cast(Iterable[Control], columns.pop("controls"))
            )
        other._set_columns(columns)
        return other

    def _columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._schema.columns}

    def __setattr__(self, key: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable; use net.replace({key}=...)")

    def __delattr__(self, key: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable")


def _as_list(ids: Ids) -> list[Id]:
    return list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]


def _sorted_out(additions: Iterable[object]) -> tuple[list[Element], list[Control]]:
    """The elements and the controls among some items, which may stand in lists."""
    elements: list[Element] = []
    controls: list[Control] = []
    for addition in additions:
        is_list = isinstance(addition, Iterable) and not isinstance(addition, str)
        for item in addition if is_list else [addition]:  # type: ignore[attr-defined]
            if isinstance(item, Element):
                elements.append(item)
            elif isinstance(item, Control):
                controls.append(item)
            else:
                raise InputError(
                    f"{item!r:.60} is no element and no control; take them from fastrlf.network"
                )
    return elements, controls
