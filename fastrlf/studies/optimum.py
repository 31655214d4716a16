"""Optimal power flow: check the call, run the interior-point method, and verify what it finds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import CONVERGED, Floats
from fastrlf.errors import ConvergenceError, InputError, UnsupportedError, listing, warn
from fastrlf.network import Network
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.internal import AnyNetwork, label_of, places, prepared, require_balanced
from fastrlf.optimal.interior import Outcome, minimize
from fastrlf.optimal.kernels.layout import FAR
from fastrlf.optimal.problem import WIDE, Program
from fastrlf.options import DEFAULT
from fastrlf.result import Result
from fastrlf.result.optimal import OptimalResult
from fastrlf.result.solution import Solution
from fastrlf.solving.dispatch import inputs_of, needs_nodal, reach_of, run, run_again

_OBJECTIVES = ("cost", "losses", "curtailment")
_PROGRAMS = {name: (lambda net, name=name: Program(net, name)) for name in _OBJECTIVES}
_EXACT, _FROZEN = DEFAULT._replace(tol=1e-9), DEFAULT._replace(controls=False)
_TABLES = {"vm_min": "bus", "vm_max": "bus", "rating": "branch"}  # the others are of generators


def _has_costs(net: Network) -> bool:
    columns = (getattr(net, key) for key in COST_FIELDS)
    return any(map(checks.has_any, columns)) or checks.has_any(net.gen_cost_points != "")


def _label(net: Network, name: str, element: int) -> str:
    return label_of(net, _TABLES.get(name, "generator"), element)


def _excess(program: Program, row: Any, h: float) -> tuple[float, str]:
    """By how much a limit of this value is broken, in its own unit."""
    name, limit = program.names[row], program.problem.limits[row]
    if name.startswith("vm"):
        return abs((abs(limit["d"]) + limit["a"] * h) ** 0.5 - abs(limit["d"]) ** 0.5), " p.u."
    if name in ("rating", "inverter"):
        return 100 * ((1 + h) ** 0.5 - 1), "%"
    return h * program.forest.base, " MW" if name[0] == "p" else " Mvar"


def _failure(net: Network, program: Program) -> str:
    """Lets the network's and the sources' limits break, as little as will do."""
    problem, forest = program.problem, program.forest
    limits, units, start = problem.limits.copy(), problem.units.copy(), program.start.copy()
    n = len(forest.nodes)
    at_source = np.isin(limits["row"], 3 * n + np.flatnonzero(units["node"] < forest.roots))
    at_source &= ~np.isin(program.names, ("", "segment"))
    limits["penalty"] = np.isin(program.names, (*_TABLES, "inverter")) | at_source
    units["c1"] = units["c2"] = units["d1"] = units["d2"] = start[2 * n : 3 * n] = 0
    limits["a"][program.names == "segment"] = 0
    found = minimize(problem._replace(limits=limits, units=units, refund=0.0), forest, start, 0.1)
    if not found.solved:
        return (
            "no dispatch was found, even with the limits lifted; the load may be more than the "
            "network can carry"
        )
    broken: dict[str, tuple[float, str]] = {}
    beyond = found.barrier["h"]
    for row in np.argsort(-beyond, kind="stable")[: np.sum(beyond > 1e-6)].tolist():
        name = program.names[row]
        what = f"{name} of {_label(net, name, program.elements[row])}"
        broken.setdefault(what, _excess(program, row, beyond[row]))
    if not broken:
        return (
            "the limits can be met, but the method did not converge to an optimum; check the costs"
        )
    texts = (f"{what} by {size:.3g}{unit}" for what, (size, unit) in broken.items())
    return (
        "no dispatch meets the limits; the nearest that was found breaks "
        f"{listing(texts, len(broken), 5)}"
    )


def _starts(net: Network, program: Program) -> Iterator[tuple[Floats, float]]:
    """Sweeps know nothing of loops, so where there are many a load flow gives the first start."""
    is_meshed = len(program.forest.copies) > 8
    if not is_meshed:
        yield program.start, 0.01
    flow = Result(net, run(net, reach_of(net).own, _FROZEN))
    starts = [program.start_at(flow), program.start] if flow.converged else [program.start]
    yield from ((start, slack) for start in starts for slack in (0.01, 0.1, 1.0))


def _dispatched(net: Network, program: Program, found: Outcome) -> Network:
    forest, rows = program.forest, program.generators
    p, q, vm = np.array(net.gen_p_mw), np.array(net.gen_q_mvar), np.array(net.gen_vm_pu)
    p[rows], q[rows], _ = forest.base * found.point[3 * len(forest.nodes) :][: len(rows)].T
    vm[rows] = np.nan
    sources = np.sqrt(found.point[: forest.roots, 0])
    return net.replace(gen_p_mw=p, gen_q_mvar=q, gen_vm_pu=vm, source_vm_pu=sources, controls=())


def _objective(net: Network, program: Program, result: OptimalResult) -> float:
    rows = program.generators
    p, q = result.network.gen_p_mw[rows], result.network.gen_q_mvar[rows]  # as dispatched
    if program.objective == "losses":
        return result.loss_mw
    if program.objective == "curtailment":
        return float((net.gen_p_max_mw[rows] - p)[program.curtailable[: len(rows)]].sum())
    terms = zip(COST_FIELDS, (np.ones(len(p)), p, p * p, q, q * q), strict=True)
    pieces = (np.max(slopes * p[k] + offsets) for k, (slopes, offsets) in program.segments.items())
    return float(sum(getattr(net, key)[rows] @ values for key, values in terms) + sum(pieces))


def _binding(net: Network, program: Program, found: Outcome) -> dict[tuple[str, Any], float]:
    """The limits that bind, each with what a unit more of it would save."""
    rows, n = np.flatnonzero(found.barrier["z"] > found.barrier["s"]), len(program.forest.nodes)
    rows = rows[program.names[rows] != "segment"]
    names, limits = program.names[rows], program.problem.limits.take(rows)
    for row in limits["row"][names == ""].tolist():
        runaway = f"a generator runs to {WIDE:g} times the load; give it limits"
        what = "a voltage falls without limit; give vm_min_pu" if row < n else runaway
        raise ConvergenceError(f"the problem has no optimum: {what}")
    at, per_unit = limits["row"], np.where(limits["curve"] != 0, 2.0, 1 / program.forest.base)
    per_unit = np.where(at < n, 2 * np.abs(limits["d"]) ** 0.5, per_unit)
    # A current's limit is scaled by the squared voltage at its end.
    v = np.where(limits["kind"] == FAR, found.point[at - n, 0], found.point[at, 2])
    values = found.barrier["z"][rows] * program.scale * per_unit * np.where(limits["c"], v, 1.0)
    ids, prices = {"bus": places(net).lookup.ids, "branch": net.branch_ids}, dict[Any, float]()
    elements = program.elements[rows].tolist()
    for name, row, value in zip(names.tolist(), elements, values.tolist(), strict=True):
        key = name, ids[_TABLES[name]][row].item() if name in _TABLES else row
        prices[key] = prices.get(key, 0.0) + value
    return prices


def _require_held_within_limits(net: Network, program: Program) -> None:
    forest, (low, high) = program.forest, program.stated_vm
    for node in np.flatnonzero(forest.nodes["held"]).tolist():
        vm = program.start[node, 0] ** 0.5
        if (excess := max(low[node] - vm, vm - high[node])) > 1e-9:
            name = "vm_min" if vm < low[node] else "vm_max"
            raise ConvergenceError(
                f"no dispatch meets the limits: the fixed source breaks {name} of "
                f"{label_of(net, 'bus', forest.bus[node])} by {excess:.3g} p.u."
            )


def _is_at(flow: Solution, squared: Floats) -> bool:
    return flow.code == CONVERGED and np.nanmax(np.abs(flow.vm_pu**2 - squared)) < 2e-6


def optimize(net: AnyNetwork, objective: str | None = None) -> OptimalResult:
    """Find a locally optimal dispatch of a balanced network, and check it by a load flow.

    It respects the voltage limits, the ratings, and the generators' ranges and `gen_rating_mva`.
    docs/planning.md says what may move.

    Args:
        net: The network.
        objective: "cost", "losses" or "curtailment". By default the cost if there is one, and
            else the losses.

    Raises:
        ConvergenceError: No optimum was found. It names the limits that cannot be met.
    """
    net = require_balanced(net, "optimize")
    objective = checks.choice(
        "objective", objective or ("cost" if _has_costs(net) else "losses"), _OBJECTIVES
    )
    if objective == "cost" and not _has_costs(net):
        raise InputError("no generator has a cost; give gen_cost_per_mw, or minimise the losses")
    if reason := needs_nodal(net, _FROZEN):
        raise UnsupportedError(f"optimize cannot handle {reason}")
    inputs_of(net)  # warns of unsupplied buses
    if net.controls:
        warn(
            "optimize leaves taps and capacitors as they stand, and dispatches inverters and "
            "storage freely"
        )
    program = prepared(net, _PROGRAMS[objective])
    forest, n = program.forest, len(program.forest.nodes)
    if objective == "cost" and len(program.unpriced):
        warn(
            f"{label_of(net, 'source', program.unpriced[0])} has no generator, so its power costs "
            "nothing"
        )
    _require_held_within_limits(net, program)
    for start, slack in _starts(net, program):
        if (found := minimize(program.problem, forest, start, slack)).solved:
            break
    else:
        raise ConvergenceError(_failure(net, program))
    binding, dispatched = _binding(net, program, found), _dispatched(net, program, found)
    nodes, inputs = forest.node_of[: len(net.bus_ids)], reach_of(dispatched).own

    def by_bus(values: Floats) -> Floats:
        return np.where(nodes < 0, np.nan, values[nodes])

    vm = np.sqrt(found.point[forest.node_of, 0])
    flow = run_again(dispatched, inputs, _EXACT, run(dispatched, inputs, _EXACT))
    if not _is_at(flow, by_bus(found.point[:n, 0])):  # a transmission grid needs its voltages held
        dispatched = dispatched.replace(
            gen_vm_pu=np.where(net.gen_vm_pu > 0, vm[places(net).gen], np.nan)
        )
        flow = run_again(dispatched, inputs, _EXACT, run(dispatched, inputs, _EXACT))
    if not _is_at(flow, by_bus(found.point[:n, 0])):
        raise ConvergenceError(
            "the optimum that was found is no operating point, as a load flow with its dispatch "
            "differs; give vm_min_pu"
        )
    result = OptimalResult(dispatched, flow, None, (inputs, _EXACT))
    at = places(net).gen[program.generators]
    if len(shared := program.generators[np.bincount(at)[at] > 1]):  # a load flow divides Q by range
        result.q_gen_mvar[shared] = dispatched.gen_q_mvar[shared]
    prices = found.point[2 * n : 3 * n] - [program.problem.refund, 0, 0]
    prices *= program.scale / forest.base
    result.objective, result.iterations = _objective(net, program, result), found.iterations
    result.price_p, result.price_q = by_bus(prices[:, 0]), by_bus(prices[:, 1])
    result.binding, result.limit_prices = list(binding), np.array(list(binding.values()))
    return result
