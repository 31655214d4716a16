"""The powers of loads, generators, shunts and sources in a solved batch, in W and var.

As in the host, a load or a shunt counts what it draws, and a generator or a source what it gives.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.adapters.power_grid_model.solving import SolvedBatch, phase_columns
from fastrlf.compiled.types import Complexes, Floats, Integers
from fastrlf.io.grid_model.fields import DEMAND_SIGNS, POWERS
from fastrlf.io.grid_model.grid import LoadType
from fastrlf.network.matrices import POSITIVE_SEQUENCE
from fastrlf.solving.input_tables import Weighted

_BASE_VA = 1e6
_EXPONENT_OF = {
    LoadType.CONSTANT_POWER: 0,
    LoadType.CONSTANT_IMPEDANCE: 2,
    LoadType.CONSTANT_CURRENT: 1,
}
_VOLTAGE_EXPONENTS = np.array([_EXPONENT_OF[load_type] for load_type in LoadType])


class Powers(NamedTuple):
    """(scenarios, elements), and then the phases if the calculation is asymmetric."""

    p: Floats
    q: Floats


def _drawn_by(y: Complexes, v: Complexes) -> Complexes:
    """The VA into each conductor of some elements, from their matrices and voltages per unit."""
    return v * np.einsum("eij,sej->sei", y, v).conj() * (_BASE_VA / 3)


class AppliancePowers:
    """Works out each component's powers when they are first asked for."""

    def __init__(self, batch: SolvedBatch) -> None:
        self._batch = batch
        self._grid = batch.grid
        self._known: dict[str, Powers] = {}

    def of(self, name: str) -> Powers:
        if name not in self._known:
            if name in DEMAND_SIGNS:
                self._known[name] = self._of_loads(name)
            else:
                power = self._of_shunts() if name == "shunt" else self._of_sources()
                self._known[name] = Powers(power.real, power.imag)
        return self._known[name]

    def injections(self, part: str) -> Floats:
        """The "p" or "q" that each node gets from all but its shunts, with phases side by side."""
        batch = self._batch
        terms = []
        for name, demand_sign in {**DEMAND_SIGNS, "source": -1.0}.items():
            columns = phase_columns(self._grid.nodes_of[name], batch.phase_count)
            if len(columns):
                powers = getattr(self.of(name), part).reshape(batch.scenario_count, -1)
                terms.append((powers, columns, np.full(len(columns), -demand_sign)))
        nothing = np.zeros(batch.phase_count * self._grid.node_count)
        return Weighted(nothing, terms, batch.scenario_count).rows(slice(0, batch.scenario_count))

    def _of_loads(self, name: str) -> Powers:
        batch = self._batch
        nodes = self._grid.nodes_of[name]
        is_on = (batch.column((name, "status")) != 0) & batch.grid_network.is_live[nodes]
        factor = 1.0 if is_on.all() else batch.for_each_phase(is_on)
        exponents = _VOLTAGE_EXPONENTS[self._grid.load_types[name]]
        if exponents.any():
            factor = factor * batch.vm_pu[:, nodes] ** batch.for_each_phase(exponents)

        def actual(power: str) -> Floats:
            stated = batch.column((name, power))
            is_per_phase = name.startswith("asym")
            if is_per_phase and batch.symmetric:
                stated = stated.sum(axis=-1)
            elif not is_per_phase and not batch.symmetric:
                stated = stated[..., None] / 3
            return np.broadcast_to(stated * factor, batch.shape_for(len(nodes)))

        return Powers(*map(actual, POWERS))

    def _of_shunts(self) -> Complexes:
        batch = self._batch
        nodes = self._grid.nodes_of["shunt"]
        if not batch.has_source:
            return np.zeros(batch.shape_for(len(nodes)), complex)
        if batch.symmetric:
            return batch.vm_pu[:, nodes] ** 2 * (_BASE_VA * self._grid.shunt_admittances(1).conj())
        return _drawn_by(self._grid.shunt_matrices, batch.phasors(nodes))

    def _of_sources(self) -> Complexes:
        """A stiff source's own current is lost in rounding, so each node's total is shared out."""
        batch = self._batch
        grid = self._grid
        source_count = grid.dataset["source"].size
        powers = np.zeros((batch.scenario_count, source_count, batch.phase_count), complex)
        nodes = grid.nodes_of["source"][grid.source_rows]
        for node in np.unique(nodes).tolist():
            sources = np.flatnonzero(nodes == node)  # among those that are on
            if batch.symmetric:
                total = _BASE_VA * batch.supplied_mva(sources).sum(axis=1, keepdims=True)
            else:
                total = self._taken_at(node)
            shares = total[:, None] if len(sources) == 1 else self._shared(total, node, sources)
            powers[:, grid.source_rows[sources]] = shares
        return powers.reshape(batch.shape_for(source_count))

    def _taken_at(self, node: int) -> Complexes:
        """(scenarios, 3): all that a node's branches, loads, generators and shunts take."""
        batch = self._batch
        grid = self._grid
        branches = np.flatnonzero(((grid.ends == node) & grid.closed).any(axis=0))
        ends = grid.ends[:, branches].T
        v = batch.phasors(ends).reshape(batch.scenario_count, len(branches), 6)
        into_branches = _drawn_by(batch.grid_network.branch_matrices(branches), v)
        into_ends = into_branches.reshape(batch.scenario_count, len(branches), 2, 3)
        total = into_ends[:, ends == node].sum(axis=1)
        for name, demand_sign in {**DEMAND_SIGNS, "shunt": 1.0}.items():
            is_here = grid.nodes_of[name] == node
            if is_here.any():
                p, q = self.of(name)
                total += demand_sign * (p[:, is_here] + 1j * q[:, is_here]).sum(axis=1)
        return total

    def _shared(self, total: Complexes, node: int, sources: Integers) -> Complexes:
        """(scenarios, sources, phases): what each of several sources at a node gives of a total.

        Source k gives the current Y_k (E_k - V). Their sum is the total current I, so without V
        it is Y_k (sum of Y_j)^-1 (I + sum of Y_j (E_k - E_j)).
        """
        batch = self._batch
        grid = self._grid
        rows = grid.source_rows[sources]
        angles = grid.dataset["source"].get("u_ref_angle", 0)[rows]
        first_phase = batch.column(("source", "u_ref"))[..., rows] * np.exp(1j * angles)
        emf = first_phase[..., None] * POSITIVE_SEQUENCE[: batch.phase_count]
        y = 1 / grid.sources.z[:, None, None] if batch.symmetric else grid.source_matrices
        y = y[sources] * (_BASE_VA / batch.phase_count)

        v = batch.phasors(np.array([node])).reshape(-1, batch.phase_count)
        total_current = (total / v).conj()
        parallel_impedance = np.linalg.inv(y.sum(axis=0))
        shares = []
        for k in range(len(sources)):
            circulating = np.einsum("jab,...jb->...a", y, emf[..., [k], :] - emf)
            current = (total_current + circulating) @ (y[k] @ parallel_impedance).T
            shares.append(v * current.conj())
        return np.stack(shares, axis=1)
