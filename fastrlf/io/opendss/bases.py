"""Work out the voltage bases that a script does not set."""

import math
from collections.abc import Iterator
from typing import Any

from fastrlf.io.opendss.engine import Properties, enabled_names
from fastrlf.network.building import spread_levels
from fastrlf.network.matrices import ROOT_3


def bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


def rated_to_neutral(source: Any) -> float:
    """The kV from each phase of the active Vsource to earth."""
    phases = source.Phases()
    return source.BasekV() / (2 * math.sin(math.pi / phases) if phases > 1 else 1)


def _ratings(engine: Any) -> Iterator[tuple[str, float]]:
    """Buses and their kV to neutral, as the sources and then the windings state them."""
    element = engine.CktElement
    for source in engine.Vsources:
        yield bus_of(element.BusNames()[0]), rated_to_neutral(source)
    windings = []
    for unit in engine.Transformers:
        nodes, width = element.NodeOrder(), element.NumConductors()
        for winding, terminal in enumerate(element.BusNames()):
            unit.Wdg(winding + 1)
            pair = nodes[winding * width :][:2]
            between_phases = element.NumPhases() > 1 or all(node in (1, 2, 3) for node in pair)
            kv = unit.kV() / ROOT_3 if between_phases else unit.kV()
            windings.append(((winding == 0, -element.NumPhases()), bus_of(terminal), kv))
    for name in enabled_names(engine, "AutoTrans"):
        ratings = Properties(engine, name).words("kvs")
        for winding, terminal in enumerate(element.BusNames()):
            kv = float(ratings[winding]) / (ROOT_3 if element.NumPhases() > 1 else 1)
            windings.append(((winding == 0, -element.NumPhases()), bus_of(terminal), kv))
    # The winding that feeds a level tells more of it than those that it feeds.
    yield from ((bus, kv) for _, bus, kv in sorted(windings, key=lambda each: each[0]))


def set_missing_bases(engine: Any) -> None:
    """Buses that lines join share a base: one that the script set, or else a rating."""
    bases = {}
    for name in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(name)
        bases[name] = engine.Bus.kVBase()
    missing = {name for name, kv in bases.items() if not kv > 0}
    if not missing:
        return
    joins = []
    for family in (engine.Lines, engine.Reactors, engine.Capacitors):
        for _ in family:
            first, *others = map(bus_of, engine.CktElement.BusNames())
            joins += [(first, other) for other in others]
    seeds = [(name, kv) for name, kv in bases.items() if kv > 0] + list(_ratings(engine))
    seeds += [(name, seeds[0][1] if seeds else 1.0) for name in sorted(missing)]  # islands
    for name, kv in spread_levels(joins, seeds).items():
        if name in missing:
            engine.Text.Command(f'setkvbase bus="{name}" kvln={kv!r}')
