"""Notice every change to a pandapower net between two calls, quickly."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_SETTINGS = ("sn_mva", "f_hz", "user_pf_options")
_NOT_INPUTS = ("res_", "_", "controller", "output_writer")

Snapshot = dict[tuple[str, str], Any]


def _columns(table: Any) -> Iterator[tuple[str, Any]]:
    """A table's columns, straight from its blocks: `table[name]` costs more than a solve."""
    names = table.columns.tolist()
    for block in table._mgr.blocks:
        rows = block.values if block.values.ndim == 2 else [block.values]
        for place, values in zip(block.mgr_locs.as_array.tolist(), rows, strict=True):
            yield names[place], values


def _contents(values: Any) -> Any:
    array = np.asarray(values)
    return array.tolist() if array.dtype.kind == "O" else (array.dtype, array.tobytes())


def take(net: Any) -> Snapshot:
    """A copy of every input of the net, by table and column."""
    snapshot: Snapshot = {(key, ""): repr(net.get(key)) for key in _SETTINGS}
    for key, table in net.items():
        if not key.startswith(_NOT_INPUTS) and hasattr(table, "_mgr") and len(table.index):
            snapshot[key, ""] = _contents(table.index)
            for name, values in _columns(table):
                if name not in ("name", "geo"):
                    snapshot[key, name] = _contents(values)
    return snapshot


def _same(before: Any, after: Any) -> bool:
    try:
        return bool(before == after)
    except (TypeError, ValueError):  # missing values and arrays refuse to be compared
        return False


def changes(before: Snapshot, after: Snapshot) -> set[tuple[str, str]]:
    return {
        key for key in before.keys() | after.keys() if not _same(before.get(key), after.get(key))
    }
