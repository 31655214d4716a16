"""Reduce an equivalent to its primary, which is all at 1 kV and above."""

from collections import defaultdict

from fastrlf.errors import UnsupportedError
from fastrlf.io.opendss.equivalent.circuit import Branch, Circuit
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.terminals import spread_levels

_LEAST_PRIMARY_PHASE_KV = 1 / ROOT_3


def keep_primary(circuit: Circuit) -> None:
    """Move the loads, generators and losses of each secondary to the primary bus that feeds it.

    A secondary that nothing feeds stays, so that its lost load is reported.
    """
    levels = {name: bus.phase_kv for name, bus in circuit.buses.items()} | circuit.junction_kv
    secondary = {name for name, kv in levels.items() if kv < _LEAST_PRIMARY_PHASE_KV}
    if any(source.junction in secondary for source in circuit.sources):
        raise UnsupportedError("a source is below 1 kV, so primary_only does not apply")
    closed = [branch for branch in circuit.branches if branch.closed]
    ties = [branch for branch in closed if len(secondary.intersection(branch.ends)) == 1]
    inner = [branch.ends for branch in closed if secondary.issuperset(branch.ends)]
    feeding_bus = _feeding_buses(circuit, ties, inner, secondary)

    drawn_mva = defaultdict[str, complex](complex)
    for tie in ties:
        primary_bus, _ = _primary_end_first(tie, secondary)
        drawn_mva[primary_bus] += tie.drawn_mva[primary_bus]
    _lump(circuit, feeding_bus, drawn_mva)


def _lump(circuit: Circuit, feeding_bus: dict[str, str], drawn_mva: dict[str, complex]) -> None:
    """Remove the secondaries, of which `drawn_mva` has the power at each primary bus.

    What their loads and generators leave of that is mostly losses, and becomes a shunt.
    """
    losses_mva = dict(drawn_mva)
    for name, primary_bus in feeding_bus.items():
        circuit.junction_kv.pop(name, None)
        if name in circuit.buses:
            load_mva = circuit.buses.pop(name).load_mva
            circuit.buses[primary_bus].load_mva += load_mva
            losses_mva[primary_bus] -= load_mva
    for position, generator in enumerate(circuit.generators):
        if generator.bus in feeding_bus:
            primary_bus = feeding_bus[generator.bus]
            circuit.generators[position] = generator._replace(bus=primary_bus)
            losses_mva[primary_bus] += generator.power_mva

    for primary_bus, loss_mva in losses_mva.items():
        bus = circuit.buses[primary_bus]
        if bus.mean_vm:
            bus.shunt_mva += loss_mva.conjugate() / bus.mean_vm**2
    circuit.branches = [
        branch for branch in circuit.branches if feeding_bus.keys().isdisjoint(branch.ends)
    ]


def _primary_end_first(tie: Branch, secondary: set[str]) -> tuple[str, str]:
    start, end = tie.ends
    return (end, start) if start in secondary else (start, end)


def _feeding_buses(
    circuit: Circuit, ties: list[Branch], inner: list[tuple[str, str]], secondary: set[str]
) -> dict[str, str]:
    """For each bus and junction of a secondary that is fed, the one primary bus that feeds it."""
    tie_ends = [_primary_end_first(tie, secondary) for tie in ties]
    feeding_bus = spread_levels(inner, [(low, high) for high, low in tie_ends])
    for tie, (high, low) in zip(ties, tie_ends, strict=True):
        if feeding_bus[low] != high or high not in circuit.buses:
            raise UnsupportedError(
                f"{tie.name} is not the only tie between its secondary and one primary bus, so "
                "primary_only cannot lump it; read the whole circuit"
            )
    return feeding_bus
