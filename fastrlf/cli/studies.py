"""The commands `loadability` and `approximate`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastrlf.cli.common import ReportLine, open_network, plot_target, power, report, save
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.plots import plot_pv_curve
from fastrlf.cli.summary import voltage_extremes
from fastrlf.network.internal import (
    AnyNetwork,
    bus_text,
    require_balanced,
    voltage_ids,
    voltage_table,
)
from fastrlf.studies.approximants import approximate
from fastrlf.studies.loadability import Loadability, loadability


def run_loadability(
    network: NetworkArgument, out: Path | None, plot: Path | None, enforce_q_limits: bool
) -> None:
    """Report the largest load factor that has a solution, and save the weakest bus's PV curve."""
    net = open_network(network, (out, (".csv",)), plot_target(plot))
    curve = loadability(net, enforce_q_limits=enforce_q_limits)
    weakest_row = int(np.argmax(voltage_ids(net) == curve.weakest_bus))
    columns = {
        "load_factor": curve.load_factors,
        "load_mw": curve.load_factors * net.p_load_mw.sum(),
        "vm_pu": curve.vm_pu[:, weakest_row],
    }
    save(columns, out)
    if plot is not None:
        plot_pv_curve(net, curve, weakest_row, plot)
    report(net, _loadability_lines(net, curve, weakest_row))


def _loadability_lines(
    net: AnyNetwork, curve: Loadability, weakest_row: int
) -> Iterator[ReportLine]:
    last_factor = curve.load_factors[-1]
    if np.isinf(curve.factor):
        yield "Load factor", f"no limit was met, up to {last_factor:.3g}"
        return
    present_mw = net.p_load_mw.sum()
    limit_mw = last_factor * present_mw
    weakest_vm_pu = curve.vm_pu[-1, weakest_row]
    yield "Load factor", f"{curve.factor:.6g} at most"
    yield "Load", f"{power(limit_mw, 'W')} at that limit, {power(present_mw, 'W')} now"
    yield (
        f"Weakest {voltage_table(net)}",
        f"{bus_text(net, weakest_row)}, at {weakest_vm_pu:.3f} p.u. there",
    )


def run_approximate(network: NetworkArgument, kind: str, out: Path | None) -> None:
    """Report and save the approximate voltages of a balanced network."""
    net = require_balanced(open_network(network, (out, (".csv",))), "approximate")
    vm_pu = approximate(net, kind).vm_pu
    save({"bus": net.bus_ids, "vm_pu": vm_pu}, out)
    report(net, [("Approximation", kind), *voltage_extremes(net, vm_pu)])
