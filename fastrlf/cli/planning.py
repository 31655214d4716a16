"""The commands `hosting-capacity` and `optimize`."""

import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np

from fastrlf.cli.common import ReportLine, duration, open_network, plot_target, power, report, save
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.plots import plot_capacity
from fastrlf.cli.summary import summary
from fastrlf.cli.violations import unchecked_lines
from fastrlf.errors import listing
from fastrlf.io import write
from fastrlf.network.internal import AnyNetwork, require_balanced, voltage_table
from fastrlf.network.limits import branch_text, with_voltage_limits
from fastrlf.result.single import generator_columns, voltage_columns
from fastrlf.studies.hosting import HostingCapacity, hosting_capacity, hosting_columns
from fastrlf.studies.optimum import optimize

_MOST_LIMITS_LISTED = 6


class HostingOptions(TypedDict):
    """The flags that go to `hosting_capacity` as they are."""

    kind: str
    power_factor: float
    max_change_pu: float | None
    ratings: bool
    reverse_flow: bool
    connection: str
    enforce_q_limits: bool
    controls: bool
    threads: int | None


def run_hosting_capacity(
    *,
    network: NetworkArgument,
    out: Path | None,
    plot: Path | None,
    buses: str | None,
    load_factor: tuple[float, ...],
    vm_min_pu: float | None,
    vm_max_pu: float | None,
    **options: Unpack[HostingOptions],
) -> None:
    """Find, save and sum up the capacity of each bus."""
    net = open_network(network, (out, (".csv",)), plot_target(plot))
    net = with_voltage_limits(net, vm_min_pu, vm_max_pu)
    p_load_mw = np.outer(load_factor or 1.0, net.p_load_mw)
    q_load_mvar = np.outer(load_factor or 1.0, net.q_load_mvar)
    bus_ids = buses.split(",") if buses else None

    started = time.perf_counter()
    capacity = hosting_capacity(net, p_load_mw, q_load_mvar, buses=bus_ids, **options)
    seconds = time.perf_counter() - started

    elements = ["" if element is None else str(element) for element in capacity.element]
    save(hosting_columns(capacity) | {"element": np.array(elements)}, out)
    if plot is not None:
        plot_capacity(net, capacity, plot)
    heading = "Buses", f"{len(capacity.buses):,} for {options['kind']}, in {duration(seconds)}"
    report(net, [heading, *_capacity_lines(net, capacity)])


def _capacity_lines(net: AnyNetwork, capacity: HostingCapacity) -> Iterator[ReportLine]:
    rising = np.argsort(capacity.p_mw)[: np.isfinite(capacity.p_mw).sum()]
    if len(rising):
        for label, rank in (("Least", 0), ("Median", len(rising) // 2), ("Most", -1)):
            row = rising[rank]
            where = f"{power(capacity.p_mw[row], 'W')} at bus {capacity.buses[row]}"
            yield label, f"{where}: {_limit_text(net, capacity, row)}"

    limits = np.where(capacity.limit == "", "none", capacity.limit)
    counts = Counter(np.where(np.isnan(capacity.p_mw), "unsupplied", limits).tolist())
    yield "First limits", ", ".join(f"{name} {count:,}" for name, count in counts.most_common())
    if capacity.already_broken and len(rising):
        yield "Already broken", _limit_text(net, capacity, rising[0])
    yield from unchecked_lines(capacity.unchecked_limits)


def _limit_text(net: AnyNetwork, capacity: HostingCapacity, row: int) -> str:
    """The limit that one bus meets, with its element in words."""
    limit = capacity.limit[row]
    element = capacity.element[row]
    if element is None:
        return str(limit)
    if limit == "overload":
        return f"{limit} at {branch_text(net, int(np.argmax(net.branch_ids == element)))}"
    noun = "the source at bus" if limit == "reverse flow" else voltage_table(net)
    return f"{limit} at {noun} {element}"


def run_optimize(
    *,
    network: NetworkArgument,
    objective: str | None,
    out: Path | None,
    generators: Path | None,
    dispatched: Path | None,
    vm_min_pu: float | None,
    vm_max_pu: float | None,
) -> None:
    """Find, save and sum up an optimal dispatch."""
    net = open_network(network, (out, (".csv",)), (generators, (".csv",)), (dispatched, ()))
    net = with_voltage_limits(net, vm_min_pu, vm_max_pu)
    if network.source_vm_pu is not None:
        net = require_balanced(net, "optimize").replace(source_vm_fixed=True)
    optimize(net, objective)  # loading the kernels is no solve time
    started = time.perf_counter()
    best = optimize(net, objective)
    seconds = time.perf_counter() - started

    save(voltage_columns(best) | {"price_p": best.price_p, "price_q": best.price_q}, out)
    save(generator_columns(best), generators)
    if dispatched is not None:
        write(best.network, dispatched)
    binding = listing(best.binding_names, len(best.binding_names), _MOST_LIMITS_LISTED)
    lines = [
        ("Objective", f"{best.objective:.8g}, a local optimum"),
        *summary(best, seconds),
        ("Binding limits", binding or "none"),
    ]
    report(net, lines)
