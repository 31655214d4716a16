"""Assemble the admittance matrix and factorise it, in a given order and without pivoting."""

import math

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.rules import ROUNDING
from fastrlf.compiled.types import Array, Floats
from fastrlf.nodal.kernels.layout import TOPIC, Factors, Incidence, Reduced, Wiring

# The two rows of the sums in which a factorisation builds one column and one row.
_COLUMN = 0
_ROW = 1
_TINY = 1e-300  # keeps the mark of a lost pivot negative, also if no admittance lies behind it


@formula
def _size(value: complex) -> float:
    """About the magnitude, without a root."""
    return abs(value.real) + abs(value.imag)


@formula
def _inverse(value: complex) -> complex:
    scale = 1.0 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@routine
def _open_conductor(y: Array, entry: int, size: int, k: int, noise: float) -> None:
    """Eliminate conductor k from the matrix that starts at `entry`, as no current flows in it."""
    pivot = y[entry + size * k + k]
    for i in range(size):
        if i != k and _size(pivot) > noise:
            factor = y[entry + size * i + k] * _inverse(pivot)
            for j in range(size):
                value = y[entry + size * i + j] - factor * y[entry + size * k + j]
                y[entry + size * i + j] = value if _size(value) > noise else 0j
    for i in range(size):
        y[entry + size * i + k] = 0j
        y[entry + size * k + i] = 0j


@kernel(TOPIC)
def set_branches(wiring: Wiring, changed: Array) -> None:
    """Work out the actual matrices of these branches, from their taps, scales and switches."""
    for b in changed:
        branch = wiring.branches[b]
        largest = 0.0
        for i in range(branch.size):
            conductor = wiring.conductors[branch.first + i]
            for j in range(branch.size):
                entry = branch.entry + branch.size * i + j
                ratios = conductor.ratio * wiring.conductors[branch.first + j].ratio
                value = wiring.stated[entry] * (1.0 / ratios)
                if i == j:
                    value += conductor.shunt
                wiring.actual[entry] = value * branch.scale
                largest = max(largest, _size(wiring.actual[entry]))
        for k in range(branch.size):
            if not wiring.conductors[branch.first + k].closed:
                _open_conductor(wiring.actual, branch.entry, branch.size, k, ROUNDING * largest)


@routine
def _add_admittances(wiring: Wiring, incidence: Incidence, j: int, sums: Array) -> None:
    """Add Y's column j and its row j to the sums, from the diagonal on."""
    for at in range(incidence.start[j], incidence.start[j + 1]):
        branch = wiring.branches[incidence.branch[at]]
        i = incidence.conductor[at] - branch.first
        for k in range(branch.size):
            place = wiring.conductors[branch.first + k].place
            if place >= j:
                sums[_COLUMN, place] += wiring.actual[branch.entry + branch.size * k + i]
                sums[_ROW, place] += wiring.actual[branch.entry + branch.size * i + k]


@formula
def _subtract_earlier(factors: Factors, k: int, entry: int, sums: Array) -> float:
    """Subtract what the earlier column k gives the row of its `entry`.

    Returns the factor by which this carries the rounding of pivot k on.
    """
    pivot = _inverse(factors.inverse[k])
    right = pivot * factors.upper[entry]
    left = pivot * factors.lower[entry]
    for e in range(entry, factors.start[k + 1]):
        sums[_COLUMN, factors.rows[e]] -= factors.lower[e] * right
        sums[_ROW, factors.rows[e]] -= left * factors.upper[e]
    gain = factors.lower[entry] * factors.upper[entry]
    return math.sqrt(gain.real**2 + gain.imag**2)


@formula
def _keep_reduced(factors: Factors, reduced: Reduced, j: int, sums: Array) -> None:
    offset = factors.start[factors.kept]
    reduced.diagonal[j - factors.kept] = sums[_COLUMN, j]
    for e in range(factors.start[j], factors.start[j + 1]):
        reduced.lower[e - offset] = sums[_COLUMN, factors.rows[e]]
        reduced.upper[e - offset] = sums[_ROW, factors.rows[e]]


@formula
def _store_and_clear(factors: Factors, j: int, pivot: complex, sums: Array) -> None:
    inverse = _inverse(pivot)
    factors.inverse[j] = inverse
    sums[_COLUMN, j] = sums[_ROW, j] = 0j
    for e in range(factors.start[j], factors.start[j + 1]):
        place = factors.rows[e]
        factors.lower[e] = sums[_COLUMN, place] * inverse
        factors.upper[e] = sums[_ROW, place] * inverse
        sums[_COLUMN, place] = sums[_ROW, place] = 0j


@kernel(TOPIC)
def factorize(
    wiring: Wiring,
    incidence: Incidence,
    factors: Factors,
    reduced: Reduced,
    columns: Array,
    sums: Array,
    sizes: Floats,
) -> None:
    """Work out these columns, which rise and include their ancestors. `sums` comes and goes as 0.

    `sizes` keeps the largest admittance behind each pivot, negated if the pivot is lost in its
    rounding.
    """
    for j in columns:
        _add_admittances(wiring, incidence, j, sums)
        largest = _size(sums[_COLUMN, j])

        # The unloaded nodes go first. What they leave of a kept node's column is the reduced Y.
        at = incidence.row_start[j]
        for limit in (factors.kept, j):
            while at < incidence.row_start[j + 1] and incidence.row_column[at] < limit:
                k = incidence.row_column[at]
                gain = _subtract_earlier(factors, k, incidence.row_entry[at], sums)
                largest = max(largest, gain * abs(sizes[k]))
                at += 1
            if limit == factors.kept and j >= factors.kept:
                _keep_reduced(factors, reduced, j, sums)

        pivot = sums[_COLUMN, j]
        sizes[j] = largest
        if not _size(pivot) > ROUNDING * largest:
            sizes[j] = -largest - _TINY
            pivot = complex(largest + 1.0)  # any sound one will do, to find the other lost pivots
        _store_and_clear(factors, j, pivot, sums)
