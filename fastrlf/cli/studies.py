"""The commands `loadability` and `approximate`."""

from pathlib import Path

import numpy as np

from fastrlf.cli.common import (
    open_network,
    plot_target,
    power,
    report,
    save,
)
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.plots import plot_pv_curve
from fastrlf.cli.summary import extremes
from fastrlf.network.internal import (
    bus_text,
    require_balanced,
    voltage_ids,
    voltage_table,
)
from fastrlf.studies.approximants import approximate
from fastrlf.studies.limit import loadability


def run_loadability(
    network: NetworkArgument, out: Path | None, plot: Path | None, enforce_q_limits: bool
) -> None:
    net = open_network(network, (out, (".csv",)), plot_target(plot))
    found = loadability(net, enforce_q_limits=enforce_q_limits)
    row = int(np.argmax(voltage_ids(net) == found.weakest_bus))
    weakest = found.vm_pu[:, row]
    load = found.load_factors * net.p_load_mw.sum()
    save({"load_factor": found.load_factors, "load_mw": load, "vm_pu": weakest}, out)
    if plot is not None:
        plot_pv_curve(net, found, plot)
    if np.isinf(found.factor):
        report(net, [("Load factor", f"no limit was met, up to {found.load_factors[-1]:.3g}")])
        return
    rows = [
        ("Load factor", f"{found.factor:.6g} at most"),
        ("Load", f"{power(load[-1], 'W')} at that limit, {power(net.p_load_mw.sum(), 'W')} now"),
        (f"Weakest {voltage_table(net)}", f"{bus_text(net, row)}, at {weakest[-1]:.3f} p.u. there"),
    ]
    report(net, rows)


def run_approximate(network: NetworkArgument, kind: str, out: Path | None) -> None:
    net = require_balanced(open_network(network, (out, (".csv",))), "approximate")
    vm = approximate(net, kind).vm_pu
    save({"bus": net.bus_ids, "vm_pu": vm}, out)
    report(net, [("Approximation", kind), *extremes(net, vm)])
