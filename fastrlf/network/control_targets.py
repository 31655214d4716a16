"""Keep controls pointing at their elements while a network is edited."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from fastrlf.compiled.types import Integers
from fastrlf.errors import InputError
from fastrlf.network.control_base import BuiltInControl, Control, Target
from fastrlf.network.elements import Id

RowFinder = Callable[[str, str, Iterable[object]], Integers]  # takes a name, a table and labels


def _targets(control: Control) -> list[Target]:
    return control._targets() if isinstance(control, BuiltInControl) else []


def require_targets(controls: Sequence[Control], rows_of: RowFinder) -> None:
    """Raise an error if a control names an element that the network lacks."""
    ids_by_table = defaultdict[str, set[Id]](set)
    for control in controls:
        for target in _targets(control):
            ids_by_table[target.table].update(target.ids)
    try:
        for table, ids in ids_by_table.items():
            rows_of("a control", table, ids)
    except InputError:  # only now is it worth asking each one, to name it
        for control in controls:
            for target in _targets(control):
                rows_of(f"the control {control.name}", target.table, target.ids)


def controls_after_removal(
    controls: Sequence[Control],
    removed_names: Sequence[Id],
    removed_rows: Mapping[str, Integers],
    rows_of: RowFinder,
    is_balanced: bool,
) -> list[Control]:
    """The controls that stay when some of them go, and some rows of the network's tables."""
    known_names = {control.name for control in controls}
    for name in removed_names:
        if name not in known_names:
            raise InputError(f"controls names the unknown control {name}; correct the name")
    staying = [control for control in controls if control.name not in set(removed_names)]
    adjusted = [_adjusted(control, removed_rows, rows_of, is_balanced) for control in staying]
    return [control for control in adjusted if control is not None]


def _adjusted(
    control: Control, removed_rows: Mapping[str, Integers], rows_of: RowFinder, is_balanced: bool
) -> Control | None:
    """The control as it must be after the removal, or None if all that it acts on goes."""
    for target in _targets(control):
        removed = removed_rows.get(target.table, np.zeros(0, np.int64))
        if not len(removed):
            continue
        rows = rows_of(f"the control {control.name}", target.table, target.ids)
        is_removed = np.isin(rows, removed)
        if target.is_acted_on and is_removed.all():
            return None
        if is_removed.any():
            raise InputError(
                f"the control {control.name} needs {target.table} "
                f"{target.ids[int(is_removed.argmax())]}; remove that control too"
            )
        goes_by_position = target.table == "generator" and str(target.ids[0]) == str(rows[0])
        if goes_by_position and is_balanced:
            position = int(rows[0] - np.count_nonzero(removed < rows[0]))
            control = dataclasses.replace(control, **{target.setting: position})  # type: ignore[type-var]
    return control
