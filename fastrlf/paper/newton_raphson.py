"""Newton-Raphson in polar coordinates, the paper's yardstick.

It works on the tree's nodes, where phase shifts only turn the angles and can be left out. The
power mismatch stands in for both the residual and the gradient of the stopping rule.
"""

import numpy as np
from scipy import sparse

from fastrlf.compiled.rules import ROUNDING, settled, voltage_excess
from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, STALLED, Complexes, Floats
from fastrlf.errors import UnsupportedError
from fastrlf.network.internal import label_of
from fastrlf.options import Options
from fastrlf.paper.linear import SingularError, superlu
from fastrlf.paper.riemannian import Ending
from fastrlf.paper.workspace import Workspace
from fastrlf.radial.kernels.equations import cone, voltage_ratio

_LEAST_IMPEDANCE = 1e-9  # below this, rounding in the voltages drowns the branch's flow
_HIGHEST_VM = 1e6  # an iterate beyond this has diverged, and would soon overflow


class _PolarModel:
    """The power balances of a tree by its admittance matrix. Voltages are those of all nodes."""

    def __init__(self, space: Workspace) -> None:
        problem = space.problem
        roots = problem.roots
        self._space = space
        self._roots = roots
        self._branches = problem.nodes[roots:].view(np.recarray)
        self._refuse_short_circuits()

        branches = self._branches
        self._series = 1 / (branches.r + 1j * branches.x)
        shape = (len(branches), len(problem.nodes))
        positions = (np.arange(len(branches)), branches.parent)
        behind_tap = sparse.csr_matrix((np.sqrt(branches.k), positions), shape)
        self._across = behind_tap - sparse.eye(*shape, k=roots)  # gives each impedance's voltage
        shunts = sparse.diags(problem.nodes["g"] + 1j * problem.nodes["b"])
        self._ybus = (self._across.T @ sparse.diags(self._series) @ self._across + shunts).tocsr()
        self._ybus_without_sources = self._ybus[roots:, roots:]

        self.loads = (problem.power_loads[0] + 1j * problem.power_loads[1])[roots:]
        self.rounding_floor = float(np.sum((ROUNDING * np.abs(self._series)) ** 2))

    def _refuse_short_circuits(self) -> None:
        z2 = self._branches.z2
        if z2.min() >= _LEAST_IMPEDANCE**2:
            return
        row = int(np.argmax(self._space.tree.branch_node == self._roots + z2.argmin()))
        raise UnsupportedError(
            f"{label_of(self._space.net, 'branch', row)} has next to no impedance, so the "
            "admittance matrix of method='newton-raphson' cannot resolve its flow; use the "
            "default method"
        )

    def voltages_at(self, x: Floats) -> tuple[Floats, Floats]:
        """The magnitudes, and the angles in radians, at a point in the paper's variables."""
        point = self._space.variables(x)
        vm = np.sqrt(np.concatenate([self._space.problem.v_source, point.v]))
        w = self._branches.k * vm[self._branches.parent] ** 2
        real, imaginary = voltage_ratio(self._branches, point.p, point.q, w)
        angle_steps = np.concatenate([np.zeros(self._roots), np.arctan2(imaginary, real)])
        return vm, self._space.tree.from_roots(angle_steps)

    def write_point(self, vm: Floats, va: Floats, x: Floats) -> None:
        """Fill a point in the paper's variables from the voltages."""
        branches = self._branches
        voltage = vm * np.exp(1j * va)
        current = self._series * (self._across @ voltage)
        flow = np.sqrt(branches.k) * voltage[branches.parent] * np.conj(current)
        point = self._space.variables(x)
        point.p[:] = flow.real
        point.q[:] = flow.imag
        point.current[:] = cone(flow.real, flow.imag, vm[branches.parent] ** 2)
        point.v[:] = vm[self._roots :] ** 2

    def injections(self, voltage: Complexes) -> Complexes:
        """The power that flows into the network at each node that is no source."""
        return (voltage * np.conj(self._ybus @ voltage))[self._roots :]

    def step(self, voltage: Complexes, injections: Complexes, mismatch: Floats) -> Floats:
        """Two rows: the changes of the angles, and the relative ones of the magnitudes.

        They are NaN if the Jacobian is singular.
        """
        phasors = sparse.diags(voltage[self._roots :])
        mutual = phasors @ (self._ybus_without_sources @ phasors).conj()
        diagonal = sparse.diags(injections)
        by_angle = 1j * (diagonal - mutual)
        by_log_vm = diagonal + mutual
        jacobian = sparse.bmat(
            [[by_angle.real, by_log_vm.real], [by_angle.imag, by_log_vm.imag]], format="csc"
        )
        try:
            return superlu(jacobian).solve(-mismatch).reshape(2, -1)
        except SingularError:
            return np.full((2, len(injections)), np.nan)


def newton_raphson(space: Workspace, options: Options, x: Floats) -> Ending:
    """Iterate from the voltages of x, and write the last iterate back to it."""
    model = _PolarModel(space)
    roots = space.problem.roots
    vm, va = model.voltages_at(x)
    history = []
    code = ITERATION_LIMIT
    excess = last_cost = np.inf
    step_length = voltage_change = np.nan
    for iteration in range(options.max_iter + 1):
        voltage = vm * np.exp(1j * va)
        injections = model.injections(voltage)
        surplus = injections + model.loads
        mismatch = np.concatenate([surplus.real, surplus.imag])
        cost = float(mismatch @ mismatch)
        history.append((cost, np.sqrt(cost), step_length, voltage_change))

        if max(cost, last_cost) <= model.rounding_floor:
            excess = 0.0  # the last step was rounding noise, which large admittances amplify
        if settled(excess, np.sqrt(cost), cost, options.tol, model.rounding_floor):
            code = CONVERGED
            break
        if iteration == options.max_iter:
            break

        angle_step, relative_step = model.step(voltage, injections, mismatch)
        new_vm = vm[roots:] * (1 + relative_step)
        if not np.all((new_vm > 0) & (new_vm < _HIGHEST_VM)):
            code = STALLED
            break
        excess = voltage_excess(vm[roots:] ** 2, new_vm**2, options.tol).max()
        voltage_change = np.abs(new_vm - vm[roots:]).max()
        step_length = 1.0
        last_cost = cost
        va[roots:] += angle_step
        vm[roots:] = new_vm
    model.write_point(vm, va, x)
    return Ending(code, len(history) - 1, np.array(history))
