"""An OpenDSS circuit with all its conductors. OpenDSS gives each element's matrix and settings."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import InputError, UnsupportedError, warn
from fastrlf.io.files import read_text
from fastrlf.io.opendss.bases import bus_of, rated_to_neutral
from fastrlf.io.opendss.controls import read_controls, step_names, tapped_windings
from fastrlf.io.opendss.elements import PASSIVE
from fastrlf.io.opendss.engine import Properties, admittances
from fastrlf.io.opendss.script import circuit_as_left
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.building import Rows, legs_of
from fastrlf.network.internal import from_columns
from fastrlf.network.matrices import ROOT_3

_BRANCHES = ("line", "transformer", "capacitor", "reactor", "fault", "autotrans")
_GENERATOR_MODELS = {1: 1, 2: 2, 3: 1, 4: 6, 5: 7, 7: 9}  # as the network numbers them


class _Reader:
    def __init__(self, engine: Any) -> None:
        self._dss, self._element, self.rows = engine, engine.CktElement, Rows()
        self.base_kv = self._buses()
        self._tapped, self._stepped = tapped_windings(engine), step_names(engine)
        readers = {"vsource": self._source, "load": self._load}
        readers |= dict.fromkeys(("generator", "pvsystem", "storage"), self._generator)
        branches, stale = [], False
        for name in engine.Circuit.AllElementNames():
            kind = name.partition(".")[0].lower()
            engine.Circuit.SetActiveElement(name)
            is_enabled = self._element.Enabled()
            if kind in _BRANCHES and (is_enabled or self._fits()):
                closed = self._closed()
                branches.append((name, is_enabled, closed))
                if not (is_enabled and all(closed)) or (kind == "capacitor" and self._is_off(name)):
                    stale = True
            elif is_enabled and kind in readers:
                readers[kind](name)
            elif is_enabled and kind not in PASSIVE:
                raise UnsupportedError(
                    f"{name} is of a kind that fastrlf does not model; disable it"
                )
        self.controls = read_controls(engine, self.base_kv)
        self._states = {
            name: Properties(engine, name).words("states")
            for name, _, _ in branches
            if name.startswith("Capacitor.")
        }
        if stale:
            self._close_all(branches)
        for branch in branches:
            self._branch(*branch)

    def _buses(self) -> dict[str, float]:
        circuit, found = self._dss.Circuit, {}
        for name in circuit.AllBusNames():
            circuit.SetActiveBus(name)
            found[name] = self._dss.Bus.kVBase() * ROOT_3
        number = {name: row for row, name in enumerate(found)}
        self._nodes = {name: row for row, name in enumerate(circuit.AllNodeNames())}
        parts = [name.rpartition(".") for name in self._nodes]
        self.rows.add(bus_ids=list(found), base_kv=list(found.values()))
        self.rows.add(
            node_bus=[number[bus] for bus, _, _ in parts],
            node_number=[int(node) for _, _, node in parts],
        )
        return found

    def _terminals(self) -> list[list[int]]:
        """The nodes of the active element, by the rules of its bus names. A new one is -2."""
        element, found = self._element, []
        phases, width = element.NumPhases(), element.NumConductors()
        usual = [*range(1, phases + 1), *[0] * width]
        for terminal in element.BusNames():
            bus, *numbers = terminal.lower().split(".")
            own = [*(int(number or 0) for number in numbers), *usual[len(numbers) :]][:width]
            found.append([self._nodes.get(f"{bus}.{node}", -2) if node > 0 else -1 for node in own])
        return found

    def _fits(self) -> bool:
        """Whether a disabled branch joins nodes that exist, so that it can be switched in later."""
        is_switchable = not self._element.Name().startswith("Fault.")
        return is_switchable and all(node > -2 for nodes in self._terminals() for node in nodes)

    def _closed(self) -> list[bool]:
        element, width = self._element, self._element.NumConductors()
        if not any(element.IsOpen(end + 1, 0) for end in range(element.NumTerminals())):
            return [True] * (width * element.NumTerminals())
        return [
            not element.IsOpen(end + 1, k + 1)
            for end in range(element.NumTerminals())
            for k in range(width)
        ]

    def _is_off(self, name: str) -> bool:
        return "1" not in Properties(self._dss, name).words("states")

    def _close_all(self, branches: Sequence[tuple[str, bool, list[bool]]]) -> None:
        """What is open, off or disabled has no matrix to read."""
        for name, is_enabled, closed in branches:
            self._dss.Circuit.SetActiveElement(name)
            if not is_enabled:
                self._element.Enabled(True)
            for k in np.flatnonzero(~np.array(closed)).tolist():
                end, place = divmod(k, self._element.NumConductors())
                self._element.Close(end + 1, place + 1)
            if "1" not in self._states.get(name, "1"):
                self._set_steps(name, [1] * len(self._states[name]))
        self._dss.Solution.BuildYMatrix(2, True)

    def _set_steps(self, name: str, states: Sequence[int]) -> None:
        self._dss.Capacitors.Name(name.partition(".")[2])
        self._dss.Capacitors.States(list(states))

    def _branch(self, name: str, is_enabled: bool, closed: list[bool]) -> None:
        element, kind = self._element, name.partition(".")[0].lower()
        self._dss.Circuit.SetActiveElement(name)
        ends, y, phases = self._terminals(), admittances(element), element.NumPhases()
        buses, width = set(map(bus_of, element.BusNames())), len(ends[0])
        # A whole terminal that is open is a switch, which `in_service` should close again.
        is_cut = all(closed[k] is False for k in range(phases)) or (
            len(ends) == 2 and not any(closed[width : width + phases])
        )
        is_switch = (
            is_cut
            and (kind != "line" or Properties(self._dss, name).flag("switch"))
            and kind not in ("transformer", "autotrans")
        )
        more: dict[str, Any] = {
            "in_service": is_enabled and not is_switch,
            "closed": [c or is_switch for c in closed],
        }
        more["is_shunt"] = len(buses) == 1 and kind in ("capacitor", "reactor", "fault")
        if kind == "line":
            more["rate_ka"] = [max(element.NormalAmps(), 0) / 1e3] * len(y)
        elif kind == "transformer":
            y = self._untapped(name, y, phases, more)
        elif kind == "autotrans":
            if not all(closed[phases:]):
                raise UnsupportedError(
                    f"{name} is open on its low side, where OpenDSS leaves the series winding "
                    "connected; open a switch beside it in its place"
                )
            y = _with_series_winding_joined(y, phases)
            more["is_phase"] = np.tile(np.arange(width) < phases, len(ends))
        elif kind == "capacitor":
            more["in_service"] &= "1" in self._states[name]
            for step, label in enumerate(self._stepped.get(name, ())):
                self._set_steps(name, [k == step for k in range(len(self._states[name]))])
                self._dss.Solution.BuildYMatrix(2, True)
                self._dss.Circuit.SetActiveElement(name)
                is_on = more["in_service"] and self._states[name][step] == "1"
                self.rows.add_branch(
                    label, ends, admittances(element), **more | {"in_service": is_on}
                )
        if name not in self._stepped:
            self.rows.add_branch(name, ends, y, **more)

    def _untapped(self, name: str, y: Array, phases: int, more: dict[str, Any]) -> Array:
        """The matrix without its ties to earth and its tap, which go into `more`."""
        unit, width = self._dss.Transformers, phases + 1
        unit.Name(name.partition(".")[2])
        count, terminal = len(y) // width, self._tapped.get(name, 1)
        is_phase, rates = np.tile(np.arange(width) < phases, count), []
        for winding in range(count):
            unit.Wdg(winding + 1)
            rates += [unit.kVA() / 1e3 / unit.kV() / (phases / ROOT_3 if phases > 1 else 1)] * width
            if winding == terminal:
                more["tap"], more["tap_terminal"] = unit.Tap(), terminal
        # No winding carries a current when all its conductors are at one voltage.
        ties = (
            y.reshape(count, width, count, width)
            .sum(axis=3)[np.arange(count), :, np.arange(count)]
            .ravel()
        )
        ratio = np.where(np.arange(len(y)) // width == terminal, more["tap"], 1.0)
        more |= {"is_phase": is_phase, "rate_ka": rates * is_phase, "shunt_siemens": ties}
        return (y - np.diag(ties)) * np.outer(ratio, ratio)

    def _source(self, name: str) -> None:
        ends, y, closed = self._terminals(), admittances(self._element), self._closed()
        own, source = Properties(self._dss, name), self._dss.Vsources
        turn = {"p": -1, "n": 1, "z": 0}[own.text("sequence")[0]]
        is_other = own["frequency"] != self._dss.Solution.Frequency()
        if not all(closed):
            if any(closed[: len(ends[0])]) and any(closed[len(ends[0]) :]):
                raise UnsupportedError(f"{name} has only some phases open; close them")
            return
        source.Name(name.partition(".")[2])
        phases = source.Phases()
        emf = rated_to_neutral(source) * np.exp(2j * np.pi * turn * np.arange(phases) / phases)
        self.rows.add(
            source_ids=name,
            source_size=len(y),
            source_vm_pu=source.PU() or 1.0,
            source_va_degree=source.AngleDeg(),
            source_node=ends[0] + ends[1],
            source_emf_kv=np.append(emf * (source.PU() > 0 and not is_other), np.zeros(phases)),
            source_y_siemens=y,
        )

    def _device(self, prefix: str, name: str, own: Properties, law: dict[str, Any]) -> bool:
        """Returns whether it is connected."""
        (nodes,), phases, closed = self._terminals(), self._element.NumPhases(), self._closed()
        is_delta = own.text("conn").startswith(("d", "ll"))
        if any(closed[:phases]) and not all(closed[:phases]):
            raise UnsupportedError(f"{self._element.Name()} has only some phases open; close them")
        legs = (
            legs_of(nodes, True, -1)[:phases] if is_delta else legs_of(nodes[:-1], False, nodes[-1])
        )
        if any(first == second for first, second in legs):
            raise InputError(
                f"{self._element.Name()} has a phase from a node to itself; correct its bus"
            )
        law["kv"] = own["kv"] / (ROOT_3 if phases in (2, 3) and not is_delta else 1)
        law |= {"vmin_pu": own["vminpu"], "vmax_pu": own["vmaxpu"]}
        if self._dss.Solution.LoadModel() == 2:
            law["model"] = 2
        self.rows.add_device(prefix, name, legs, law)
        return closed[0]

    def _load(self, name: str) -> None:
        load, solution = self._dss.Loads, self._dss.Solution
        load.Name(name.partition(".")[2])
        model, power = load.Model(), complex(load.kW(), load.kvar()) / 1e3
        factor = solution.LoadMult() if load.Status() == 0 else 1.0
        zipv = load.ZipV() if model == 8 else (0, 0, 1, 0, 0, 1, 0)
        own = Properties(self._dss, name)
        law = {
            "model": model,
            "vlow_pu": own["vlowpu"],
            "zipv": tuple(zipv),
            "cvr": (load.CVRwatts(), load.CVRvars()),
        }
        is_on = self._device("load", name.partition(".")[2], own, law)
        if solution.Year() and power:  # only its matrix shows how it has grown
            y = admittances(self._element)
            leg = y[0, 1 if own.text("conn").startswith("d") else 0]
            factor = abs(leg) * law["kv"] ** 2 * self._element.NumPhases() / abs(power)
        self.rows.add(
            p_load_mw=power.real * factor * is_on,
            q_load_mvar=power.imag * (1 if model in (6, 7) else factor) * is_on,
        )

    def _generator(self, name: str) -> None:
        kind, own = name.partition(".")[0].lower(), Properties(self._dss, name)
        model, limits, vm = int(own["model"]), (-math.inf, math.inf), math.nan
        if model not in (_GENERATOR_MODELS if kind == "generator" else (1, 2)):
            raise UnsupportedError(
                f"{name} has model {model}, which needs a user's library; choose another"
            )
        if own.flag("balanced") or (kind != "generator" and own.text("controlmode") == "gfm"):
            raise UnsupportedError(
                f"{name} is balanced or forms the grid, which fastrlf does not model"
            )
        is_lone_delta = (
            self._element.NumPhases() == 1
            and own.text("conn").startswith("d")
            and kind != "storage"
        )
        law: dict[str, Any] = {
            "model": _GENERATOR_MODELS[model],
            "outside": 1 / 3 if is_lone_delta else 1.0,
        }
        if kind != "generator" and model == 1 and own.flag("limitcurrent"):
            law["model"] = 10
        is_on = self._device("gen", name, own, law)
        if kind == "storage":
            power = complex(own["kw"], own["kvar"]) / 1e3
        else:  # its matrix has the power after every multiplier, curve and limit
            y, phases = admittances(self._element), self._element.NumPhases()
            power = (
                (y[0, 1] if own.text("conn").startswith("d") else -y[0, 0]).conjugate()
                * law["kv"] ** 2
                * phases
            )
            power *= 3 if is_lone_delta else 1
        if kind == "generator" and model == 3:
            power, limits = power * 100, (own["minkvar"] / 1e3, own["maxkvar"] / 1e3)
            rated = own["kv"] / (ROOT_3 if self._element.NumPhases() > 1 else 1)
            vm = own["vpu"] * rated * ROOT_3 / self.base_kv[bus_of(self._element.BusNames()[0])]
        elif kind == "generator" and model in (4, 5):
            power = complex(power.real, own["kvar"] / 1e3)
        self.rows.add(
            gen_p_mw=power.real * is_on,
            gen_q_mvar=power.imag * is_on,
            gen_vm_pu=vm if is_on else math.nan,
        )
        self.rows.add(gen_q_min_mvar=limits[0], gen_q_max_mvar=limits[1])


def _with_series_winding_joined(y: Array, phases: int) -> Array:
    """An autotransformer's matrix, with the far ends of its series winding on the low side.

    OpenDSS lists those ends under the first terminal, but wires them to the second's phases.
    """
    far_ends = np.arange(phases, 2 * phases)
    wiring = np.eye(len(y))
    wiring[far_ends] = wiring[far_ends + phases]
    return wiring.T @ y @ wiring


def _coordinates(
    files: Sequence[Path], buses: Sequence[str], encoding: str | None
) -> dict[str, Any]:
    points = dict.fromkeys(buses, (math.nan, math.nan))
    for file in files:
        try:
            lines = read_text(file, encoding, stray_nul=True).splitlines()
        except (OSError, InputError):
            warn(f"the coordinates in {file.name} cannot be read, and are left out")
            continue
        for name, *numbers in (re.split(r"[\s,]+", line.strip().lower()) for line in lines):
            if (bus := name.strip("\"'")) in points:
                with suppress(ValueError, IndexError):
                    points[bus] = float(numbers[0]), float(numbers[1])
    return dict(zip(("bus_x", "bus_y"), np.transpose(list(points.values())), strict=True))


def network_of(
    engine: Any, coordinates: Sequence[Path] = (), encoding: str | None = None
) -> UnbalancedNetwork:
    """It leaves the engine's circuit changed."""
    reader = _Reader(engine)
    points = _coordinates(coordinates, list(reader.base_kv), encoding)
    return from_columns(
        reader.rows.columns()
        | points
        | {"vm_min_pu": engine.Settings.NormVminpu(), "vm_max_pu": engine.Settings.NormVmaxpu()}
        | {"name": engine.Circuit.Name(), "controls": reader.controls}
    )


def read_unbalanced(path: Path, encoding: str | None = None) -> UnbalancedNetwork:
    with circuit_as_left(path, encoding) as (engine, coordinates):
        return network_of(engine, coordinates, encoding)
