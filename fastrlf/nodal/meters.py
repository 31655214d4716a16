"""What a control measures, read from a work array for all its lanes at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network import CapacitorControl, Network, TapRegulator
from fastrlf.network.building import terminal_of
from fastrlf.network.controls import Phases
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.states import row_for
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.model import Model, starts_of

Watcher = TapRegulator | CapacitorControl
_JOINS = ("mean", "max", "min")


class Site(NamedTuple):
    """Where one control measures. Pairs are of nodes."""

    branch: int
    conductors: list[int]  # of its terminal
    currents: list[int]  # those that it reads
    local: list[tuple[int, int]]
    remote: list[tuple[int, int]]  # the same, if it has no bus of its own
    scale: float  # which makes a voltage between phases per unit
    ohms: float
    nodes: list[int]  # all that it depends on


def terminal_conductors(model: Model, branch: int, terminal: int) -> list[int]:
    sizes = model.passive.branches["size"]
    rows = int(starts_of(sizes[: branch + 1])[-1]) + np.arange(sizes[branch])
    return rows[model.passive.conductors["terminal"][rows] == terminal].tolist()


def _chosen(control: Watcher, phase: Phases, count: int) -> Sequence[int]:
    if isinstance(phase, int) and phase > count:
        raise InputError(
            f"the control {control.name} measures phase {phase} of {count}; choose another"
        )
    return [phase - 1] if isinstance(phase, int) else range(count)


def _pairs(control: Watcher, nodes: list[int], phases: int) -> list[tuple[int, int]]:
    """`nodes` has the phases, and then any neutral."""
    turn = {"next": 1, "previous": -1}.get(control.against, 0)
    other = nodes[-1] if len(nodes) > phases and control.against != "earth" else -1
    return [
        (nodes[k], nodes[(k + turn) % phases] if turn and phases > 1 else other)
        for k in _chosen(control, control.phase, phases)
    ]


def _remote_nodes(net: AnyNetwork, control: Watcher, phases: int) -> list[int]:
    if isinstance(net, Network):
        return [row_for(net, control, "bus", control.bus or 0)]
    bus, numbers = terminal_of(control.bus, phases)
    own = np.flatnonzero(net.node_bus == row_for(net, control, "bus", bus))
    nodes = dict(zip(net.node_number[own].tolist(), own.tolist(), strict=True)) | {0: -1}
    if not nodes.keys() >= set(numbers):
        raise InputError(
            f"the control {control.name} measures at {control.bus}, which lacks a node; list its "
            "nodes"
        )
    return [nodes[number] for number in numbers]


def site_of(net: AnyNetwork, model: Model, control: Watcher) -> Site:
    branch = row_for(net, control, "branch", control.branch)
    conductors = terminal_conductors(model, branch, control.terminal)
    every = model.passive.conductors["node"]
    if not conductors:
        raise InputError(
            f"the control {control.name}: its branch has no terminal {control.terminal}; they "
            "count from 0"
        )
    phases = 1 if isinstance(net, Network) else int(net.conductor_is_phase[conductors].sum())
    local = remote = _pairs(control, every[conductors].tolist(), phases)
    if control.bus is not None:
        nodes = _remote_nodes(net, control, phases)
        remote = _pairs(control, nodes, min(phases, len(nodes)))
    read = _chosen(control, getattr(control, "current_phase", control.phase), phases)
    involved = [c for end in range(3) for c in terminal_conductors(model, branch, end)]
    is_between = control.against in ("next", "previous") and not isinstance(net, Network)
    return Site(
        branch=branch,
        conductors=conductors,
        currents=[conductors[k] for k in read],
        local=local,
        remote=remote,
        scale=3**-0.5 if is_between else 1.0,
        ohms=model.ohms[every[conductors].max()],
        nodes=[
            node for node in [*every[involved].tolist(), *np.ravel(remote).tolist()] if node >= 0
        ],
    )


def _table(rows: Sequence[Sequence[object]], fill: int | None = None) -> Array:
    """Rows of one length: filled up, or repeated so that their mean stays."""
    sizes = [len(row) for row in rows] or [1]
    width = max(sizes) if fill is not None else int(np.lcm.reduce(sizes))
    return np.array(
        [
            [*row, *[fill] * (width - len(row))]
            if fill is not None
            else list(row) * (width // len(row))
            for row in rows
        ],
        int,
    )


class Reading(NamedTuple):
    """Arrays of (controls, phases, lanes), but the power is their terminal's sum."""

    local: Array
    remote: Array
    current: Array
    power: Array


class Meters:
    def __init__(self, sites: Sequence[Site], circuit: Circuit) -> None:
        wiring, earth = circuit.wiring, circuit.count
        pairs = _table([s.local for s in sites] + [s.remote for s in sites])
        self._pairs = circuit.place[pairs]
        self._scale = np.array([s.scale for s in sites] * 2)[:, None, None]
        branches = wiring.branches[[site.branch for site in sites]]
        first, size = branches["first"][:, None], branches["size"][:, None]
        columns = np.minimum(np.arange(size.max()), size - 1)
        self._places = np.where(
            np.arange(size.max()) < size, wiring.conductors["place"][first + columns], earth
        )
        own = _table([site.conductors for site in sites], -1)
        self._own = np.where(own < 0, earth, wiring.conductors["place"][own])
        starts = branches["entry"][:, None] + size * np.maximum(own - first, 0)
        self._entries = starts[..., None] + columns[:, None]
        self._read = _table([[site.conductors.index(c) for c in site.currents] for site in sites])
        self._rows = np.arange(len(sites))[:, None]

    def read(self, circuit: Circuit, work: Floats) -> Reading:
        parts = work[: 2 * circuit.count + 2].reshape(circuit.count + 1, 2, -1)

        def at(places: Array) -> Array:
            found = parts[places]
            return found[..., 0, :] + 1j * found[..., 1, :]

        ends, currents = at(self._pairs), circuit.wiring.actual[self._entries] @ at(self._places)
        across = (ends[:, :, 0] - ends[:, :, 1]) * self._scale
        power = (at(self._own) * currents.conj()).sum(axis=1)
        return Reading(
            across[: len(power)], across[len(power) :], currents[self._rows, self._read], power
        )


def join_codes(phases: Sequence[Phases]) -> Array:
    return np.array(
        [_JOINS.index(phase) if isinstance(phase, str) else 0 for phase in phases], int
    )[:, None]


def join(codes: Array, values: Floats, by: Floats | None = None) -> Floats:
    """Over the phases: the mean, or the value where `by` is highest or lowest."""
    if values.shape[1] == 1:
        return values[:, 0]
    by = values if by is None else by
    pick = np.where(codes == 1, by.argmax(axis=1), by.argmin(axis=1))
    return np.where(
        codes == 0, values.mean(axis=1), np.take_along_axis(values, pick[:, None], 1)[:, 0]
    )
