"""Many right-hand sides at once: through the factors of SciPy's SuperLU, and on to the limits."""

import numpy as np

from fastrlf.compiled.jit import kernel
from fastrlf.compiled.lanes import get, put, spread, sqrt, where
from fastrlf.compiled.types import Array, Floats
from fastrlf.nodal.kernels.layout import Gauges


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


@kernel("sensitivities")
def first_limits(gauges: Gauges, x: Floats, out: Floats) -> None:
    """For each direction in `x`, how soon it meets each of three kinds of limit.

    `out` is (groups, 6, lanes): the inverse of the step for the upper voltages, the lower ones and
    the ratings, and then the slope of each margin there.
    """
    for group in range(len(x)):
        own = x[group]
        over = under = loading = by_over = by_under = by_loading = spread(own, 0.0)
        for node in gauges.nodes:
            rise = node.along.real * get(own, node.re) + node.along.imag * get(own, node.im)
            up, down = rise * node.per_high, -rise * node.per_low
            over, by_over = where(up > over, up, over), where(up > over, rise, by_over)
            under, by_under = where(down > under, down, under), where(down > under, -rise, by_under)
        for k in range(len(gauges.now)):
            re = im = spread(own, 0.0)
            for e in range(gauges.start[k], gauges.start[k + 1]):
                term = gauges.terms[np.uint64(e)]
                a, b, y = get(own, term.re), get(own, term.im), term.y
                re, im = re + y.real * a - y.imag * b, im + y.real * b + y.imag * a
            now = gauges.now[k]
            room = max(1.0 - now.real * now.real - now.imag * now.imag, 1e-9)
            along = now.real * re + now.imag * im
            steep = sqrt(along * along + (re * re + im * im) * room)
            use = (steep + along) * (1.0 / room)
            by_loading = where(use > loading, steep, by_loading)
            loading = where(use > loading, use, loading)
        for slot, value in enumerate((over, under, loading, by_over, by_under, by_loading)):
            put(out[group], slot, value)
