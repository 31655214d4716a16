"""The planner's commands."""

import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.cli.common import duration, open_network, plot_target, power, report, save
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.plots import plot_capacity
from fastrlf.cli.summary import summary
from fastrlf.errors import listing
from fastrlf.io import write
from fastrlf.result.single import generator_columns, voltage_columns
from fastrlf.studies.hosting import hosting_capacity, hosting_columns
from fastrlf.studies.optimum import optimize

_CRITERIA = "kind power_factor vm_min_pu vm_max_pu max_change_pu ratings reverse_flow connection"


def run_hosting_capacity(
    network: NetworkArgument,
    out: Path | None,
    plot: Path | None,
    buses: str | None,
    load_factor: tuple[float, ...],
    **options: Any,
) -> None:
    criteria = {key: options.pop(key) for key in _CRITERIA.split()}
    net = open_network(network, (out, (".csv",)), plot_target(plot))
    loads = (np.outer(load_factor or 1.0, each) for each in (net.p_load_mw, net.q_load_mvar))
    started = time.perf_counter()
    found = hosting_capacity(net, *loads, buses=buses.split(",") if buses else None, **criteria)
    seconds, columns = time.perf_counter() - started, hosting_columns(found)
    save(
        columns
        | {"element": np.array(["" if each is None else str(each) for each in found.element])},
        out,
    )
    if plot is not None:
        plot_capacity(net, found, plot)
    rows = [("Buses", f"{len(found.buses):,} for {criteria['kind']}, in {duration(seconds)}")]
    order = np.argsort(found.p_mw)[: np.isfinite(found.p_mw).sum()]
    for label, place in (
        (("Least", 0), ("Median", len(order) // 2), ("Most", -1)) if len(order) else ()
    ):
        row = order[place]
        where = "" if found.element[row] is None else f" at {found.element[row]}"
        rows.append(
            (
                label,
                f"{power(found.p_mw[row], 'W')} at bus {found.buses[row]}: "
                f"{found.limit[row]}{where}",
            )
        )
    names = np.where(
        np.isnan(found.p_mw), "unsupplied", np.where(found.limit == "", "none", found.limit)
    )
    rows.append(
        (
            "First limits",
            ", ".join(f"{name} {count:,}" for name, count in Counter(names).most_common()),
        )
    )
    report(
        net,
        rows
        + [
            ("Already broken", f"{found.limit[row]} at {found.element[row]}")
            for row in order[: int(found.already_broken)]
        ],
    )


def run_optimize(
    network: NetworkArgument,
    objective: str | None,
    out: Path | None,
    generators: Path | None,
    dispatched: Path | None,
) -> None:
    net = open_network(network, (out, (".csv",)), (generators, (".csv",)), (dispatched, ()))
    optimize(net, objective)  # loading the kernels is no solve time
    started = time.perf_counter()
    best = optimize(net, objective)
    seconds = time.perf_counter() - started
    save(voltage_columns(best) | {"price_p": best.price_p, "price_q": best.price_q}, out)
    save(generator_columns(best), generators)
    if dispatched is not None:
        write(best.network, dispatched)
    binding = listing((f"{name} {element}" for name, element in best.binding), len(best.binding), 6)
    report(
        net,
        [
            ("Objective", f"{best.objective:.8g}, a local optimum"),
            *summary(best, seconds),
            ("Binding limits", binding or "none"),
        ],
    )
