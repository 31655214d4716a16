"""Pick the solver for a network and a call: the tree, the nodal one, or the paper's general one."""

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import CONVERGED, Floats, Inputs, Integers, ScenarioSource, Stopping
from fastrlf.errors import UnsupportedError
from fastrlf.network import Network, UnbalancedNetwork
from fastrlf.network.controls import built_in_controls
from fastrlf.network.internal import AnyNetwork, prepared, require_network
from fastrlf.network.limits import lost_load_mw
from fastrlf.network.loads import checked_inputs, warn_unsupplied
from fastrlf.network.voltage_checks import VoltageChecks, unbalanced_checks
from fastrlf.options import DEFAULT, Options, deserves_retry
from fastrlf.radial.batch import TreeLanes
from fastrlf.radial.single import solve_on_tree, start_from
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.result.batch import BatchArrays
from fastrlf.result.single import Call
from fastrlf.result.solution import Solution
from fastrlf.result.unbalanced import UnbalancedResult

# The nodal and the general solver are imported where they are used, as many programs need neither.
if TYPE_CHECKING:
    from fastrlf.nodal.load_flow import Settings
    from fastrlf.nodal.prepared import Prepared

_DEFAULT_STOPPING = DEFAULT.stopping
_NODAL_MAX_ITER = 150  # frozen steps are many and cheap


class Voltages(Protocol):
    """A result or a solution from which a solve can start."""

    vm_pu: Floats
    va_degree: Floats


class Lanes(Protocol):
    """A solver's part in one batch."""

    effort: int  # of a scenario, in solves of one node
    doubts_failures: bool  # whether a failed scenario deserves `run_again`

    def worker(self) -> Callable[[slice, ScenarioSource], Floats]:
        """For one thread: a function that solves some rows of the batch and returns their codes."""

    def results(self) -> BatchArrays:
        """The arrays, by the names that BatchResult gives them."""


class Reach(NamedTuple):
    """What the sources of a network reach."""

    stored_inputs: Inputs  # the network's own loads and source voltages
    unsupplied: Integers  # the positions of the buses or nodes that they do not reach
    lost_loads: Integers  # and of the entries of `p_load_mw` that are cut off
    lost_shares: Floats | float = 1.0  # how much of each is, as a load may lose only some phases

    def lost_mw(self, p_load_mw: Floats) -> Floats:
        """The MW of each of the `lost_loads`, or NaN if it is idle. Leading axes are kept."""
        return lost_load_mw(p_load_mw[..., self.lost_loads] * self.lost_shares)


def _prepare_nodal(net: AnyNetwork) -> "Prepared":
    from fastrlf.nodal.balanced import balanced_model
    from fastrlf.nodal.model import unbalanced_model
    from fastrlf.nodal.prepared import Prepared

    if not isinstance(net, Network):
        return Prepared(net, unbalanced_model(net))
    tree = tree_of(net)
    start = tree.no_load_phasors() if len(tree.borders.pv_nodes) else None
    return Prepared(net, balanced_model(net, start))


def nodal_of(net: AnyNetwork) -> "Prepared":
    """What the nodal solver keeps of a network."""
    return prepared(net, _prepare_nodal)


def nodal_settings(net: AnyNetwork, options: Options) -> "Settings":
    """The options as the nodal solver takes them."""
    from fastrlf.nodal.load_flow import Settings

    is_stated = options.stated_max_iter is not None
    stopping = Stopping(options.tol, options.max_iter if is_stated else _NODAL_MAX_ITER)
    q_limits = options.q_limits if isinstance(net, Network) else "release"
    if q_limits and isinstance(net, Network):
        tree_of(net).borders.checked_records()  # names limits that leave no range
    return Settings(stopping, q_limits, options.controls, is_stated, options.step_hours)


def find_voltage_checks(net: UnbalancedNetwork) -> VoltageChecks:
    """Which voltages count against the limits. That follows from those at no load."""
    nodal = nodal_of(net)
    no_load = nodal.no_load_phasors() / net.source_vm_pu.max()
    return unbalanced_checks(net, no_load, nodal.is_phase)


def _differs_by_direction(net: Network) -> bool:
    return has_any(net.r_back_pu) or has_any(net.x_back_pu)


def needs_nodal(net: AnyNetwork, options: Options) -> str:
    """Why only the nodal solver will do, or "" if the others can serve."""
    if not isinstance(net, Network):
        return "an unbalanced network"
    if net.controls and options.controls and built_in_controls(net.controls):
        return "controls, unless controls=False freezes them"
    return "an impedance that differs by direction" if prepared(net, _differs_by_direction) else ""


def reach_of(net: AnyNetwork) -> Reach:
    """Prepare the network, and tell what its sources reach. Warns of parts without an earth."""
    if isinstance(net, Network):
        tree = tree_of(net)
        return Reach(tree.stored_inputs, tree.unsupplied, tree.unsupplied)
    nodal = nodal_of(net)
    nodal.warn_of_floating()
    return Reach(nodal.model.stored_inputs, nodal.unsupplied, nodal.lost_loads, nodal.lost_shares)


def inputs_of(net: AnyNetwork, p_load_mw: object = None, q_load_mvar: object = None) -> Inputs:
    """The checked inputs of one solve. Warns of unsupplied buses."""
    if isinstance(net, Network):  # as reach_of, whose tuple would cost a small solve 5%
        tree = tree_of(net)
        inputs = tree.stored_inputs
        unsupplied = tree.unsupplied
    else:
        require_network(net)
        inputs, unsupplied, _, _ = reach_of(net)
    if p_load_mw is not None or q_load_mvar is not None:
        inputs = checked_inputs(net, inputs, p_load_mw, q_load_mvar)
    if len(unsupplied):
        lost_mw = np.nansum(reach_of(net).lost_mw(inputs.p))
        warn_unsupplied(net, unsupplied, f"{lost_mw:.6g} MW")
    return inputs


def can_mislead(net: AnyNetwork) -> bool:
    """Whether the usual start may miss a solution that exists."""
    return not isinstance(net, Network) or tree_of(net).can_mislead


def result_of(
    net: AnyNetwork,
    solution: Solution,
    explain: Callable[[], str] | None = None,
    call: Call | None = None,
) -> Result:
    """A result of the class that suits the network."""
    kind = Result if isinstance(net, Network) else UnbalancedResult
    return kind(net, solution, explain, call)


def lanes_for(
    net: AnyNetwork, count: int, wanted: Collection[str], options: Options, varies_generation: bool
) -> Lanes:
    """The solver for a batch of `count` scenarios, of which the `wanted` outputs are kept."""
    is_plain = not (needs_nodal(net, options) or varies_generation)
    if isinstance(net, Network) and is_plain and tree_of(net).fits_dense:
        return TreeLanes(net, count, wanted, options.stopping, options.q_limits)
    from fastrlf.nodal.batch import NodalLanes

    lanes = NodalLanes(net, nodal_of(net), count, wanted, nodal_settings(net, options))
    lanes.doubts_failures = is_plain  # the paper's variables may still find a solution
    return lanes


def run_nodal(
    net: AnyNetwork, inputs: Inputs, options: Options, earlier: Voltages | None
) -> Solution:
    """One attempt by the nodal solver."""
    from fastrlf.nodal.solution import NodalSolution

    nodal = nodal_of(net)
    start = None
    if earlier is not None:
        start = nodal.start_at(earlier.vm_pu * np.exp(1j * np.radians(earlier.va_degree)))
    return NodalSolution(net, nodal, inputs, nodal_settings(net, options), start)


def run(
    net: AnyNetwork, inputs: Inputs, options: Options, earlier: Voltages | None = None
) -> Solution:
    """One attempt by the solver that suits, from an earlier solution if one is given."""
    is_fast = options is DEFAULT or options.is_fast
    reason = needs_nodal(net, options)
    if reason or not isinstance(net, Network):
        if not is_fast:
            raise UnsupportedError(
                "only the default method, start and linear solver, without a history, can handle "
                f"{reason}"
            )
        return run_nodal(net, inputs, options, earlier)

    tree = tree_of(net)
    start = None if earlier is None else start_from(net, earlier.vm_pu, earlier.va_degree)
    if is_fast and tree.fits_dense:
        stopping = _DEFAULT_STOPPING if options is DEFAULT else options.stopping
        on_tree = solve_on_tree(net, tree, inputs, stopping, options.q_limits, start)
        if on_tree is not None:
            return on_tree
    elif is_fast:
        by_nodal = run_nodal(net, inputs, options, earlier)
        if by_nodal.code == CONVERGED:
            return by_nodal
    from fastrlf.paper.general import run_general

    return run_general(net, inputs, options, start)


def _run_from_no_load(net: Network, inputs: Inputs, options: Options) -> Solution:
    """A second attempt at a balanced network, in which every step is searched.

    Behind a series capacitor, LinDistFlow can ask an absurd Q of a PV bus, and its full step then
    leaves the basin. Near a resonance, or with a large current around a loop, only the nodal
    solver knows the no-load voltages.
    """
    solution = run(net, inputs, options._replace(flat=True))
    tree = tree_of(net)
    is_far_from_flat = tree.can_resonate or tree.has_opposed_loop
    if solution.code != CONVERGED and is_far_from_flat and not options.history:
        return run_nodal(net, inputs, options, None)
    return solution


def run_again(net: AnyNetwork, inputs: Inputs, options: Options, failed: Solution) -> Solution:
    """Retry a failed solve from no load, where that can help. Returns `failed` if it does not."""
    is_proposed = options._replace(history=False).is_fast
    if not (is_proposed and deserves_retry(failed.code, options.stated_max_iter)):
        return failed
    # The nodal solver has tried further starts by itself.
    if not isinstance(net, Network) or needs_nodal(net, options) or not can_mislead(net):
        return failed
    retried = _run_from_no_load(net, inputs, options)
    return retried if retried.code == CONVERGED else failed


def star_warning(solution: Solution) -> str:
    """Names the unearthed star points that have shifted, in a solution or a failed iterate."""
    runner = getattr(solution, "runner", None)  # only the nodal solver has one
    return "" if runner is None else runner.star_warning()
