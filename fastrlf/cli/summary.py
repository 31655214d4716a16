"""The lines that sum up one load flow."""

from collections.abc import Iterator

import numpy as np

from fastrlf.cli.common import ReportLine, counted, duration, power
from fastrlf.cli.violations import violation_lines
from fastrlf.compiled.types import Floats
from fastrlf.errors import listing
from fastrlf.network import CapacitorControl, TapRegulator
from fastrlf.network.internal import AnyNetwork, bus_text, voltage_table
from fastrlf.network.limits import branch_text
from fastrlf.result import Result
from fastrlf.result.single import phase_vm, violations_of
from fastrlf.result.unbalanced import UnbalancedResult

_MOST_CONTROLS_LISTED = 6


def summary(result: Result, seconds: float) -> Iterator[ReportLine]:
    """The summary of a converged result that took `seconds` to solve."""
    net = result.network
    yield "Status", f"{result.status} in {counted(result.iterations, 'iteration')}"
    yield "Solve time", duration(seconds)
    yield from voltage_extremes(net, phase_vm(result))
    if isinstance(result, UnbalancedResult):
        yield from _phase_lines(result)
    yield from _control_lines(result)

    active = power(result.p_source_mw.sum(), "W")
    reactive = power(result.q_source_mvar.sum(), "var")
    yield "Source power", f"{active}, {reactive}"
    yield "Losses", power(result.loss_mw, "W")

    loading = result.loading_percent
    if not np.isnan(loading).all():
        row = int(np.nanargmax(loading))
        yield "Highest loading", f"{loading[row]:.1f}% on {branch_text(net, row)}"
    yield from violation_lines(violations_of(result), result.unchecked_limits)


def voltage_extremes(net: AnyNetwork, vm_pu: Floats) -> Iterator[ReportLine]:
    """The lowest and the highest of the buses' or nodes' voltages. NaN is left out."""
    for label, row in (
        ("Lowest voltage", np.nanargmin(vm_pu)),
        ("Highest voltage", np.nanargmax(vm_pu)),
    ):
        yield label, f"{vm_pu[row]:.5f} p.u. at {voltage_table(net)} {bus_text(net, row)}"


def _phase_lines(result: UnbalancedResult) -> Iterator[ReportLine]:
    """The range of each phase's voltages, and the highest unbalance."""
    net = result.network
    for phase in (1, 2, 3):
        vm_pu = result.vm_pu[result.is_phase & (net.node_number == phase)]
        if len(vm_pu):
            yield f"Phase {phase}", f"{vm_pu.min():.5f} to {vm_pu.max():.5f} p.u."
    load_vm_pu = result.load_vm_pu
    if not np.isnan(load_vm_pu).all():
        lowest, highest = np.nanmin(load_vm_pu), np.nanmax(load_vm_pu)
        yield "Across loads", f"{lowest:.5f} to {highest:.5f} p.u."
    unbalance = result.unbalance_percent
    if not np.isnan(unbalance).all():
        row = np.nanargmax(unbalance)
        yield "Highest unbalance", f"{unbalance[row]:.2f}% at bus {net.bus_ids[row]}"


def _control_lines(result: Result) -> Iterator[ReportLine]:
    """Where the regulators and the switched capacitors came to rest."""
    for label, kind in (("Tap positions", TapRegulator), ("Capacitor steps", CapacitorControl)):
        settings = [
            f"{control.name} {state:g}"
            for control, state in zip(result.network.controls, result.control_state, strict=True)
            if isinstance(control, kind)
        ]
        if settings:
            yield label, listing(settings, len(settings), _MOST_CONTROLS_LISTED)
