"""Sensitivities: how a solution follows the power that is injected at its buses."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import CONVERGED, Array, Floats
from fastrlf.errors import InputError, warn
from fastrlf.network import Network
from fastrlf.network.building import legs_of, terminal_of
from fastrlf.network.internal import AnyNetwork, require_network, voltage_table
from fastrlf.network.loads import rows_of
from fastrlf.nodal.linear import Linear, Matrix, bus_matrix
from fastrlf.nodal.solution import NodalSolution
from fastrlf.result import Result
from fastrlf.result.single import call_of
from fastrlf.solving.dispatch import nodal_of, nodal_settings

CONNECTIONS = ("wye", "delta")


class Sites:
    """Where power is injected: for each site, legs between two nodes that share it equally."""

    def __init__(self, result: Result, buses: Iterable[Any] | None, connection: str) -> None:
        net = result.network
        is_delta = checks.choice("connection", connection, CONNECTIONS) == "delta"
        named: Any = net.bus_ids.tolist() if buses is None else buses
        chosen = [named] if np.isscalar(named) else list(named)
        if isinstance(net, Network):
            rows = np.arange(len(chosen)) if buses is None else rows_of(net, "buses", "bus", chosen)
            self.ids = net.bus_ids[rows]
            self.legs = np.c_[rows, np.full(len(rows), -1)]
            self.owner = np.arange(len(rows))
            return
        self.ids = np.array(list(map(str, chosen)), str)
        nodes = {bus: {0: -1} for bus in net.bus_ids.tolist()}
        for node, (bus, number) in enumerate(
            zip(net.bus_ids[net.node_bus].tolist(), net.node_number.tolist(), strict=True)
        ):
            nodes[bus][number] = node
        is_phase, legs = np.append(getattr(result, "is_phase", ()), False), []
        for name in self.ids.tolist():
            bus, numbers = (name, []) if name in nodes else terminal_of(name, 0)
            if bus not in nodes or not nodes[bus].keys() >= set(numbers):
                raise InputError(
                    f"buses names {name!r}, which is unknown; give a bus, or its nodes as in "
                    "'mill.1'"
                )
            own = [
                nodes[bus][number]
                for number in numbers or sorted(nodes[bus])
                if is_phase[nodes[bus][number]]
            ]
            neutrals = [node for node in nodes[bus].values() if node >= 0 and not is_phase[node]]
            is_usable = len(neutrals) == 1 and not np.isnan(result.vm_pu[neutrals[0]])
            legs.append(legs_of(own, is_delta and len(own) > 1, neutrals[0] if is_usable else -1))
        self.legs = np.array([leg for own in legs for leg in own], int).reshape(-1, 2)
        self.owner = np.repeat(np.arange(len(legs)), list(map(len, legs)))

    def currents(self, linear: Linear) -> tuple[Matrix, Array]:
        """Those of 1 MW at each site, and whether it is supplied."""
        first, second = linear.circuit.place[self.legs].T
        share, count = 1 / np.bincount(self.owner)[self.owner], len(self.ids)
        is_live = np.bincount(self.owner, first < linear.circuit.count, count) > 0
        return linear.injections(first, second, self.owner, share, count), is_live


def linear_at(result: Result) -> Linear:
    """Taps and capacitors stay where the solve left them, and inverters go on following."""
    if not isinstance(result, Result) or not result.converged:
        raise InputError("expected the result of a solve that converged")
    (inputs, options), net = call_of(result), result.final_network
    prepared, phasors = nodal_of(net), result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    settings = nodal_settings(net, options._replace(tol=1e-10, max_iter=100))
    found = NodalSolution(net, prepared, inputs, settings, prepared.start_at(phasors))
    if found.code != CONVERGED:
        raise InputError(
            "the result lies at a limit, where it has no derivatives; solve at a little less load"
        )
    if (gap := np.nanmax(np.abs(found.vm_pu - result.vm_pu))) > 10 * max(options.tol, 1e-6):
        warn(
            f"the result is {gap:.1e} p.u. from the exact solution, where the derivatives are taken"
        )
    return Linear(found.runner)


def _by(quantity: str, power: str, doc: str) -> Any:
    def read(self: "Sensitivities") -> Floats:
        return getattr(self, f"_{quantity}")(power)

    read.__doc__ = doc
    return cached_property(read)


class Sensitivities:
    """Derivatives by the MW and Mvar that are injected, with a column for each of `buses`.

    Each is worked out when it is first read. Unsupplied buses have NaN.
    """

    buses: Array
    """The ids of the columns."""
    vm_by_p = _by("vm", "p", "The voltage magnitudes, in p.u. for each MW.")
    vm_by_q = _by("vm", "q", "Likewise for each Mvar.")
    va_by_p = _by("va", "p", "The voltage angles, in degrees for each MW.")
    va_by_q = _by("va", "q", "Likewise for each Mvar.")
    p_from_by_p = _by("p_from", "p", "The P into each branch at its from end, for each MW.")
    p_from_by_q = _by("p_from", "q", "Likewise for each Mvar.")
    q_from_by_p = _by("q_from", "p", "The Q into each branch at its from end, for each MW.")
    q_from_by_q = _by("q_from", "q", "Likewise for each Mvar.")
    loss_by_p = _by(
        "loss", "p", "The losses for each MW: one number for each column, from one pass."
    )
    loss_by_q = _by("loss", "q", "Likewise for each Mvar.")

    def __init__(self, result: Result, buses: Iterable[Any] | None, connection: str) -> None:
        self._linear, self._result, self._connection = linear_at(result), result, connection
        sites, self._changes = Sites(result, buses, connection), dict[str, Array]()
        self.buses, (self._currents, is_live) = sites.ids, sites.currents(self._linear)
        self._blank = np.where(is_live, 0.0, np.nan)
        self._places = self._linear.circuit.place[: len(result.vm_pu)]

    def _change(self, power: str) -> Array:
        if power not in self._changes:
            currents = self._currents * (1 if power == "p" else -1j)
            self._changes[power] = self._linear.solve(currents).T + self._blank
        return self._changes[power]

    def _relative(self, power: str) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._change(power)[self._places] / self._linear.v[self._places, None]

    def _vm(self, power: str) -> Floats:
        return self._relative(power).real * np.abs(self._linear.v[self._places, None])

    def _va(self, power: str) -> Floats:
        return np.degrees(self._relative(power).imag)

    def _flows(self, power: str) -> Array:
        (matrix, at, current) = self._linear.conductors
        view = self._linear.circuit.view
        change = self._change(power)
        rows = np.flatnonzero(view.wiring.conductors["terminal"][: len(at)] == 0)
        own = (
            change[at[rows]] * current[rows, None].conj()
            + self._linear.v[at[rows], None] * (matrix[rows] @ change).conj()
        )
        return np.add.reduceat(
            own, rows.searchsorted(view.wiring.branches["first"][: view.branches])
        )

    def _p_from(self, power: str) -> Floats:
        return self._flows(power).real

    def _q_from(self, power: str) -> Floats:
        return self._flows(power).imag

    def _adjoint(self, slope: Array, currents: Matrix) -> Array:
        """For the function whose change is Re(conj(slope) dV): by P, plus j times by Q."""
        return currents.T @ self._linear.adjoint(slope).conj()

    def _loss(self, power: str) -> Floats:
        (matrix, at, current), view = self._linear.conductors, self._linear.circuit.view
        branches = view.wiring.branches[: view.branches]
        lossy = np.repeat(branches["lossy"], branches["size"])
        slope = matrix.T.conj() @ (self._linear.v[at] * lossy)
        np.add.at(slope, at, current * lossy)
        found = self._adjoint(slope, self._currents)
        return (found.real if power == "p" else found.imag) + self._blank

    def gradient(self, weights: ArrayLike) -> tuple[Floats, Floats]:
        """The derivatives of `weights @ result.vm_pu` by P and by Q at every bus, in one pass."""
        v, table = self._linear.v, voltage_table(self._result.network)
        values = checks.column("weights", weights, len(self._places), table)
        if not np.isfinite(values).all():
            raise InputError("weights must be finite numbers")
        slope = np.zeros(len(v), complex)
        np.add.at(slope, self._places, values * np.exp(1j * np.angle(v[self._places])))
        currents, is_live = self._everywhere
        found = np.where(is_live, self._adjoint(slope, currents), complex(np.nan, np.nan))
        return found.real, found.imag

    @cached_property
    def _everywhere(self) -> tuple[Matrix, Array]:
        return Sites(self._result, None, self._connection).currents(self._linear)


def sensitivities(
    result: Result, buses: Iterable[Any] | None = None, *, connection: str = "wye"
) -> Sensitivities:
    """Exact derivatives of a solution by injected power, from one factorisation.

    Args:
        result: Of a solve that converged.
        buses: Where power is injected; by default at each bus in turn. In an unbalanced network
            a bus shares it equally among its phases, and "632.1" names one of them.
        connection: For those phases, "wye" or "delta". A part without earth needs the second.
    """
    return Sensitivities(result, buses, connection)


def admittance_matrix(net: AnyNetwork) -> Matrix:
    """The matrix of the branches and shunts, without loads and sources, as a SciPy CSR array.

    For a balanced network it is per unit, over the buses and then the junctions; a branch of no
    impedance gets a millionth of the median. For an unbalanced one it is in siemens, by node.
    """
    require_network(net)
    prepared = nodal_of(net)
    y = bus_matrix(
        prepared.circuit, len(prepared.model.passive.branches), "node", len(prepared.model.node_bus)
    )
    if isinstance(net, Network):
        return y / net.base_mva
    scale = prepared.model.ohms**-0.5
    return Matrix(y * scale * scale[:, None])
