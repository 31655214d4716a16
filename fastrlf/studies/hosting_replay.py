"""Replay hosting capacities as a batch on the caller's own network, with the caller's options."""

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, label_of, places
from fastrlf.network.limits import branch_text
from fastrlf.network.voltage_checks import VoltageChecks, site_text
from fastrlf.result.batch import BatchArrays, BatchResult
from fastrlf.result.summary import judged_by
from fastrlf.solving.batch import solve_to_arrays
from fastrlf.studies.hosting_trials import Criterion, Hosts, Question, margins_in, worst_elements

_TOLERANCE = 1e-5  # in p.u., MW, Mvar or shares of a rating; well above that of the load flows
_VALUES_AT_ONCE = 2_000_000  # of each flow, when the generators' Q is needed


def replay(
    hosts: Hosts, checks: VoltageChecks, question: Question, p_mw: Floats, at_nose: Booleans
) -> dict[int, str]:
    """What goes wrong, in words, for each site whose capacity does not hold.

    `at_nose` marks capacities at the very limit of the load flow, which a solve may just miss.
    """
    sites = np.flatnonzero(np.isfinite(p_mw) & (p_mw > 0))
    net = judged_by(hosts.net, checks)
    limited = _unenforced_generators(hosts, question)
    outputs = ["summary", "flows"] if len(limited) else ["summary"]
    height = max(_VALUES_AT_ONCE // len(net.branch_ids) if len(limited) else len(sites), 1)
    faults: dict[int, str] = {}
    for start in range(0, len(sites), height):
        some = sites[start : start + height]
        arguments = {**hosts.inputs(some, p_mw[some]), **hosts.solver_options()}
        arrays = solve_to_arrays(net, arguments | {"outputs": outputs}, warns=False)
        batch = BatchResult(net, arrays)
        by_row = _beyond_reactive_limits(batch, limited) | _broken_limits(net, arrays, question)
        by_row |= {row: "has no solution" for row in batch.failed if not at_nose[some[row]]}
        faults |= {int(some[row]): text for row, text in by_row.items()}
    return faults


def _unenforced_generators(hosts: Hosts, question: Question) -> Integers:
    """Those that hold a voltage, and have reactive limits that the load flows do not enforce."""
    net = hosts.net
    if question.enforce_q_limits or not isinstance(net, Network):
        return np.zeros(0, np.int64)
    has_limit = np.isfinite(net.gen_q_min_mvar) | np.isfinite(net.gen_q_max_mvar)
    is_at_source = np.isin(places(net).gen, places(net).source)
    return np.flatnonzero(has_limit & (net.gen_vm_pu > 0) & net.gen_in_service & ~is_at_source)


def _beyond_reactive_limits(batch: BatchResult, generators: Integers) -> dict[int, str]:
    """For each scenario in which one of these generators passes a Q limit, that fault in words."""
    if not len(generators):
        return {}
    net = batch.network
    q_mvar = batch.q_gen_mvar[:, generators]
    below = net.gen_q_min_mvar[generators] - q_mvar
    excess = np.maximum(below, q_mvar - net.gen_q_max_mvar[generators])
    return {
        row: f"takes {label_of(net, 'generator', generators[excess[row].argmax()])} "
        f"{excess[row].max():.3g} Mvar beyond its reactive limits, which count only with "
        "enforce_q_limits"
        for row in np.flatnonzero(excess.max(axis=1) > _TOLERANCE).tolist()
    }


def _broken_limits(net: AnyNetwork, summary: BatchArrays, question: Question) -> dict[int, str]:
    """For each scenario that breaks a limit, the worst of them in words."""
    margins = margins_in(summary, question)
    elements = worst_elements(summary)
    texts = {}
    for row in np.flatnonzero(margins.max(axis=0) > _TOLERANCE).tolist():
        criterion = Criterion(int(margins[:, row].argmax()))
        element = int(elements[criterion, row])
        margin = margins[criterion, row]
        if criterion is Criterion.OVERLOAD:
            detail = f"of {100 * margin:.3g}% on {branch_text(net, element)}"
        elif criterion is Criterion.REVERSE_FLOW:
            detail = f"of {margin:.3g} MW into {label_of(net, 'source', element)}"
        else:
            detail = f"of {margin:.3g} p.u. at {site_text(net, element)}"
        texts[row] = f"gives {criterion.words} {detail}"
        if summary["operations"][row].any():
            texts[row] += ", once the controls have acted"
    return texts
