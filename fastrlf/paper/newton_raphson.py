"""Newton-Raphson in polar coordinates, the paper's yardstick.

It works on the tree's nodes, where phase shifts only turn the angles and can be left out. The
power mismatch stands in for both the residual and the gradient of the stopping rule.
"""

import numpy as np
from scipy import sparse

from fastrlf.compiled.rules import ROUNDING, settled, voltage_excess
from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, STALLED, Array, Floats
from fastrlf.errors import UnsupportedError
from fastrlf.network.internal import label_of
from fastrlf.options import Options
from fastrlf.paper.linear import SingularError, superlu
from fastrlf.paper.problem import Workspace
from fastrlf.paper.riemannian import Ending
from fastrlf.radial.kernels.equations import cone, voltage_ratio

_LEAST_IMPEDANCE = 1e-9


def _incidence(space: Workspace) -> tuple[sparse.csr_matrix, Array]:
    """The matrix from node voltages to the voltage across each impedance, and its admittance."""
    roots, nodes = space.problem.roots, space.problem.nodes[space.problem.roots :]
    if nodes["z2"].min() < _LEAST_IMPEDANCE**2:
        row = int(np.argmax(space.tree.branch_node == roots + nodes["z2"].argmin()))
        raise UnsupportedError(
            f"{label_of(space.net, 'branch', row)} has next to no impedance, so the admittance "
            "matrix of method='newton-raphson' cannot resolve its flow; use the default method"
        )
    j, shape = np.arange(space.count), (space.count, roots + space.count)
    upstream = sparse.csr_matrix((np.sqrt(nodes["k"]), (j, nodes["parent"])), shape)
    return upstream - sparse.eye(*shape, k=roots), 1 / (nodes["r"] + 1j * nodes["x"])


def newton_raphson(space: Workspace, options: Options, x: Floats) -> Ending:
    """Iterate from the voltages of x, and write the last iterate back to it."""
    problem, roots = space.problem, space.problem.roots
    nodes, rows = problem.nodes[roots:].view(np.recarray), x.reshape(4, -1)
    across, series = _incidence(space)
    shunts = sparse.diags(problem.nodes["g"] + 1j * problem.nodes["b"])
    ybus = (across.T @ sparse.diags(series) @ across + shunts).tocsr()
    inner, load = ybus[roots:, roots:], (problem.loads[0] + 1j * problem.loads[1])[roots:]
    vm = np.sqrt(np.concatenate([problem.v_source, rows[3]]))
    real, imaginary = voltage_ratio(nodes, rows[0], rows[1], nodes.k * vm[nodes.parent] ** 2)
    va = space.tree.from_roots(np.concatenate([np.zeros(roots), np.arctan2(imaginary, real)]))
    floor = float(np.sum((ROUNDING * np.abs(series)) ** 2))
    code, history, excess, change = ITERATION_LIMIT, [], np.inf, np.nan
    for iteration in range(options.max_iter + 1):
        voltage = vm * np.exp(1j * va)
        power = (voltage * np.conj(ybus @ voltage))[roots:]
        mismatch = np.concatenate([(power + load).real, (power + load).imag])
        cost = float(mismatch @ mismatch)
        history.append((cost, np.sqrt(cost), 1.0 if iteration else np.nan, change))
        if iteration and max(cost, history[-2][0]) <= floor:
            excess = 0.0  # the last step was rounding noise, which large admittances amplify
        if settled(excess, np.sqrt(cost), cost, options.tol, floor):
            code = CONVERGED
        if code == CONVERGED or iteration == options.max_iter:
            break
        own = sparse.diags(voltage[roots:])
        mutual, diagonal = own @ (inner @ own).conj(), sparse.diags(power)
        by_angle, by_log_vm = 1j * (diagonal - mutual), diagonal + mutual
        blocks = [[by_angle.real, by_log_vm.real], [by_angle.imag, by_log_vm.imag]]
        try:
            step = superlu(sparse.bmat(blocks, format="csc")).solve(-mismatch).reshape(2, -1)
        except SingularError:
            step = np.full((2, space.count), np.nan)
        old, new = vm[roots:].copy(), vm[roots:] * (1 + step[1])
        if not np.all((new > 0) & (new < 1e6)):
            code = STALLED
            break
        va[roots:], vm[roots:] = va[roots:] + step[0], new
        excess, change = voltage_excess(old**2, new**2, options.tol).max(), np.abs(new - old).max()
    flow = np.sqrt(nodes.k) * voltage[nodes.parent] * np.conj(series * (across @ voltage))
    rows[0], rows[1] = flow.real, flow.imag
    rows[2], rows[3] = cone(flow.real, flow.imag, vm[nodes.parent] ** 2), vm[roots:] ** 2
    return code, len(history) - 1, np.array(history)
