"""A circuit as SciPy matrices over all its nodes, and its tangent at a solution."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fastrlf.compiled.types import WIDTH, Array, Floats
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.kernels.layout import GAUGE, TERM, Gauges
from fastrlf.nodal.kernels.triangles import first_limits, substitute
from fastrlf.nodal.model import entry_conductors
from fastrlf.nodal.runner import Runner

Matrix: TypeAlias = sparse.csr_array
_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def conductor_matrix(circuit: Circuit, branches: int, key: str, size: int) -> tuple[Matrix, Array]:
    """The currents into the conductors of the first branches, by the voltage of each "node" or
    "place"; and the one at each conductor. Earth is the last, `size`."""
    wiring = circuit.wiring
    rows, columns = entry_conductors(wiring.branches["size"][:branches].astype(np.int64))
    at = wiring.conductors[key][: int(wiring.branches["size"][:branches].sum())] % (size + 1)
    return Matrix((wiring.actual[: len(rows)], (rows, at[columns])), (len(at), size + 1)), at


def bus_matrix(circuit: Circuit, branches: int, key: str, size: int) -> Matrix:
    currents, at = conductor_matrix(circuit, branches, key, size)
    summing = Matrix((np.ones(len(at)), (at, np.arange(len(at)))), (size + 1, len(at)))
    return (summing @ currents)[:size, :size]


def _as_real(y: Matrix) -> Matrix:
    return Matrix(sparse.kron(y.real, np.eye(2)) + sparse.kron(y.imag, _TURN))


class Linear:
    """Vectors are complex, with an entry for each place and one for earth.

    A generator that holds its voltage is one more unknown, its Q, and one more condition.
    """

    def __init__(self, runner: Runner) -> None:
        self.circuit, self._runner = runner.circuit, runner
        self.v = runner.work[: 2 * self.circuit.count + 2].view(complex).copy()
        drives, pinned = runner.grid.demand.drives, runner.space().pinned
        self._free = drives[(drives["holds"] > 0) & np.isnan(pinned)]
        pinned[:] = runner.work[runner.grid.slots.powers + 2 * drives["unit"] + 1]
        runner.descend(0)
        circuit = self.circuit
        y = bus_matrix(circuit, len(circuit.wiring.branches), "place", circuit.count)
        matrix = _as_real(y) + self._slopes()
        if len(self._free):
            matrix = sparse.bmat([[matrix, (border := self._border())[0]], [border[1].T, None]])
        self._factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    def _slopes(self) -> Matrix:
        """Of the loads and inverters, beyond what the matrix has of them."""
        space = self._runner.space()
        reduced = self.circuit.reduced
        factors = self.circuit.grid.factors
        kept, count = np.arange(factors.kept, self.circuit.count), self.circuit.count
        later = factors.rows[factors.start[factors.kept] :]
        earlier = np.repeat(kept, np.diff(factors.start)[kept])
        y = np.concatenate(reduced)
        blocks = np.concatenate(space[:3]) - np.c_[y.real, -y.imag, y.imag, y.real]
        rows = 2 * np.r_[kept, later, earlier][:, None]
        columns = 2 * np.r_[kept, earlier, later][:, None]
        places = (rows + np.array([0, 0, 1, 1])).ravel(), (columns + np.array([0, 1, 0, 1])).ravel()
        return Matrix((blocks.ravel(), places), (2 * count, 2 * count))

    def _border(self) -> list[Matrix]:
        demand, count = self._runner.grid.demand, self.circuit.count
        units = demand.units[self._free["unit"]]
        owner = np.repeat(np.arange(len(units)), units["legs"])
        chosen = [unit["first"] + np.arange(unit["legs"]) for unit in units]
        legs = demand.legs[np.concatenate(chosen)]
        currents: Any = -1j * self.injections(
            legs["a"], legs["b"], owner, np.ones(len(legs)), len(units)
        )
        across = self.v[legs["a"]] - self.v[legs["b"]]
        along = across / np.abs(across)
        ends = np.r_[legs["a"], legs["b"]], np.r_[owner, owner]
        sizes = Matrix((np.r_[along, -along], ends), currents.shape)
        return [_as_real(matrix[:count])[:, ::2] for matrix in (currents, sizes)]

    def injections(
        self, first: Array, second: Array, owner: Array, share: Floats, count: int
    ) -> Matrix:
        """The currents that 1 MW drives in, shared among legs. 1 Mvar drives -j times them."""
        across = self.v[first] - self.v[second]
        current = np.divide(
            share, across.conj(), out=np.zeros(len(share), complex), where=across != 0
        )
        return Matrix(
            (np.r_[current, -current], (np.r_[first, second], np.r_[owner, owner])),
            (len(self.v), count),
        )

    @cached_property
    def _triangles(self) -> tuple[list[tuple[Array, Array, Floats]], Floats]:
        """SuperLU takes right-hand sides one by one, which is many times slower than lanes."""
        diagonal = self._factors.U.diagonal()
        parts = (
            sparse.tril(self._factors.L, -1),
            sparse.diags(1 / diagonal) @ sparse.triu(self._factors.U, 1),
        )
        packed = [sparse.csc_array(each) for each in parts]
        return [
            (m.indptr.astype(np.int64), m.indices.astype(np.int64), m.data) for m in packed
        ], diagonal

    def _in_lanes(self, currents: Matrix) -> Floats:
        """The solutions as (groups, rows in the factors' order, lanes)."""
        (lower, upper), diagonal = self._triangles
        given, order = sparse.coo_array(currents[:-1]), self._factors.perm_r
        x = np.zeros((-(-currents.shape[1] // WIDTH), len(diagonal), WIDTH))
        for part, values in enumerate((given.data.real, given.data.imag)):
            x[given.col // WIDTH, order[2 * given.row + part], given.col % WIDTH] = values
        substitute(*lower, x, False)
        x /= diagonal[:, None]
        substitute(*upper, x, True)
        return x

    def gauges(self, above: Floats, below: Floats, ratings: bool) -> Gauges:
        """For nodes that have this much room in their voltage."""
        count, rows = self.circuit.count, self._factors.perm_c
        live = np.flatnonzero(np.isfinite(np.fmin(above, below)))
        nodes, at = np.zeros(len(live), GAUGE), self.circuit.place[live]
        nodes["re"], nodes["im"] = rows[2 * at], rows[2 * at + 1]
        nodes["along"] = self.v[at] / np.abs(self.v[at])
        nodes["per_high"], nodes["per_low"] = 1 / above[live], 1 / below[live]
        matrix, ends, current = self.conductors
        own = self.circuit.wiring.conductors[: len(ends)]
        weight = np.sqrt(np.fmax(own["per_current"], own["per_power"] * np.abs(self.v[ends]) ** 2))
        rated = np.flatnonzero((weight > 0) & (own["terminal"] == 0) & ratings)
        scaled = Matrix(matrix[rated][:, :count] * weight[rated, None])
        terms = np.zeros(scaled.nnz, TERM)
        terms["re"], terms["im"] = rows[2 * scaled.indices], rows[2 * scaled.indices + 1]
        terms["y"] = scaled.data
        return Gauges(nodes, (current * weight)[rated], scaled.indptr.astype(np.int64), terms)

    def first_limits(self, gauges: Gauges, currents: Matrix) -> Floats:
        """The six rows of the kernel's result, for each column of currents."""
        x = self._in_lanes(currents)
        first_limits(gauges, x, out := np.empty((len(x), 6, WIDTH)))
        return out.swapaxes(0, 1).reshape(6, -1)[:, : currents.shape[1]]

    def solve(self, currents: Matrix) -> Array:
        """For each column of currents, a row with the change of the voltages."""
        x, count = self._in_lanes(currents), currents.shape[1]
        found = np.zeros((len(x), WIDTH, 2 * len(self.v)))
        found[..., :-2] = x.take(self._factors.perm_c[: 2 * self.circuit.count], 1).swapaxes(1, 2)
        return found.reshape(-1, found.shape[2]).view(complex)[:count]

    def adjoint(self, slope: Array) -> Array:
        """Solves the transposed system."""
        side = np.append(slope[:-1].view(float), np.zeros(len(self._free)))
        return np.append(self._factors.solve(side, "T")[: 2 * self.circuit.count].view(complex), 0)

    @cached_property
    def conductors(self) -> tuple[Matrix, Array, Array]:
        """Of the caller's branches: their matrix, the place of each, and its current."""
        matrix, at = conductor_matrix(
            self.circuit, self.circuit.view.branches, "place", self.circuit.count
        )
        return matrix, at, matrix @ self.v
