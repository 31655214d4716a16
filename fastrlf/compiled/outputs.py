"""The parts of kernels that write results, for every solver."""

import numpy as np

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, any_lane, get, larger, magnitude, put, smaller, sqrt, where
from fastrlf.compiled.summary import (
    LIMIT_USE,
    LOADING,
    OVER,
    UNDER,
    VM_MAX,
    VM_MIN,
    WHERE,
    RunningExtremes,
)
from fastrlf.compiled.transfers import scatter, scatter_tile
from fastrlf.compiled.types import WIDTH, Floats

Extreme = tuple[Real, Real]  # a value, and the position of what has it
# The lowest and the highest squared voltage, and the worst excess below and above a limit.
VoltageExtremes = tuple[Extreme, Extreme, Extreme, Extreme]
# The highest squared use of a rating, and the same as a share of what its branch allows.
LoadingExtremes = tuple[Extreme, Extreme]

_TAN_22_5_DEGREES = 0.41421356237309503
_TINY = 1e-300  # gives the number 0 the angle 0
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
def _small_atan_degrees(t: Real) -> Real:
    """The arctangent for |t| up to tan(22.5 degrees). Its terms are paired to overlap in time."""
    c = _ATAN
    t2 = t * t
    t4 = t2 * t2
    tail = c[4] + c[5] * t2 + t4 * (c[6] + c[7] * t2 + t4 * (c[8] + c[9] * t2))
    series = c[0] + c[1] * t2 + t4 * (c[2] + c[3] * t2 + t4 * tail)
    return (180 / np.pi) * t * series


@formula
def degrees_of(real: Real, imaginary: Real) -> Real:
    """The angle of any complex number, without leaving the lanes."""
    x = magnitude(real)
    y = magnitude(imaginary)
    # Fold the number into the first octant, and turn that octant's upper half back by 45 degrees.
    low = smaller(x, y)
    high = larger(x, y)
    is_turned = low > _TAN_22_5_DEGREES * high
    t = where(is_turned, low - high, low) / (where(is_turned, low + high, high) + _TINY)
    angle = where(is_turned, 45.0, 0.0) + _small_atan_degrees(t)
    # Then undo the folds.
    angle = where(y > x, 90.0 - angle, angle)
    angle = where(real < 0.0, 180.0 - angle, angle)
    return where(imaginary < 0.0, -angle, angle)


@formula
def write_column(
    table: Floats, row: int, column: int, value: Real, work: Floats, stage: int
) -> None:
    """`scatter` for columns that come in rising order.

    WIDTH columns wait in the work array from the slot `stage` on, and then go out as one tile.
    """
    if work.ndim == 2:
        if column < table.shape[1] - table.shape[1] % WIDTH:
            put(work, stage + column % WIDTH, value)
            if column % WIDTH == WIDTH - 1:
                scatter_tile(table, row, column + 1 - WIDTH, work, stage)
            return
    scatter(table, row, column, value)


@formula
def _higher(value: Real, position: int, so_far: Extreme) -> Extreme:
    return larger(value, so_far[0]), where(value > so_far[0], position, so_far[1])


@formula
def _lower(value: Real, position: int, so_far: Extreme) -> Extreme:
    return smaller(value, so_far[0]), where(value < so_far[0], position, so_far[1])


@formula
def _write_extreme(summary: Floats, row: int, column: int, value: Real, position: Real) -> None:
    scatter(summary, row, column, value)
    scatter(summary, row, WHERE + column, position)


@formula
def no_voltages_yet(blank: Real) -> VoltageExtremes:
    """The start for `note_voltage`. `blank` is 0 in the lanes that were solved, and else NaN."""
    return (np.inf + blank, blank), (blank, blank), (blank, blank), (blank, blank)


@formula
def note_voltage(
    extremes: RunningExtremes, position: int, v: Real, so_far: VoltageExtremes
) -> VoltageExtremes:
    """Take a squared voltage into its scenario's extremes, and into its own over all scenarios."""
    lowest, highest, under, over = so_far
    vm_min = extremes.limits[np.uint64(position), 0]
    vm_max = extremes.limits[np.uint64(position), 1]
    # Roots are slow, so one is taken only for a voltage that beats the worst excess so far.
    floor = vm_min - under[0]
    ceiling = vm_max + over[0]
    if any_lane((v < floor * floor) | (v > ceiling * magnitude(ceiling))):
        under = _higher(vm_min - sqrt(v), position, under)
        over = _higher(sqrt(v) - vm_max, position, over)
    slot = 2 * position
    put(extremes.voltages, slot, smaller(v, get(extremes.voltages, slot)))
    put(extremes.voltages, slot + 1, larger(v, get(extremes.voltages, slot + 1)))
    return _lower(v, position, lowest), _higher(v, position, highest), under, over


@formula
def write_voltage_extremes(summary: Floats, row: int, voltages: VoltageExtremes) -> None:
    """Fill their columns of the summary."""
    lowest, highest, under, over = voltages
    _write_extreme(summary, row, VM_MIN, sqrt(lowest[0]), lowest[1])
    _write_extreme(summary, row, VM_MAX, sqrt(highest[0]), highest[1])
    _write_extreme(summary, row, UNDER, under[0], under[1])
    _write_extreme(summary, row, OVER, over[0], over[1])


@formula
def no_loadings_yet(blank: Real) -> LoadingExtremes:
    """The start for `note_loading`."""
    return (blank, blank), (blank, blank)


@formula
def note_loading(
    extremes: RunningExtremes, branch: int, use: Real, so_far: LoadingExtremes
) -> LoadingExtremes:
    """Likewise for a branch's squared use of its rating."""
    put(extremes.loadings, branch, larger(use, get(extremes.loadings, branch)))
    of_allowed = use * extremes.per_allowed[np.uint64(branch)]
    return _higher(use, branch, so_far[0]), _higher(of_allowed, branch, so_far[1])


@formula
def write_loading_extremes(summary: Floats, row: int, loadings: LoadingExtremes) -> None:
    """Fill their columns of the summary."""
    of_rating, of_allowed = loadings
    _write_extreme(summary, row, LOADING, 100.0 * sqrt(of_rating[0]), of_rating[1])
    _write_extreme(summary, row, LIMIT_USE, sqrt(of_allowed[0]), of_allowed[1])
