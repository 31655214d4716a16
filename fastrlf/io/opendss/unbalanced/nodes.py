"""A circuit's nodes, and how the active element's conductors are connected to them."""

from collections.abc import Mapping

from fastrlf.io.opendss.engine import Engine
from fastrlf.network.builder import UnbalancedBuilder
from fastrlf.network.schema import EARTH

ABSENT = -2  # in place of a node that only a disabled element names


class Nodes:
    """Adds the nodes to the builder in OpenDSS's order. `base_kv` has its buses, line to line."""

    def __init__(
        self, engine: Engine, builder: UnbalancedBuilder, base_kv: Mapping[str, float]
    ) -> None:
        self.base_kv = base_kv
        self._element = engine.CktElement
        names = engine.Circuit.AllNodeNames()
        self._rows = {name: row for row, name in enumerate(names)}
        bus_rows = {bus: row for row, bus in enumerate(base_kv)}
        parts = [name.rpartition(".") for name in names]
        builder.add_rows(
            "node",
            len(names),
            node_bus=[bus_rows[bus] for bus, _, _ in parts],
            node_number=[int(number) for _, _, number in parts],
            vm_min_pu=engine.Settings.NormVminpu(),
            vm_max_pu=engine.Settings.NormVmaxpu(),
        )

    def of_terminals(self) -> list[list[int]]:
        """For each terminal of the active element, the node of each conductor.

        They come from its bus names, as the engine has no nodes for a disabled element. Where a
        name lists too few, the phases follow in order and the other conductors are earthed.
        """
        phases = self._element.NumPhases()
        width = self._element.NumConductors()
        usual_numbers = [*range(1, phases + 1), *[0] * (width - phases)]
        terminals = []
        for terminal in self._element.BusNames():
            bus, *listed = terminal.lower().split(".")
            numbers = [int(number or 0) for number in listed[:width]] + usual_numbers[len(listed) :]
            terminals.append([self._row(bus, number) for number in numbers])
        return terminals

    def _row(self, bus: str, number: int) -> int:
        return self._rows.get(f"{bus}.{number}", ABSENT) if number > 0 else EARTH


def closed_conductors(element: Engine) -> list[bool]:
    """Whether each conductor of the active element is connected, for its terminals in turn."""
    terminals = range(1, element.NumTerminals() + 1)
    conductors = range(1, element.NumConductors() + 1)
    any_conductor = 0
    if not any(element.IsOpen(terminal, any_conductor) for terminal in terminals):
        return [True] * (len(terminals) * len(conductors))
    return [
        not element.IsOpen(terminal, conductor)
        for terminal in terminals
        for conductor in conductors
    ]
