"""Substitute many right-hand sides at once through the factors of SciPy's SuperLU."""

from fastrlf.compiled.jit import kernel
from fastrlf.compiled.lanes import get, put
from fastrlf.compiled.types import Array, Floats


@kernel("sensitivities")
def substitute(start: Array, rows: Array, values: Floats, x: Floats, is_upper: bool) -> None:
    """In place, by columns, with a unit diagonal that is left out. `x` is (groups, rows, lanes)."""
    size = len(start) - 1
    for group in range(len(x)):
        own = x[group]
        for k in range(size):
            j = size - 1 - k if is_upper else k
            known = get(own, j)
            for e in range(start[j], start[j + 1]):
                put(own, rows[e], get(own, rows[e]) - values[e] * known)
