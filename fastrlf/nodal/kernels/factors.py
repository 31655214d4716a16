"""Assemble the admittance matrix and factorise it, in a given order and without pivoting."""

import math

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Array, Floats
from fastrlf.nodal.kernels.layout import Factors, Incidence, Reduced, Wiring

_TOPIC = "preparing networks for the nodal solver"
_ROUNDING = 1e-14  # a pivot this small beside the largest admittance behind it is noise


@formula
def _size(value: complex) -> float:
    return abs(value.real) + abs(value.imag)


@formula
def _inverse(value: complex) -> complex:
    scale = 1.0 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@routine
def _open_conductor(y: Array, entry: int, size: int, k: int, noise: float) -> None:
    """No current flows in it, so its voltage drops out."""
    pivot = y[entry + size * k + k]
    for i in range(size):
        if i != k and _size(pivot) > noise:
            factor = y[entry + size * i + k] * _inverse(pivot)
            for j in range(size):
                value = y[entry + size * i + j] - factor * y[entry + size * k + j]
                y[entry + size * i + j] = value if _size(value) > noise else 0j
    for i in range(size):
        y[entry + size * i + k] = y[entry + size * k + i] = 0j


@kernel(_TOPIC)
def set_branches(wiring: Wiring, changed: Array) -> None:
    """Work out the actual matrices of these branches."""
    for b in changed:
        branch, largest = wiring.branches[b], 0.0
        for i in range(branch.size):
            own = wiring.conductors[branch.first + i]
            for j in range(branch.size):
                at = branch.entry + branch.size * i + j
                ratios = own.ratio * wiring.conductors[branch.first + j].ratio
                value = wiring.stated[at] * (1.0 / ratios)
                wiring.actual[at] = value = (value + own.shunt if i == j else value) * branch.scale
                largest = max(largest, _size(value))
        for k in range(branch.size):
            if not wiring.conductors[branch.first + k].closed:
                _open_conductor(wiring.actual, branch.entry, branch.size, k, _ROUNDING * largest)


@formula
def _leader(leaders: Array, node: int) -> int:
    while leaders[node] != node:
        leaders[node] = leaders[leaders[node]]
        node = leaders[node]
    return node


@kernel(_TOPIC)
def find_islands(wiring: Wiring, leaders: Array) -> None:
    """Give all nodes that admittances couple one leader. Each starts as its own."""
    for branch in wiring.branches:
        for i in range(branch.size):
            for j in range(branch.size):
                first = wiring.conductors[branch.first + i].node
                second = wiring.conductors[branch.first + j].node
                y = wiring.actual[branch.entry + branch.size * i + j]
                if min(first, second) >= 0 and y != 0:
                    first, second = _leader(leaders, first), _leader(leaders, second)
                    leaders[max(first, second)] = min(first, second)
    for node in range(len(leaders)):
        leaders[node] = _leader(leaders, node)


@kernel(_TOPIC)
def find_pattern(
    wiring: Wiring, incidence: Incidence, tree: Array, ends: Array, rows: Array
) -> None:
    """Walk the elimination tree from each entry to the diagonal, which gives a row of L.

    `tree` is two rows of -1, and leaves with each place's parent. `ends` goes up by one for each
    entry of a column. If `rows` has room, the entry goes there.
    """
    for i in range(len(ends)):
        tree[1, i] = i
        for at in range(incidence.start[i], incidence.start[i + 1]):
            branch = wiring.branches[incidence.branch[at]]
            for c in range(branch.first, branch.first + branch.size):
                k = wiring.conductors[c].place
                while k < i and tree[1, k] != i:
                    if len(rows):
                        rows[ends[k]] = i
                    ends[k] += 1
                    tree[1, k] = i
                    if tree[0, k] < 0:
                        tree[0, k] = i
                    k = tree[0, k]


@routine
def _gather(wiring: Wiring, incidence: Incidence, j: int, sums: Array) -> None:
    """Add Y's column j to the first row of `sums`, and its row j to the second."""
    for at in range(incidence.start[j], incidence.start[j + 1]):
        branch = wiring.branches[incidence.branch[at]]
        own = incidence.conductor[at] - branch.first
        for k in range(branch.size):
            place = wiring.conductors[branch.first + k].place
            if place >= j:
                sums[0, place] += wiring.actual[branch.entry + branch.size * k + own]
                sums[1, place] += wiring.actual[branch.entry + branch.size * own + k]


@kernel(_TOPIC)
def factorize(
    wiring: Wiring,
    incidence: Incidence,
    factors: Factors,
    reduced: Reduced,
    columns: Array,
    sums: Array,
    sizes: Floats,
) -> int:
    """Work out these columns, which rise and include their ancestors. `sums` comes and goes as 0.

    `sizes` keeps the largest admittance behind each pivot, negated if the pivot is lost in its
    rounding. Returns how many are.
    """
    start, rows, lost, offset = factors.start, factors.rows, 0, factors.start[factors.kept]
    for j in columns:
        _gather(wiring, incidence, j, sums)
        largest, at, end = _size(sums[0, j]), incidence.row_start[j], incidence.row_start[j + 1]
        for limit in (factors.kept, j):
            while at < end and incidence.row_column[at] < limit:
                own, k = incidence.row_entry[at], incidence.row_column[at]
                pivot = _inverse(factors.inverse[k])
                right, left = pivot * factors.upper[own], pivot * factors.lower[own]
                gain = factors.lower[own] * factors.upper[own]
                largest = max(largest, math.sqrt(gain.real**2 + gain.imag**2) * abs(sizes[k]))
                for e in range(own, start[k + 1]):
                    sums[0, rows[e]] -= factors.lower[e] * right
                    sums[1, rows[e]] -= left * factors.upper[e]
                at += 1
            if limit == factors.kept <= j:
                reduced.diagonal[j - limit] = sums[0, j]
                for e in range(start[j], start[j + 1]):
                    reduced.lower[e - offset] = sums[0, rows[e]]
                    reduced.upper[e - offset] = sums[1, rows[e]]
        is_lost = not _size(sums[0, j]) > _ROUNDING * largest
        lost, sizes[j] = lost + is_lost, -largest - 1e-300 if is_lost else largest
        factors.inverse[j] = inverse = _inverse(complex(largest + 1.0) if is_lost else sums[0, j])
        sums[0, j] = sums[1, j] = 0j
        for e in range(start[j], start[j + 1]):
            factors.lower[e] = sums[0, rows[e]] * inverse
            factors.upper[e] = sums[1, rows[e]] * inverse
            sums[0, rows[e]] = sums[1, rows[e]] = 0j
    return lost


@kernel("the nodal solver")
def find_heights(parent: Array, heights: Array) -> None:
    for j in range(len(parent)):
        if parent[j] >= 0:
            heights[parent[j]] = max(heights[parent[j]], heights[j] + 1)
