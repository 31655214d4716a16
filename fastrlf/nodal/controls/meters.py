"""What controls measure at a branch's terminal, read from a work array for all lanes at once."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastrlf.compiled.types import Complexes, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.network import CapacitorControl, Network, TapRegulator
from fastrlf.network.controls import Phases
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.schema import EARTH
from fastrlf.network.states import row_for
from fastrlf.network.terminals import terminal_of
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.model import Model

Measuring = TapRegulator | CapacitorControl
NodePair = tuple[int, int]
Item = TypeVar("Item")

_TURNS = {"next": 1, "previous": -1}  # how far on lies the phase that one is measured against
_NO_CONDUCTOR = -1


class MeterSite(NamedTuple):
    """Where one control measures."""

    branch: int
    conductors: list[int]  # of its terminal
    currents: list[int]  # those among them whose current it reads
    local: list[NodePair]  # the voltages at its terminal
    remote: list[NodePair]  # those at its own bus, or the same again if it has none
    scale: float  # which makes a voltage between phases per unit
    base_ohm: float
    nodes: list[int]  # all whose voltages it needs


def meter_site(
    net: AnyNetwork, model: Model, control: Measuring, current_phase: Phases
) -> MeterSite:
    """Find the conductors and nodes that a control's settings name."""
    branch = row_for(net, control, "branch", control.branch)
    conductors = model.terminal_conductors(branch, control.terminal)
    if not conductors:
        raise InputError(
            f"the control {control.name}: its branch has no terminal {control.terminal}; they "
            "count from 0"
        )
    node_of = model.passive.conductors["node"]
    phases = 1 if isinstance(net, Network) else int(net.conductor_is_phase[conductors].sum())
    local = remote = _node_pairs(control, node_of[conductors].tolist(), phases)
    if control.bus is not None:
        nodes = _remote_nodes(net, control, phases)
        remote = _node_pairs(control, nodes, min(phases, len(nodes)))

    needed = [*node_of[model.branch_conductors(branch)].tolist(), *np.ravel(remote).tolist()]
    is_between_phases = control.against in _TURNS and not isinstance(net, Network)
    return MeterSite(
        branch=branch,
        conductors=conductors,
        currents=[conductors[k] for k in _chosen_phases(control, current_phase, phases)],
        local=local,
        remote=remote,
        scale=1 / ROOT_3 if is_between_phases else 1.0,
        base_ohm=model.ohms[node_of[conductors].max()],
        nodes=[node for node in needed if node != EARTH],
    )


def _chosen_phases(control: Measuring, phase: Phases, count: int) -> Sequence[int]:
    """One of the `count` phases, counted from 0, or all of them if they are to be joined."""
    if not isinstance(phase, int):
        return range(count)
    if phase > count:
        raise InputError(
            f"the control {control.name} measures phase {phase} of {count}; choose another"
        )
    return [phase - 1]


def _node_pairs(control: Measuring, nodes: list[int], phases: int) -> list[NodePair]:
    """The voltages that a control measures among `nodes`: the phases, and then any neutral."""
    chosen = _chosen_phases(control, control.phase, phases)
    if control.against in _TURNS and phases > 1:
        return [(nodes[k], nodes[(k + _TURNS[control.against]) % phases]) for k in chosen]
    reference = nodes[-1] if len(nodes) > phases and control.against != "earth" else EARTH
    return [(nodes[k], reference) for k in chosen]


def _remote_nodes(net: AnyNetwork, control: Measuring, phases: int) -> list[int]:
    assert control.bus is not None
    if isinstance(net, Network):
        return [row_for(net, control, "bus", control.bus)]
    bus, numbers = terminal_of(control.bus, phases)
    nodes = np.flatnonzero(net.node_bus == row_for(net, control, "bus", bus))
    node_of = dict(zip(net.node_number[nodes].tolist(), nodes.tolist(), strict=True)) | {0: EARTH}
    if not node_of.keys() >= set(numbers):
        raise InputError(
            f"the control {control.name} measures at {control.bus}, which lacks a node; list its "
            "nodes"
        )
    return [node_of[number] for number in numbers]


def _repeated(rows: Sequence[list[Item]]) -> Integers:
    """Rows of different lengths as a table. Each is repeated whole, so that its mean stays."""
    width = int(np.lcm.reduce([len(row) for row in rows]))
    return np.array([row * (width // len(row)) for row in rows], int)


def _padded(rows: Sequence[list[int]], filler: int) -> Integers:
    width = max(map(len, rows))
    return np.array([row + [filler] * (width - len(row)) for row in rows], int)


class Reading(NamedTuple):
    """What some controls measure, per unit."""

    local: Complexes  # (controls, phases, lanes)
    remote: Complexes
    current: Complexes
    power: Complexes  # (controls, lanes): the MVA into the branch at their terminal


class Meters:
    """The meters of some controls. Their tables are padded with earth, where the voltage is 0."""

    def __init__(self, sites: Sequence[MeterSite], circuit: Circuit) -> None:
        wiring = circuit.wiring
        place_of = wiring.conductors["place"]
        earth = circuit.count
        pairs = _repeated([site.local for site in sites] + [site.remote for site in sites])
        self._pair_places = circuit.place[pairs]
        self._pair_scales = np.array([site.scale for site in sites] * 2)[:, None, None]

        # A terminal's currents are its rows of the branch's matrix times the branch's voltages.
        branches = wiring.branches[[site.branch for site in sites]]
        first = branches["first"][:, None]
        size = branches["size"][:, None]
        is_conductor = np.arange(size.max()) < size
        columns = np.minimum(np.arange(size.max()), size - 1)
        self._branch_places = np.where(is_conductor, place_of[first + columns], earth)
        terminal = _padded([site.conductors for site in sites], _NO_CONDUCTOR)
        self._terminal_places = np.where(terminal == _NO_CONDUCTOR, earth, place_of[terminal])
        row_starts = branches["entry"][:, None] + size * np.maximum(terminal - first, 0)
        self._entries = row_starts[..., None] + columns[:, None]

        read = [[site.conductors.index(conductor) for conductor in site.currents] for site in sites]
        self._read_currents = np.arange(len(sites))[:, None], _repeated(read)

    def read(self, circuit: Circuit, work: Floats) -> Reading:
        """The meters' values at the voltages in a work array, with this circuit's taps."""
        parts = work[: 2 * circuit.count + 2].reshape(circuit.count + 1, 2, -1)

        def voltages(places: Integers) -> Complexes:
            chosen = parts[places]
            return np.asarray(chosen[..., 0, :] + 1j * chosen[..., 1, :])

        ends = voltages(self._pair_places)
        across = (ends[:, :, 0] - ends[:, :, 1]) * self._pair_scales
        currents = circuit.wiring.actual[self._entries] @ voltages(self._branch_places)
        power = (voltages(self._terminal_places) * currents.conj()).sum(axis=1)
        count = len(power)
        return Reading(across[:count], across[count:], currents[self._read_currents], power)


class PhaseJoin:
    """Makes one value of each control's phases, as its setting says: "mean", "max" or "min"."""

    def __init__(self, settings: Sequence[Phases]) -> None:
        self._takes_highest = np.array([setting == "max" for setting in settings])[:, None]
        takes_lowest = np.array([setting == "min" for setting in settings])[:, None]
        self._takes_mean = ~(self._takes_highest | takes_lowest)  # also that of a single phase

    def __call__(self, values: Floats, by: Floats | None = None) -> Floats:
        """From (controls, phases, lanes) to (controls, lanes). `by` ranks the phases, if given."""
        if values.shape[1] == 1:
            return values[:, 0]
        ranked = values if by is None else by
        phase = np.where(self._takes_highest, ranked.argmax(axis=1), ranked.argmin(axis=1))
        picked = np.take_along_axis(values, phase[:, None], 1)[:, 0]
        return np.where(self._takes_mean, values.mean(axis=1), picked)
