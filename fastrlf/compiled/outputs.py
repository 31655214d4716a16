"""The parts of kernels that write results, for every solver."""

import numpy as np

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, any_lane, get, larger, magnitude, put, smaller, sqrt, where
from fastrlf.compiled.transfers import scatter, scatter_tile
from fastrlf.compiled.types import WIDTH, Floats
from fastrlf.compiled.watch import OVER, UNDER, VM_MAX, VM_MIN, WHERE, Watch

Extreme = tuple[Real, Real]  # a value, and the position of what has it
Extremes = tuple[Extreme, Extreme, Extreme, Extreme]  # in the order of the summary's columns

# atan(t) / t by the powers of t², fitted up to tan(22.5 degrees). The error is below 1e-15.
_ATAN = (
    1.0,
    -0.3333333333329981,
    0.19999999987170905,
    -0.14285713046526788,
    0.11111057307397422,
    -0.09089631992145214,
    0.0767422049592418,
    -0.06508358779990114,
    0.0502791953004377,
    -0.025309079919890058,
)


@formula
def degrees_of(real: Real, imaginary: Real) -> Real:
    """The angle of any complex number, without leaving the lanes."""
    x, y = magnitude(real), magnitude(imaginary)
    low, high = smaller(x, y), larger(x, y)
    past = low > 0.41421356237309503 * high
    t = where(past, low - high, low) / (where(past, low + high, high) + 1e-300)
    s, c = t * t, _ATAN
    s2 = s * s
    tail = c[4] + c[5] * s + s2 * (c[6] + c[7] * s + s2 * (c[8] + c[9] * s))
    series = c[0] + c[1] * s + s2 * (c[2] + c[3] * s + s2 * tail)
    angle = where(past, 45.0, 0.0) + (180 / np.pi) * t * series
    angle = where(y > x, 90.0 - angle, angle)
    angle = where(real < 0.0, 180.0 - angle, angle)
    return where(imaginary < 0.0, -angle, angle)


@formula
def write_column(
    table: Floats, row: int, column: int, value: Real, work: Floats, stage: int
) -> None:
    """`scatter` for columns in rising order. Lanes wait in WIDTH slots, and go out as one tile."""
    if work.ndim == 2:
        if column < table.shape[1] - table.shape[1] % WIDTH:
            put(work, stage + column % WIDTH, value)
            if column % WIDTH == WIDTH - 1:
                scatter_tile(table, row, column + 1 - WIDTH, work, stage)
            return
    scatter(table, row, column, value)


@formula
def no_extremes(blank: Real) -> Extremes:
    """`blank` is 0 in the lanes that were solved, and NaN in the others."""
    return (np.inf + blank, blank), (blank, blank), (blank, blank), (blank, blank)


@formula
def higher(value: Real, position: int, so_far: Extreme) -> Extreme:
    return larger(value, so_far[0]), where(value > so_far[0], position, so_far[1])


@formula
def write_extreme(summary: Floats, row: int, column: int, value: Real, position: Real) -> None:
    scatter(summary, row, column, value)
    scatter(summary, row, WHERE + column, position)


@formula
def note_voltage(watch: Watch, bus: int, v: Real, so_far: Extremes) -> Extremes:
    """Take the squared voltage of a bus into the extremes of its scenario, and of that bus."""
    (low, low_bus), high, under, over = so_far
    lowest, highest = watch.limits[np.uint64(bus), 0], watch.limits[np.uint64(bus), 1]
    floor, ceiling = lowest - under[0], highest + over[0]  # roots are slow, so only past these
    if any_lane((v < floor * floor) | (v > ceiling * magnitude(ceiling))):
        under, over = higher(lowest - sqrt(v), bus, under), higher(sqrt(v) - highest, bus, over)
    put(watch.voltages, 2 * bus, smaller(v, get(watch.voltages, 2 * bus)))
    put(watch.voltages, 2 * bus + 1, larger(v, get(watch.voltages, 2 * bus + 1)))
    return (smaller(v, low), where(v < low, bus, low_bus)), higher(v, bus, high), under, over


@formula
def write_extremes(summary: Floats, row: int, found: Extremes) -> None:
    low, high, under, over = found
    write_extreme(summary, row, VM_MIN, sqrt(low[0]), low[1])
    write_extreme(summary, row, VM_MAX, sqrt(high[0]), high[1])
    write_extreme(summary, row, UNDER, under[0], under[1])
    write_extreme(summary, row, OVER, over[0], over[1])
