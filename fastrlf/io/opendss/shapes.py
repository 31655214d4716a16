"""A circuit's own daily or yearly shapes, as the inputs of a series."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError, warn
from fastrlf.io.files import naming
from fastrlf.io.opendss.classes import GENERATORS_OF_FIXED_Q, LOADS_OF_FIXED_Q
from fastrlf.io.opendss.engine import Engine, LoadStatus, Properties, class_of
from fastrlf.io.opendss.script import circuit_as_left
from fastrlf.io.opendss.solar import PVSystem, kvar_per_kw
from fastrlf.io.profiles.times import Times
from fastrlf.network import UnbalancedNetwork

_INPUTS = ("p_load_mw", "q_load_mvar", "gen_p_mw", "gen_q_mvar", "source_vm_pu")
_CONSTANT = 0  # the number of the profile that is 1 throughout
_MICROSECONDS_AN_HOUR = 3.6e9
# A PV system's power in full sun must be OpenDSS's to within this share, or this many MVA.
_SAME_POWER_SHARE = 1e-5
_SAME_POWER_MVA = 1e-9


class _Profile(NamedTuple):
    """Values over time, which repeat after the last."""

    values: Floats
    interval_hours: float  # 0 if it lists its hours
    listed_hours: Floats

    @property
    def period_hours(self) -> float:
        return self.interval_hours * len(self.values) or float(self.listed_hours[-1])

    @property
    def shortest_step_hours(self) -> float:
        if self.interval_hours:
            return self.interval_hours
        return np.diff(self.listed_hours, prepend=0)[self.listed_hours > 0].min()

    def at(self, hours: Floats) -> Floats:
        """As in OpenDSS: the nearest point of a fixed interval, or on the line between listed ones.

        The first point of a fixed interval lies one interval after the start.
        """
        if self.interval_hours:
            points = np.rint(hours / self.interval_hours).astype(int) - 1
            return self.values[points % len(self.values)]
        within_period = np.where(hours > self.period_hours, hours % self.period_hours, hours)
        return np.interp(within_period, self.listed_hours, self.values)


class _LoadShape(NamedTuple):
    p_profile: int  # its number
    q_profile: int  # the same, if it has no multipliers for Q
    is_actual: bool  # whether it holds kW and kvar, and not multipliers


class _Input:
    """One argument of `solve_series`. Each of its entries is a weight times a profile."""

    def __init__(self, snapshot_values: Floats) -> None:
        self.weights = np.array(snapshot_values)
        self.profiles = np.full(len(snapshot_values), _CONSTANT)

    def follow(self, row: int, profile: int, weight: float | None = None) -> None:
        """Without a weight, the profile multiplies the entry's value in the snapshot."""
        self.profiles[row] = profile
        if weight is not None:
            self.weights[row] = weight


class _SolarUnit(NamedTuple):
    row: int  # among the generators
    system: PVSystem
    sun_profile: int
    temperatures: _Profile | None


class _ShapeReader:
    """Finds the profile that each load, generator and source of a network follows."""

    def __init__(self, engine: Engine, net: UnbalancedNetwork, kind: str) -> None:
        self._engine = engine
        self._net = net
        self._kind = kind
        self._shapes: dict[str, _LoadShape] = {}
        self.profiles: list[_Profile] = []  # numbered from 1
        self.inputs = {argument: _Input(getattr(net, argument)) for argument in _INPUTS}
        self.solar_units: list[_SolarUnit] = []

    def read(self) -> None:
        for row, load_id in enumerate(self._net.load_ids.tolist()):
            self._read_load(row, load_id)
        readers = {
            "generator": self._read_generator,
            "storage": self._read_storage,
            "pvsystem": self._read_pv_system,
        }
        for row, name in enumerate(self._net.gen_ids.tolist()):
            unit = Properties(self._engine, name)
            if not self._is_open():
                readers[class_of(name)](row, name, unit)
        for row, name in enumerate(self._net.source_ids.tolist()):
            self._read_source(row, name)
        if not self.profiles:
            raise InputError(f"nothing in it has a {self._kind} shape; give a file of profiles")

    def _is_open(self) -> bool:
        return self._engine.CktElement.IsOpen(1, 1)

    def _shape_name(self, element: Properties, prefix: str = "") -> str:
        """The shape that an element follows, or "". Without a yearly one it is the daily one."""
        name = element.text(prefix + self._kind) or element.text(f"{prefix}daily")
        return "" if name == "none" else name

    def _shape(self, name: str) -> _LoadShape:
        if name not in self._shapes:
            shape = self._engine.LoadShape
            shape.Name(name)
            if not shape.Npts():
                raise InputError(f"LoadShape.{name} has no points; give it some")
            p_profile = self._add_profile(shape, shape.PMult())
            q_values = shape.QMult()
            has_q = len(q_values) > 1 or any(q_values)  # the engine gives a lone 0 for none
            q_profile = self._add_profile(shape, q_values[: shape.Npts()]) if has_q else p_profile
            self._shapes[name] = _LoadShape(p_profile, q_profile, bool(shape.UseActual()))
        return self._shapes[name]

    def _add_profile(self, shape: Engine, values: list[float]) -> int:
        listed_hours = np.array(shape.TimeArray(), float)
        self.profiles.append(_Profile(np.array(values, float), shape.HrInterval(), listed_hours))
        return len(self.profiles)

    def _read_load(self, row: int, load_id: str) -> None:
        shape_name = self._shape_name(Properties(self._engine, f"Load.{load_id}"))
        load = self._engine.Loads
        load.Name(load_id)
        if load.Status() == LoadStatus.FIXED or self._is_open():
            return
        p_input = self.inputs["p_load_mw"]
        q_input = None if load.Model() in LOADS_OF_FIXED_Q else self.inputs["q_load_mvar"]
        if load.Status() == LoadStatus.EXEMPT and self._kind == "yearly":
            for power in filter(None, (p_input, q_input)):
                power.weights[row] *= self._engine.Solution.LoadMult()
        if shape_name:
            has_pf = '"pf"' in self._engine.Element.ToJSON().lower()  # it lists what the script set
            q_per_p = kvar_per_kw(load.PF()) if has_pf else 0.0
            _follow_shape(self._shape(shape_name), row, p_input, q_input, q_per_p)

    def _read_generator(self, row: int, name: str, unit: Properties) -> None:
        if unit["dispvalue"] > 0:
            raise UnsupportedError(
                f"{name} is dispatched by a trigger, which fastrlf does not model"
            )
        shape_name = unit.text(self._kind)  # only here, yearly does not fall back on daily
        q_input = None if unit["model"] in GENERATORS_OF_FIXED_Q else self.inputs["gen_q_mvar"]
        if shape_name and unit.text("status") != "fixed":
            _follow_shape(self._shape(shape_name), row, self.inputs["gen_p_mw"], q_input, 0.0)

    def _read_storage(self, row: int, name: str, unit: Properties) -> None:
        if unit["chargetrigger"] or unit["dischargetrigger"]:
            raise UnsupportedError(f"{name} is dispatched by triggers; give it dispmode=follow")
        shape_name = self._shape_name(unit)
        rated_mw = unit["kwrated"] / 1e3
        if shape_name and unit.text("dispmode") == "follow":
            self.inputs["gen_p_mw"].follow(row, self._shape(shape_name).p_profile, rated_mw)

    def _read_pv_system(self, row: int, name: str, unit: Properties) -> None:
        sun_shape = self._shape_name(unit)
        temperature_shape = self._shape_name(unit, prefix="t")
        if not sun_shape and not temperature_shape:
            return
        sun_profile = self._shape(sun_shape).p_profile if sun_shape else _CONSTANT
        temperatures = _temperatures(self._engine, temperature_shape) if temperature_shape else None
        system = PVSystem(self._engine, name)
        self.solar_units.append(_SolarUnit(row, system, sun_profile, temperatures))
        _compare_in_full_sun(
            name, system, complex(self._net.gen_p_mw[row], self._net.gen_q_mvar[row])
        )

    def _read_source(self, row: int, name: str) -> None:
        """Let a source's voltage follow its shape, which takes the place of its `pu`."""
        source = Properties(self._engine, name)
        base_kv = source["basekv"]
        shape_name = self._shape_name(source)
        if shape_name:
            shape = self._shape(shape_name)
            weight = 1 / base_kv if shape.is_actual else 1.0
            self.inputs["source_vm_pu"].follow(row, shape.p_profile, weight)


def _follow_shape(
    shape: _LoadShape, row: int, p_input: _Input, q_input: _Input | None, q_per_p: float
) -> None:
    """Let the P and the Q of one element follow a shape.

    `q_input` is None if Q stays. `q_per_p` serves a shape of actual kW that has no kvar.
    """
    mw_per_kw = 1e-3
    p_input.follow(row, shape.p_profile, mw_per_kw if shape.is_actual else None)
    if q_input is not None:
        actual_weight = mw_per_kw * (q_per_p if shape.q_profile == shape.p_profile else 1)
        q_input.follow(row, shape.q_profile, actual_weight if shape.is_actual else None)


def _temperatures(engine: Engine, name: str) -> _Profile:
    def numbers(key: str) -> Floats:
        engine.Text.Command(f"? TShape.{name}.{key}")  # the engine has no interface for these
        return np.array(engine.Text.Result().strip("[] ").split(), float)

    return _Profile(numbers("temp"), numbers("interval").item(), numbers("hour"))


def _compare_in_full_sun(name: str, system: PVSystem, snapshot_mva: complex) -> None:
    """Warn if the rules that the series follows do not give OpenDSS's power in the snapshot."""
    output = system.output(np.ones(1), system.temperature, was_on=True)
    power_mva = complex(output.p_kw[0], output.q_kvar[0]) / 1e3
    if abs(power_mva - snapshot_mva) > _SAME_POWER_SHARE * abs(snapshot_mva) + _SAME_POWER_MVA:
        warn(
            f"{name} gives {output.p_kw[0]:.6g} kW in full sun here, and "
            f"{1e3 * snapshot_mva.real:.6g} kW in OpenDSS, or their Q differs"
        )


class Shapes:
    """The series that a circuit's "daily" or "yearly" shapes make, for the network read from it.

    It steps by the shortest interval of the shapes in use, through the longest of them.

    Attributes:
        times: Of each step, from the start.
        step_hours: The length of a step.
    """

    def __init__(self, path: Path, net: UnbalancedNetwork, kind: str, encoding: str | None) -> None:
        with naming(path), circuit_as_left(path, encoding) as circuit:
            reader = _ShapeReader(circuit.engine, net, kind)
            reader.read()
        self._profiles = reader.profiles
        self._inputs = reader.inputs
        self._solar_units = reader.solar_units

        self.step_hours = float(min(profile.shortest_step_hours for profile in self._profiles))
        period_hours = max(profile.period_hours for profile in self._profiles)
        step_count = round(period_hours / self.step_hours)
        self._hours = self.step_hours * np.arange(1.0, step_count + 1)
        self.times = Times(np.rint(self._hours * _MICROSECONDS_AN_HOUR).astype("m8[us]"))

    def steps(self, chunk_size: int) -> Iterator[tuple[Array, dict[str, Floats]]]:
        """For each chunk of steps, their times and the arguments of `solve_series`."""
        was_on = {unit.row: True for unit in self._solar_units}
        for start in range(0, len(self._hours), chunk_size):
            chunk = slice(start, start + chunk_size)
            hours = self._hours[chunk]
            profiles = [np.ones(len(hours)), *(profile.at(hours) for profile in self._profiles)]
            table = np.column_stack(profiles)
            arguments = {
                argument: table[:, entries.profiles] * entries.weights
                for argument, entries in self._inputs.items()
            }
            for row, system, sun_profile, temperatures in self._solar_units:
                temperature = system.temperature if temperatures is None else temperatures.at(hours)
                output = system.output(profiles[sun_profile], temperature, was_on[row])
                arguments["gen_p_mw"][:, row] = output.p_kw / 1e3
                arguments["gen_q_mvar"][:, row] = output.q_kvar / 1e3
                was_on[row] = bool(output.is_on[-1])
            yield self.times.values[chunk], arguments
