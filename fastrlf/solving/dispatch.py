"""Send a solve to the fast path where it can run there, and to the general one otherwise."""

from collections.abc import Callable, Collection
from typing import Protocol

from fastrlf.compiled.types import CONVERGED, Array, Floats, Inputs
from fastrlf.network import Network
from fastrlf.network.internal import require_network
from fastrlf.network.loads import checked_inputs, warn_unsupplied
from fastrlf.options import DEFAULT, Options
from fastrlf.radial.batch import TreeLanes
from fastrlf.radial.single import solve_on_tree, start_from
from fastrlf.radial.tree import tree_of
from fastrlf.result.solution import Solution

_STOPPING = DEFAULT.stopping


class Voltages(Protocol):
    vm_pu: Floats
    va_degree: Floats


class Lanes(Protocol):
    """A solver's part in one batch."""

    effort: int  # of a scenario, in solves of one node

    def worker(self) -> Callable[[slice, Inputs], Floats]:
        """For one thread: solves some rows of the batch, and returns their codes."""

    def results(self) -> dict[str, Array]:
        """By the names that BatchResult gives them."""


def inputs_of(net: Network, p_load_mw: object = None, q_load_mvar: object = None) -> Inputs:
    """The checked inputs of one solve. Warns of unsupplied buses."""
    require_network(net)
    tree = tree_of(net)
    inputs = tree.own
    if p_load_mw is not None or q_load_mvar is not None:
        inputs = checked_inputs(net, inputs, p_load_mw, q_load_mvar)
    if len(tree.unsupplied):
        warn_unsupplied(net, tree.unsupplied, f"{inputs.p[tree.unsupplied].sum():.6g} MW")
    return inputs


def unsupplied(net: Network) -> Array:
    """The positions of the loads that no source reaches."""
    return tree_of(net).unsupplied


def can_mislead(net: Network) -> bool:
    """Whether the warm start may miss a solution that exists."""
    return tree_of(net).can_mislead


def lanes_for(net: Network, count: int, wanted: Collection[str], options: Options) -> Lanes:
    return TreeLanes(net, count, wanted, options.stopping, options.q_limits)


def run(
    net: Network, inputs: Inputs, options: Options, earlier: Voltages | None = None
) -> Solution:
    """One attempt, from an earlier solution if one is given."""
    tree = tree_of(net)
    start = None if earlier is None else start_from(net, earlier.vm_pu, earlier.va_degree)
    if tree.fits_dense and (options is DEFAULT or options.is_fast):
        stopping = _STOPPING if options is DEFAULT else options.stopping
        found = solve_on_tree(net, tree, inputs, stopping, options.q_limits, start)
        if found is not None:
            return found
    from fastrlf.paper.general import run_general  # loads SciPy

    return run_general(net, inputs, options, start)


def run_again(net: Network, inputs: Inputs, options: Options, failed: Solution) -> Solution:
    """A solution that the warm start missed, if the no-load voltages lead to one.

    Behind a series capacitor LinDistFlow can ask an absurd Q of a PV bus, and its full step then
    leaves the basin. From no load every step is searched.
    """
    is_proposed = options._replace(history=False).is_fast
    if (
        failed.code == CONVERGED
        or not (is_proposed and can_mislead(net))
        or options.max_iter < DEFAULT.max_iter
    ):
        return failed
    found = run(net, inputs, options._replace(flat=True))
    return found if found.code == CONVERGED else failed
