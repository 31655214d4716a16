"""Sensitivities: how a solution follows the power that is injected at its buses."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import CONVERGED, Array, Booleans, Complexes, Floats
from fastrlf.errors import InputError, warn
from fastrlf.labels import labelled_rows
from fastrlf.network import Network
from fastrlf.network.controls import Id
from fastrlf.network.internal import AnyNetwork, require_network, rows_of, voltage_table
from fastrlf.nodal.linear import Linear, Matrix, bus_matrix
from fastrlf.nodal.solution import NodalSolution
from fastrlf.options import DEFAULT
from fastrlf.result import Result
from fastrlf.result.single import call_of
from fastrlf.solving.dispatch import nodal_of, nodal_settings
from fastrlf.studies.injection_sites import injection_sites

# Derivatives are taken at the exact solution, so the result is first polished this far.
_POLISH_TOL = 1e-10
_POLISH_MAX_ITER = 100
_USUAL_GAP = 10  # times `tol`: a result further than this from the exact solution gets a warning


def linear_at(result: Result) -> Linear:
    """The tangent at a result. Taps and capacitors stay, and inverters go on following."""
    if not isinstance(result, Result) or not result.converged:
        raise InputError("expected the result of a solve that converged")
    inputs, options = call_of(result)
    net = result.final_network
    nodal = nodal_of(net)
    settings = nodal_settings(net, options._replace(tol=_POLISH_TOL, max_iter=_POLISH_MAX_ITER))
    start = nodal.start_at(result.vm_pu * np.exp(1j * np.radians(result.va_degree)))
    exact = NodalSolution(net, nodal, inputs, settings, start)
    if exact.code != CONVERGED:
        raise InputError(
            "the result lies at a limit, where it has no derivatives; solve at a little less load"
        )
    gap = np.nanmax(np.abs(exact.vm_pu - result.vm_pu))
    if gap > _USUAL_GAP * max(options.tol, DEFAULT.tol):
        warn(
            f"the result is {gap:.1e} p.u. from the exact solution, where the derivatives are taken"
        )
    return Linear(exact.runner)


class _Response:
    """How a solution changes with one column of injected currents for each site."""

    def __init__(self, linear: Linear, currents: Matrix, is_supplied: Booleans, shown: int) -> None:
        self._linear = linear
        self._currents = currents
        self._nan_if_unsupplied = np.where(is_supplied, 0.0, np.nan)
        self._places = linear.circuit.place[:shown]  # of the buses or nodes that results show

    @cached_property
    def _voltage_change(self) -> Complexes:
        """(places, sites)"""
        return self._linear.solve(self._currents).T + self._nan_if_unsupplied

    def _relative_change(self) -> Complexes:
        with np.errstate(invalid="ignore", divide="ignore"):  # where no source reaches
            return self._voltage_change[self._places] / self._linear.v[self._places, None]

    def vm_pu(self) -> Floats:
        return self._relative_change().real * np.abs(self._linear.v[self._places, None])

    def va_degree(self) -> Floats:
        return np.degrees(self._relative_change().imag)

    def from_end_mva(self) -> Complexes:
        """The change of S = V conj(I), summed over each branch's first terminal."""
        matrix, places, currents = self._linear.conductors
        view = self._linear.circuit.view
        change = self._voltage_change
        rows = np.flatnonzero(view.wiring.conductors["terminal"][: len(places)] == 0)
        by_voltage = change[places[rows]] * currents[rows, None].conj()
        by_current = self._linear.v[places[rows], None] * (matrix[rows] @ change).conj()
        first_rows = rows.searchsorted(view.wiring.branches["first"][: view.branches])
        return np.add.reduceat(by_voltage + by_current, first_rows)

    def of_function(self, slope: Complexes) -> Floats:
        """The change of a function of the voltages that changes by Re(conj(slope) dV)."""
        change = self._currents.T @ self._linear.adjoint(slope).conj()
        return change.real + self._nan_if_unsupplied


class Sensitivities:
    """Derivatives by the MW and Mvar that are injected, with a column for each of `buses`.

    Each is worked out when it is first read. Unsupplied buses have NaN.
    """

    buses: Array
    """The ids of the columns."""

    def __init__(self, result: Result, buses: Iterable[Id] | None, connection: str) -> None:
        self._linear = linear_at(result)
        self._result = result
        self._connection = connection
        self.buses, self._by_p, self._by_q = self._responses(buses)

    @cached_property
    def vm_by_p(self) -> Floats:
        """The voltage magnitudes, in p.u. for each MW."""
        return self._by_p.vm_pu()

    @cached_property
    def vm_by_q(self) -> Floats:
        """The voltage magnitudes, in p.u. for each Mvar."""
        return self._by_q.vm_pu()

    @cached_property
    def va_by_p(self) -> Floats:
        """The voltage angles, in degrees for each MW."""
        return self._by_p.va_degree()

    @cached_property
    def va_by_q(self) -> Floats:
        """The voltage angles, in degrees for each Mvar."""
        return self._by_q.va_degree()

    @cached_property
    def p_from_by_p(self) -> Floats:
        """The P into each branch at its from end, for each MW."""
        return self._by_p.from_end_mva().real

    @cached_property
    def p_from_by_q(self) -> Floats:
        """The P into each branch at its from end, for each Mvar."""
        return self._by_q.from_end_mva().real

    @cached_property
    def q_from_by_p(self) -> Floats:
        """The Q into each branch at its from end, for each MW."""
        return self._by_p.from_end_mva().imag

    @cached_property
    def q_from_by_q(self) -> Floats:
        """The Q into each branch at its from end, for each Mvar."""
        return self._by_q.from_end_mva().imag

    @cached_property
    def loss_by_p(self) -> Floats:
        """The losses for each MW: one number for each column, from one pass."""
        return self._by_p.of_function(self._loss_slope())

    @cached_property
    def loss_by_q(self) -> Floats:
        """The losses for each Mvar."""
        return self._by_q.of_function(self._loss_slope())

    def gradient(self, weights: ArrayLike) -> tuple[Floats, Floats]:
        """The derivatives of `weights @ result.vm_pu` by P and by Q at every bus, in one pass.

        A pandas Series or a dict goes by id, and what it leaves out has no weight.
        """
        v = self._linear.v
        places = self._linear.circuit.place[: len(self._result.vm_pu)]
        slope = np.zeros(len(v), complex)
        np.add.at(slope, places, self._checked(weights) * np.exp(1j * np.angle(v[places])))
        _, by_p, by_q = self._everywhere
        return by_p.of_function(slope), by_q.of_function(slope)

    def _checked(self, weights: object) -> Floats:
        """The weights as an array with an entry for each bus or node."""
        net = self._result.network
        table = voltage_table(net)
        values = np.zeros(len(self._result.vm_pu))
        labelled = labelled_rows(weights)
        rows = np.arange(len(values))
        if labelled is not None:
            weights = labelled.values
            # Labels 0, 1, 2 and so on are only pandas's numbering, unless a bus has the id 0.
            is_plain = labelled.labels == rows.tolist() and 0 not in net.bus_ids.tolist()
            rows = rows if is_plain else rows_of(net, "weights", table, labelled.labels)
        values[rows] = checks.column("weights", weights, len(rows), table)
        if not np.isfinite(values).all():
            raise InputError("weights must be finite numbers")
        return values

    def _responses(self, buses: Iterable[Id] | None) -> tuple[Array, _Response, _Response]:
        """The ids of some sites, and the responses to 1 MW and to 1 Mvar at each."""
        sites = injection_sites(self._result, buses, self._connection)
        currents, is_supplied = sites.unit_currents(self._linear)
        shown = len(self._result.vm_pu)
        by_p = _Response(self._linear, currents, is_supplied, shown)
        by_q = _Response(self._linear, currents * -1j, is_supplied, shown)
        return sites.ids, by_p, by_q

    @cached_property
    def _everywhere(self) -> tuple[Array, _Response, _Response]:
        return self._responses(None)

    def _loss_slope(self) -> Complexes:
        """The losses are the sum of Re(V conj(I)) over the conductors of all but shunts."""
        matrix, places, currents = self._linear.conductors
        view = self._linear.circuit.view
        branches = view.wiring.branches[: view.branches]
        is_lossy = np.repeat(branches["lossy"], branches["size"])
        slope = matrix.T.conj() @ (self._linear.v[places] * is_lossy)
        np.add.at(slope, places, currents * is_lossy)
        return slope


def sensitivities(
    result: Result, buses: Iterable[Id] | None = None, *, connection: str = "wye"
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
    impedance gets a tiny share of the median. For an unbalanced one it is in siemens, by node.
    """
    require_network(net)
    nodal = nodal_of(net)
    model = nodal.model
    y = bus_matrix(nodal.circuit, len(model.passive.branches), "node", len(model.node_bus))
    if isinstance(net, Network):
        return y / net.base_mva
    scale = model.ohms**-0.5
    return Matrix(y * scale * scale[:, None])
