"""The summary of one load flow."""

from collections.abc import Iterator

import numpy as np

from fastrlf.cli.common import (
    duration,
    place,
    power,
)
from fastrlf.cli.violations import violation_rows, violations
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import listing
from fastrlf.network import CapacitorControl, TapRegulator
from fastrlf.network.internal import (
    AnyNetwork,
    label_of,
)
from fastrlf.result import Result
from fastrlf.result.single import (
    phase_vm,
)
from fastrlf.result.unbalanced import UnbalancedResult


def extremes(net: AnyNetwork, vm: Floats) -> Iterator[tuple[str, str]]:
    for label, row in (("Lowest voltage", np.nanargmin(vm)), ("Highest voltage", np.nanargmax(vm))):
        yield label, f"{vm[row]:.5f} p.u. at {place(net, row)}"


def _violations(result: Result) -> dict[str, Array]:
    vm = phase_vm(result)
    return violations(result.network, vm, vm, result.loading_percent)


def _by_phase(result: UnbalancedResult) -> Iterator[tuple[str, str]]:
    net, unbalance = result.network, result.unbalance_percent
    for phase in (1, 2, 3):
        if len(vm := result.vm_pu[result.is_phase & (net.node_number == phase)]):
            yield f"Phase {phase}", f"{vm.min():.5f} to {vm.max():.5f} p.u."
    if not np.isnan(unbalance).all():
        row = np.nanargmax(unbalance)
        yield "Highest unbalance", f"{unbalance[row]:.2f}% at bus {net.bus_ids[row]}"


def _settings(result: Result) -> Iterator[tuple[str, str]]:
    states = list(zip(result.network.controls, result.control_state, strict=True))
    for label, kind in (("Tap positions", TapRegulator), ("Capacitor steps", CapacitorControl)):
        texts = [f"{each.name} {state:g}" for each, state in states if isinstance(each, kind)]
        if texts:
            yield label, listing(texts, len(texts), 6)


def summary(result: Result, seconds: float) -> Iterator[tuple[str, str]]:
    net, loading = result.network, result.loading_percent
    yield (
        "Status",
        f"{result.status} in {result.iterations:,} iteration{'s' * (result.iterations != 1)}",
    )
    yield "Solve time", duration(seconds)
    yield from extremes(net, phase_vm(result))
    if isinstance(result, UnbalancedResult):
        yield from _by_phase(result)
    yield from _settings(result)
    yield (
        "Source power",
        f"{power(result.p_source_mw.sum(), 'W')}, {power(result.q_source_mvar.sum(), 'var')}",
    )
    yield "Losses", power(result.loss_mw, "W")
    if not np.isnan(loading).all():
        row = int(np.nanargmax(loading))
        yield "Highest loading", f"{loading[row]:.1f}% on {label_of(net, 'branch', row)}"
    yield from violation_rows(net, _violations(result), not np.isnan(loading).all())
