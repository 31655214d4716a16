"""Send a solve to the fast path where it can run there, and to the general one otherwise."""

from typing import Any

import numpy as np

from fastrlf.kernels import layout
from fastrlf.kernels.fast_path import solve_one
from fastrlf.kernels.jit import compiled_for
from fastrlf.kernels.layout import POINT, Floats
from fastrlf.methods.options import DEFAULT, Options
from fastrlf.network import Network
from fastrlf.result import Result

_COMPILED: dict[bool, Any] = {}  # by whether there are extras; no other type ever differs


def _solve(*arguments: Any) -> tuple[int, int, int, float]:
    """`solve_one`. All arrays must be contiguous."""
    plain = arguments[1] is None
    if plain not in _COMPILED:
        _COMPILED[plain] = compiled_for(solve_one, *arguments)
    return _COMPILED[plain](*arguments)


def run(
    net: Network,
    p: Floats,
    q: Floats,
    source_vm: Floats,
    options: Options,
    start: Floats | None = None,
) -> Result:
    """Solve, from rows of (a, b, v) by node if `start` is given."""
    tree = net._tree
    if tree.fits_dense and (
        options is DEFAULT or (options[:4] == DEFAULT[:4] and not options.history)
    ):
        vm, va, reduction = np.empty(len(p)), np.empty(len(p)), tree.reduction
        own_loads = p is tree.loads[0] and q is tree.loads[1]
        if reduction is not None and start is None and (own_loads or reduction.holds_for(p, q)):
            plan, work = reduction.plan, np.empty(reduction.plan.size)
            point, code, iterations, _ = _solve(
                plan, None, work, p, q, source_vm, vm, va, 0.0, options.tol, options.max_iter
            )
            if code == layout.CONVERGED:  # only the whole forest may declare a failure
                return Result(net, work, point, code, iterations, vm, va, reduction)
        extras = tree.extras_for(options.q_limits)
        work = np.empty(tree.work_size)
        inputs = (tree.plan, extras, work, p, q, source_vm, vm, va)
        upright = 0.0
        if start is not None:
            # With borders, only a pass at the flat point shows which orientation is upright.
            upright = 1.0 if extras is None else _solve(*inputs, 0.0, options.tol, 0)[3]
            work[: POINT * len(start)] = start.ravel()
        point, code, iterations, _ = _solve(*inputs, upright, options.tol, options.max_iter)
        if code != layout.BAD_PIVOT:
            return Result(net, work, point, code, iterations, vm, va)
    from fastrlf.methods.general import run_general  # loads SciPy

    return run_general(net, p, q, source_vm, options, start)


def run_again(
    net: Network, p: Floats, q: Floats, source_vm: Floats, options: Options
) -> Result | None:
    """A solution that the warm start missed, if the no-load voltages lead to one.

    Behind a series capacitor LinDistFlow can ask an absurd Q of a PV bus, and its full step then
    leaves the basin. From no load every step is searched.
    """
    if (
        not net._tree.can_mislead
        or options[:4] != DEFAULT[:4]
        or options.max_iter < DEFAULT.max_iter
    ):
        return None
    result = run(net, p, q, source_vm, options._replace(flat=True))
    return result if result.converged else None


def start_from(net: Network, vm_pu: Floats, va_degree: Floats) -> Floats:
    """Rows of (a, b, v) by node, with the flows that these bus voltages would drive."""
    tree, nodes = net._tree, net._tree.nodes
    phasor = np.append(vm_pu * np.exp(1j * np.radians(va_degree)), np.nan + net.junction_base_kv)
    own = phasor[tree.bus_of]
    behind_tap = own[nodes["parent"]] * np.sqrt(nodes["k"]) * np.exp(1j * np.radians(nodes["turn"]))
    with np.errstate(all="ignore"):
        ratio = np.conj((1 - own / behind_tap) / (nodes["r"] + 1j * nodes["x"]))
    # Across a breaker the voltages differ by rounding alone and tell nothing of the flow.
    ratio = np.where(np.isfinite(ratio) & (nodes["z2"] > 1e-24), ratio, 0)
    rows = np.zeros((len(nodes), POINT))
    rows[:, layout.A], rows[:, layout.B] = ratio.real, ratio.imag
    rows[:, layout.V] = np.where(np.abs(own) > 0, np.abs(own) ** 2, 1.0)
    rows[: tree.roots, layout.V] = tree.source_vm**2
    return rows
