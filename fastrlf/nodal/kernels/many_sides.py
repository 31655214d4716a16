"""Many right-hand sides at once: through the factors of SciPy's SuperLU, and on to the limits.

`x` is (groups, rows, lanes), with one right-hand side or solution in each lane.
"""

import numpy as np

from fastrlf.compiled.jit import formula, kernel
from fastrlf.compiled.lanes import Real, get, put, spread, sqrt, where
from fastrlf.compiled.types import Array, Floats
from fastrlf.nodal.kernels.layout import Gauges
from fastrlf.nodal.kernels.phasors import less_product

_LEAST_ROOM = 1e-9  # of a squared rating; a branch that is full already counts as having this

# One over the step at which a kind of limit is first met, and the slope of its margin there.
Nearest = tuple[Real, Real]


@kernel("sensitivities")
def substitute(start: Array, rows: Array, values: Floats, x: Floats, is_upper: bool) -> None:
    """Solve in place with a triangle that is stored by columns, without its unit diagonal."""
    size = len(start) - 1
    for group in range(len(x)):
        sides = x[group]
        for k in range(size):
            j = size - 1 - k if is_upper else k
            known = get(sides, j)
            for e in range(start[j], start[j + 1]):
                put(sides, rows[e], get(sides, rows[e]) - values[e] * known)


@formula
def _nearer(inverse_step: Real, slope: Real, so_far: Nearest) -> Nearest:
    is_nearer = inverse_step > so_far[0]
    return where(is_nearer, inverse_step, so_far[0]), where(is_nearer, slope, so_far[1])


@formula
def _step_to_rating(gauges: Gauges, k: int, change: Floats) -> Nearest:
    """Where |now + step dI| = 1, for rated current k."""
    re = im = spread(change, 0.0)
    for e in range(gauges.start[k], gauges.start[k + 1]):
        term = gauges.terms[np.uint64(e)]
        re, im = less_product(re, im, -term.y, (get(change, term.re), get(change, term.im)))
    now = gauges.now[k]
    room = max(1.0 - now.real * now.real - now.imag * now.imag, _LEAST_ROOM)
    along = now.real * re + now.imag * im
    slope = sqrt(along * along + (re * re + im * im) * room)
    return (slope + along) * (1.0 / room), slope


@kernel("sensitivities")
def first_limits(gauges: Gauges, x: Floats, out: Floats) -> None:
    """For each change of the voltages in `x`, how soon it meets each of three kinds of limit.

    `out` is (groups, 6, lanes): one over the step to the upper voltages, the lower ones and the
    ratings, and then the slope of each margin there.
    """
    for group in range(len(x)):
        change = x[group]
        zero = spread(change, 0.0)
        over = under = loading = zero, zero
        for node in gauges.nodes:
            rise = node.along.real * get(change, node.re) + node.along.imag * get(change, node.im)
            over = _nearer(rise * node.per_high, rise, over)
            under = _nearer(-rise * node.per_low, -rise, under)
        for k in range(len(gauges.now)):
            inverse_step, slope = _step_to_rating(gauges, k, change)
            loading = _nearer(inverse_step, slope, loading)
        for kind, nearest in enumerate((over, under, loading)):
            put(out[group], kind, nearest[0])
            put(out[group], 3 + kind, nearest[1])
