"""A circuit as SciPy matrices over all its nodes, and its tangent at a solution."""

from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fastrlf.compiled.types import WIDTH, Array, Complexes, Floats, Integers
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.kernels.layout import GAUGE, TERM, Gauges
from fastrlf.nodal.kernels.many_sides import first_limits, substitute
from fastrlf.nodal.load_flow import LoadFlow
from fastrlf.nodal.model import entry_conductors

Matrix: TypeAlias = sparse.csr_array
_TIMES_J = np.array([[0.0, -1.0], [1.0, 0.0]])
_PIVOT_THRESHOLD = 0.01  # SuperLU keeps to the diagonal, and so to little fill, down to this


class Conductors(NamedTuple):
    """The conductors of the caller's branches at a solution."""

    matrix: Matrix  # their currents by the voltages of the places
    places: Integers
    currents: Complexes


class _Triangle(NamedTuple):
    """A triangular factor by columns, without its unit diagonal."""

    start: Integers
    rows: Integers
    values: Floats


def conductor_matrix(circuit: Circuit, branches: int, key: str, size: int) -> tuple[Matrix, Array]:
    """The currents into the conductors of the first branches, and where each conductor is.

    The matrix has a column for each "node" or each "place", as `key` says, and a last for earth.
    """
    wiring = circuit.wiring
    sizes = wiring.branches["size"][:branches].astype(np.int64)
    rows, columns = entry_conductors(sizes)
    ends = wiring.conductors[key][: int(sizes.sum())] % (size + 1)  # earth, -1, becomes the last
    entries = wiring.actual[: len(rows)]
    return Matrix((entries, (rows, ends[columns])), (len(ends), size + 1)), ends


def bus_matrix(circuit: Circuit, branches: int, key: str, size: int) -> Matrix:
    """The admittance matrix of the first branches, by "node" or by "place"."""
    currents, ends = conductor_matrix(circuit, branches, key, size)
    summing = Matrix((np.ones(len(ends)), (ends, np.arange(len(ends)))), (size + 1, len(ends)))
    return (summing @ currents)[:size, :size]


def _as_real(y: Matrix) -> Matrix:
    """Each complex entry as a real 2 by 2 block."""
    return Matrix(sparse.kron(y.real, np.eye(2)) + sparse.kron(y.imag, _TIMES_J))


def _triangle(matrix: Matrix) -> _Triangle:
    by_columns = sparse.csc_array(matrix)
    start = by_columns.indptr.astype(np.int64)
    return _Triangle(start, by_columns.indices.astype(np.int64), by_columns.data)


class Linear:
    """How the voltages of a solved load flow follow injected currents, from one factorisation.

    Vectors are complex, with an entry for each place and one for earth. `v` is the solution. A
    generator that holds its voltage is one more unknown, its Q, and one more condition.
    """

    def __init__(self, flow: LoadFlow) -> None:
        self.circuit = circuit = flow.circuit
        self._flow = flow
        self.v = flow.phasors().copy()
        drives = flow.grid.demand.drives
        self._holders = drives[(drives["holds"] > 0) & np.isnan(flow.tangent.pinned)]
        # Linearise with every Q where it is. The border below frees the holders' again.
        flow.tangent.pinned[:] = flow.work[flow.grid.slots.powers + 2 * drives["unit"] + 1]
        flow.descend(0)

        y = bus_matrix(circuit, len(circuit.wiring.branches), "place", circuit.count)
        matrix = _as_real(y) + self._unit_slopes()
        if len(self._holders):
            by_q, magnitudes = self._border()
            matrix = sparse.bmat([[matrix, by_q], [magnitudes.T, None]])
        self._factors = splu(
            sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD
        )

    @cached_property
    def conductors(self) -> Conductors:
        circuit = self.circuit
        matrix, places = conductor_matrix(circuit, circuit.view.branches, "place", circuit.count)
        return Conductors(matrix, places, matrix @ self.v)

    def injections(
        self, first: Integers, second: Integers, column: Integers, share: Floats, count: int
    ) -> Matrix:
        """The (places, count) currents that 1 MW drives in. 1 Mvar drives -j times them.

        Each leg lies between its `first` and `second` place, and has a `share` of its `column`.
        """
        across = self.v[first] - self.v[second]
        currents = np.zeros(len(share), complex)
        np.divide(share, across.conj(), out=currents, where=across != 0)
        return self._across_legs(currents, first, second, column, count)

    def solve(self, currents: Matrix) -> Complexes:
        """For each column of currents, a row with the change of the voltages."""
        x = self._solve_in_lanes(currents)
        changes = np.zeros((len(x), WIDTH, 2 * len(self.v)))
        voltage_rows = self._factors.perm_c[: 2 * self.circuit.count]
        changes[..., :-2] = x.take(voltage_rows, 1).swapaxes(1, 2)
        return changes.reshape(-1, changes.shape[2]).view(complex)[: currents.shape[1]]

    def adjoint(self, slope: Complexes) -> Complexes:
        """Solve the transposed system."""
        side = np.append(slope[:-1].view(float), np.zeros(len(self._holders)))
        solution = self._factors.solve(side, "T")
        return np.append(solution[: 2 * self.circuit.count].view(complex), 0)

    def gauges(self, above: Floats, below: Floats, ratings: bool) -> Gauges:
        """The limits for `first_limits`, if each node has this much room in its voltage."""
        row_of = self._factors.perm_c
        limited = np.flatnonzero(np.isfinite(np.fmin(above, below)))
        places = self.circuit.place[limited]
        nodes = np.zeros(len(limited), GAUGE)
        nodes["re"] = row_of[2 * places]
        nodes["im"] = row_of[2 * places + 1]
        nodes["along"] = self.v[places] / np.abs(self.v[places])
        nodes["per_high"] = 1 / above[limited]
        nodes["per_low"] = 1 / below[limited]

        matrix, ends, currents = self.conductors
        records = self.circuit.wiring.conductors[: len(ends)]
        by_power = records["per_power"] * np.abs(self.v[ends]) ** 2
        per_rating = np.sqrt(np.fmax(records["per_current"], by_power))
        rated = np.flatnonzero((per_rating > 0) & (records["terminal"] == 0) & ratings)
        scaled = Matrix(matrix[rated][:, : self.circuit.count] * per_rating[rated, None])
        terms = np.zeros(scaled.nnz, TERM)
        terms["re"] = row_of[2 * scaled.indices]
        terms["im"] = row_of[2 * scaled.indices + 1]
        terms["y"] = scaled.data
        return Gauges(nodes, (currents * per_rating)[rated], scaled.indptr.astype(np.int64), terms)

    def first_limits(self, gauges: Gauges, currents: Matrix) -> Floats:
        """For each column of currents, how soon it meets each of three kinds of limit.

        The result is (6, columns): one over the step to an upper voltage limit, a lower one and a
        rating, and then the slope of each margin there.
        """
        x = self._solve_in_lanes(currents)
        out = np.empty((len(x), 6, WIDTH))
        first_limits(gauges, x, out)
        return out.swapaxes(0, 1).reshape(6, -1)[:, : currents.shape[1]]

    def _across_legs(
        self, values: Complexes, first: Integers, second: Integers, column: Integers, count: int
    ) -> Matrix:
        """A matrix that has each leg's value at its first place, and the opposite at its second."""
        positions = np.append(first, second), np.append(column, column)
        return Matrix((np.append(values, -values), positions), (len(self.v), count))

    def _unit_slopes(self) -> Matrix:
        """The real matrix of the loads' and inverters' slopes, beyond what Y has of them."""
        tangent = self._flow.tangent
        factors = self.circuit.grid.factors
        y = np.concatenate(self.circuit.reduced)
        blocks = np.concatenate([tangent.diagonal, tangent.lower, tangent.upper])
        blocks -= np.column_stack([y.real, -y.imag, y.imag, y.real])

        kept = np.arange(factors.kept, self.circuit.count)
        later = factors.rows[factors.start[factors.kept] :]
        earlier = np.repeat(kept, np.diff(factors.start)[kept])
        rows = 2 * np.concatenate([kept, later, earlier])[:, None] + np.array([0, 0, 1, 1])
        columns = 2 * np.concatenate([kept, earlier, later])[:, None] + np.array([0, 1, 0, 1])
        size = 2 * self.circuit.count
        return Matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))

    def _border(self) -> tuple[Matrix, Matrix]:
        """With a column for each holder: the currents of its Q, and the slope of its voltage."""
        demand = self._flow.grid.demand
        units = demand.units[self._holders["unit"]]
        holder = np.repeat(np.arange(len(units)), units["legs"])
        legs = demand.legs[
            np.concatenate([unit["first"] + np.arange(unit["legs"]) for unit in units])
        ]
        by_p = self.injections(legs["a"], legs["b"], holder, np.ones(len(legs)), len(units))
        across = self.v[legs["a"]] - self.v[legs["b"]]
        along = self._across_legs(across / np.abs(across), legs["a"], legs["b"], holder, len(units))
        return _as_real(by_p[:-1] * -1j)[:, ::2], _as_real(along[:-1])[:, ::2]

    @cached_property
    def _triangles(self) -> tuple[_Triangle, Floats, _Triangle]:
        """L, D and U. SuperLU takes right-hand sides one by one, far slower than lanes do."""
        diagonal = self._factors.U.diagonal()
        lower = _triangle(sparse.tril(self._factors.L, -1))
        upper = _triangle(sparse.diags(1 / diagonal) @ sparse.triu(self._factors.U, 1))
        return lower, diagonal, upper

    def _solve_in_lanes(self, currents: Matrix) -> Floats:
        """The solutions as (groups, rows in the factors' order, lanes)."""
        lower, diagonal, upper = self._triangles
        entries = sparse.coo_array(currents[:-1])
        group, lane = np.divmod(entries.col, WIDTH)
        group_count = (currents.shape[1] + WIDTH - 1) // WIDTH
        x = np.zeros((group_count, len(diagonal), WIDTH))
        x[group, self._factors.perm_r[2 * entries.row], lane] = entries.data.real
        x[group, self._factors.perm_r[2 * entries.row + 1], lane] = entries.data.imag
        substitute(lower.start, lower.rows, lower.values, x, False)
        x /= diagonal[:, None]
        substitute(upper.start, upper.rows, upper.values, x, True)
        return x
