"""For the readers that have not moved to `builder`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.network.terminals import legs_of, spread_levels, terminal_of

__all__ = ["Rows", "legs_of", "spread_levels", "terminal_of"]


class Rows:
    """Collects columns an element at a time. A value is one row, and a list or an array several."""

    def __init__(self) -> None:
        self._parts = defaultdict[str, list[Any]](list)

    def add(self, **values: Any) -> None:
        for key, value in values.items():
            if isinstance(value, np.ndarray):
                value = value.ravel().tolist()
            self._parts[key] += value if isinstance(value, list) else [value]

    def add_branch(
        self, name: str, terminals: Sequence[Sequence[int]], y: Array, **more: Any
    ) -> None:
        """`terminals` has the node of each conductor."""
        size = sum(map(len, terminals))
        own = {"in_service": True, "tap": 1.0, "tap_terminal": 1, "is_shunt": False}
        each = {"is_phase": True, "closed": True, "rate_ka": 0.0, "shunt_siemens": 0j}
        self.add(
            branch_ids=name,
            branch_size=size,
            y_siemens=y,
            conductor_node=[node for terminal in terminals for node in terminal],
            conductor_terminal=[k for k, terminal in enumerate(terminals) for _ in terminal],
            **{key: more.get(key, default) for key, default in own.items()},
            **{
                f"conductor_{key}": more.get(key, [default] * size) for key, default in each.items()
            },
        )

    def add_device(
        self, prefix: str, name: str, legs: list[tuple[int, int]], law: Mapping[str, Any]
    ) -> None:
        named = {"ids": name, "size": len(legs), "legs": legs, **law}
        self.add(**{f"{prefix}_{key}": value for key, value in named.items()})

    def columns(self) -> dict[str, Any]:
        return dict(self._parts)
