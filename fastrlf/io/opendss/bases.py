"""Work out the voltage bases that a script does not set."""

from collections.abc import Iterator
from typing import NamedTuple

from fastrlf.io.opendss.engine import Engine, Properties, bus_of, enabled_names, source_phase_kv
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.terminals import PHASE_NUMBERS, spread_levels


class _Winding(NamedTuple):
    bus: str
    phase_kv: float
    is_primary: bool
    phases: int


def phase_bases(engine: Engine) -> dict[str, float]:
    """The base of each bus, in kV from a phase to earth. It is 0 if the script sets none."""
    bases = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        bases[bus] = engine.Bus.kVBase()
    return bases


def set_missing_bases(engine: Engine) -> None:
    """Buses that lines join share a base: one that the script set, or else a rating."""
    bases = phase_bases(engine)
    missing = {bus for bus, kv in bases.items() if not kv > 0}
    if not missing:
        return
    seeds = [(bus, kv) for bus, kv in bases.items() if bus not in missing] + _ratings(engine)
    island_kv = seeds[0][1] if seeds else 1.0  # nothing feeds those, so any base will do
    seeds += [(bus, island_kv) for bus in sorted(missing)]
    for bus, kv in spread_levels(_joined_buses(engine), seeds).items():
        if bus in missing:
            engine.Text.Command(f'setkvbase bus="{bus}" kvln={kv!r}')


def _joined_buses(engine: Engine) -> Iterator[tuple[str, str]]:
    for family in (engine.Lines, engine.Reactors, engine.Capacitors):
        for _ in family:
            first, *others = map(bus_of, engine.CktElement.BusNames())
            yield from ((first, other) for other in others)


def _ratings(engine: Engine) -> list[tuple[str, float]]:
    """Buses and their kV to earth as sources and windings state them, the most telling first."""
    sources = [
        (bus_of(engine.CktElement.BusNames()[0]), source_phase_kv(source))
        for source in engine.Vsources
    ]
    windings = [*_transformer_windings(engine), *_autotransformer_windings(engine)]
    # The winding that feeds a level tells more of it than those that it feeds.
    windings.sort(key=lambda winding: (winding.is_primary, -winding.phases))
    return sources + [(winding.bus, winding.phase_kv) for winding in windings]


def _transformer_windings(engine: Engine) -> Iterator[_Winding]:
    element = engine.CktElement
    for transformer in engine.Transformers:
        nodes = element.NodeOrder()
        phases = element.NumPhases()
        for position, terminal in enumerate(element.BusNames()):
            transformer.Wdg(position + 1)
            first = position * element.NumConductors()
            coil_ends = nodes[first : first + 2]
            is_between_phases = phases > 1 or all(node in PHASE_NUMBERS for node in coil_ends)
            kv = transformer.kV() / ROOT_3 if is_between_phases else transformer.kV()
            yield _Winding(bus_of(terminal), kv, position == 0, phases)


def _autotransformer_windings(engine: Engine) -> Iterator[_Winding]:
    for name in enabled_names(engine, "AutoTrans"):
        rated_kvs = Properties(engine, name).words("kvs")
        phases = engine.CktElement.NumPhases()
        for position, terminal in enumerate(engine.CktElement.BusNames()):
            kv = float(rated_kvs[position]) / (ROOT_3 if phases > 1 else 1)
            yield _Winding(bus_of(terminal), kv, position == 0, phases)
