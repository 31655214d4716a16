"""Run the interior-point method from one start after another, and explain if it finds nothing."""

from collections.abc import Iterator

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import ConvergenceError, listing
from fastrlf.network import Network
from fastrlf.network.internal import label_of
from fastrlf.network.limits import MARGIN
from fastrlf.optimal.interior import Optimum, minimize
from fastrlf.optimal.problem import Program
from fastrlf.optimal.starts import flat_start, load_flow_start, swept_start, with_prices
from fastrlf.options import DEFAULT
from fastrlf.result import Result
from fastrlf.result.optimal import Limit
from fastrlf.solving.dispatch import reach_of, run

_SLACKS = (0.01, 0.1, 1.0)  # how far inside its limits a run starts; more is slower but safer
_FEW_LOOPS = 8  # sweeps know nothing of loops, so with more a load flow is the better start
_BROKEN = 1e-6  # a constraint's function above this counts as broken
_MOST_LISTED = 5


def find_optimum(net: Network, program: Program) -> Optimum:
    """A local optimum. Raises ConvergenceError, which names the limits that cannot be met."""
    _require_fixed_voltages_within_limits(net, program)
    for start in _starts(net, program):
        optimum = _minimize_from(program, start)
        if optimum is not None:
            return optimum

    nearest = _nearest_to_feasible(net, program)
    if nearest is None:
        raise ConvergenceError(
            "no dispatch was found, even with the limits lifted; the load may be more than the "
            "network can carry"
        )
    broken = _broken_limits(net, program, nearest)
    if broken:
        raise ConvergenceError(
            "no dispatch meets the limits; the nearest that was found breaks "
            f"{listing(broken, len(broken), _MOST_LISTED)}"
        )
    optimum = _minimize_from(program, nearest.point)
    if optimum is None:
        raise ConvergenceError(
            "the limits can be met, but the method did not converge to an optimum; check the costs"
        )
    return optimum


def _minimize_from(program: Program, start: Floats) -> Optimum | None:
    priced = with_prices(program, start)
    runs = (minimize(program.problem, program.feeder.loops, priced, slack) for slack in _SLACKS)
    return next(filter(None, runs), None)


def _starts(net: Network, program: Program) -> Iterator[Floats]:
    """The start points, the likeliest first. A load flow is among them only if it converges."""
    has_few_loops = len(program.feeder.loops.copies) <= _FEW_LOOPS
    if has_few_loops:
        yield swept_start(program)
    flow = Result(net, run(net, reach_of(net).stored_inputs, DEFAULT._replace(controls=False)))
    if flow.converged:
        yield load_flow_start(program, flow)
    yield flat_start(program)
    if not has_few_loops:
        yield swept_start(program)


def _nearest_to_feasible(net: Network, program: Program) -> Optimum | None:
    """The point that breaks the limits least, over all starts."""
    problem = program.least_violation_problem()
    rows = program.feeder.rows
    nearest = None
    for start in _starts(net, program):
        start = with_prices(program, start)
        start[rows.prices : rows.units] = 0
        runs = (minimize(problem, program.feeder.loops, start, slack) for slack in _SLACKS[1:])
        optimum = next(filter(None, runs), None)
        if optimum is not None and (nearest is None or _excess(optimum) < _excess(nearest)):
            nearest = optimum
        if nearest is not None and nearest.barrier["h"].max() <= _BROKEN:
            break
    return nearest


def _excess(optimum: Optimum) -> float:
    return float(np.maximum(optimum.barrier["h"], 0).sum())


def _broken_limits(net: Network, program: Program, nearest: Optimum) -> list[str]:
    """Each limit that a point breaks and by how much, the worst first."""
    h = nearest.barrier["h"]
    texts: dict[str, str] = {}
    for row in np.argsort(-h, kind="stable")[: np.count_nonzero(h > _BROKEN)].tolist():
        limit = Limit(program.constraints.kinds[row])
        name = f"{limit} of {label_of(net, limit.table, program.constraints.elements[row])}"
        excess = program.excess(nearest.point, row, h[row])
        texts.setdefault(name, f"{name} by {excess:.3g}{limit.unit}")
    return list(texts.values())


def _require_fixed_voltages_within_limits(net: Network, program: Program) -> None:
    """Raise an error if a voltage that no dispatch can move lies beyond its bus's limits."""
    bands = program.voltages
    vm_pu = bands.set_points.copy()
    sources = np.flatnonzero(bands.is_held)
    vm_pu[sources] = bands.source_vm_pu[sources]
    for limit, excess in ((Limit.VM_MIN, bands.low - vm_pu), (Limit.VM_MAX, vm_pu - bands.high)):
        if (excess > MARGIN).any():
            node = int(np.nanargmax(excess))
            holder = "fixed source" if bands.is_held[node] else "set point of a generator"
            bus = label_of(net, "bus", program.feeder.tree.bus_of[node])
            raise ConvergenceError(
                f"no dispatch meets the limits: the {holder} breaks {limit} of {bus} by "
                f"{excess[node]:.3g} p.u."
            )
