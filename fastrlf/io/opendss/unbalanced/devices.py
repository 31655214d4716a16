"""Sources, loads, generators, PV systems and storage."""

import math
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.opendss.classes import GENERATORS_OF_FIXED_Q, GeneratorModel
from fastrlf.io.opendss.engine import (
    Engine,
    Properties,
    admittances,
    bus_of,
    class_of,
    short_name,
    source_phase_kv,
)
from fastrlf.io.opendss.powers import leg_kv, load_mva, matrix_mva
from fastrlf.io.opendss.unbalanced.nodes import Nodes, closed_conductors
from fastrlf.network.builder import UnbalancedBuilder
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.schema import CONSTANT_POWER_ZIPV, EARTH
from fastrlf.network.terminals import legs_of

_ALL_AS_ADMITTANCES = 2  # the value of the option `loadmodel` that makes every device one
_ROTATIONS = {"p": -1, "n": 1, "z": 0}  # from phase to phase, by the initial of a source's sequence
# The matrix of a generator that holds its voltage has this share of its power.
_MATRIX_SHARE_AT_CONSTANT_VOLTAGE = 1 / 100
# OpenDSS divides the admittance of a generator or PV system in delta by 3, even with one phase.
_MATRIX_SHARE_OF_LONE_DELTA = 1 / 3

_INVERTER_LAWS = {
    GeneratorModel.CONSTANT_POWER: LoadModel.CONSTANT_POWER,
    GeneratorModel.CONSTANT_IMPEDANCE: LoadModel.CONSTANT_IMPEDANCE,
}
_GENERATOR_LAWS = _INVERTER_LAWS | {
    GeneratorModel.CONSTANT_VOLTAGE: LoadModel.CONSTANT_POWER,
    GeneratorModel.FIXED_Q: LoadModel.CONSTANT_P_FIXED_Q,
    GeneratorModel.FIXED_REACTANCE: LoadModel.CONSTANT_P_FIXED_REACTANCE,
    GeneratorModel.CURRENT_LIMITED: LoadModel.CURRENT_LIMITED_FLIPPING_Q,
}


class _Connection(NamedTuple):
    legs: list[tuple[int, int]]  # a pair of nodes for each phase
    leg_kv: float  # rated
    is_delta: bool
    is_closed: bool


class DeviceReader:
    """Each `add_` method takes the name of the active element, and adds it to the builder."""

    def __init__(self, engine: Engine, builder: UnbalancedBuilder, nodes: Nodes) -> None:
        self._engine = engine
        self._element = engine.CktElement
        self._builder = builder
        self._nodes = nodes
        self._are_all_impedances = engine.Solution.LoadModel() == _ALL_AS_ADMITTANCES

    def add_source(self, name: str) -> None:
        first_nodes, second_nodes = self._nodes.of_terminals()
        phases = len(first_nodes)
        closed = closed_conductors(self._element)
        if not any(closed[:phases]) or not any(closed[phases:]):
            return
        if not all(closed):
            raise UnsupportedError(f"{name} has only some phases open; close them")

        properties = Properties(self._engine, name)
        source = self._engine.Vsources
        source.Name(short_name(name))
        rotation = _ROTATIONS[properties.text("sequence")[0]]
        emf_kv = source_phase_kv(source) * np.exp(
            2j * np.pi * rotation * np.arange(phases) / phases
        )
        # A source of no voltage, or of another frequency, is its impedance alone.
        has_voltage = source.PU() > 0
        is_driving = has_voltage and properties["frequency"] == self._engine.Solution.Frequency()
        self._builder.add_sources(
            [name],
            [first_nodes + second_nodes],
            emf_kv=np.append(emf_kv * is_driving, np.zeros(phases)),
            y_siemens=admittances(self._element),
            source_vm_pu=source.PU() or 1.0,
            source_va_degree=source.AngleDeg(),
        )

    def add_load(self, name: str) -> None:
        load = self._engine.Loads
        load.Name(short_name(name))
        properties = Properties(self._engine, name)
        connection = self._connection(name, properties)
        model = load.Model()
        power_mva = load_mva(self._engine)
        self._add_device(
            "load",
            short_name(name),
            properties,
            connection,
            model,
            vlow_pu=properties["vlowpu"],
            zipv=tuple(load.ZipV()) if model == LoadModel.ZIP else CONSTANT_POWER_ZIPV,
            cvr=(load.CVRwatts(), load.CVRvars()),
            p_load_mw=power_mva.real * connection.is_closed,
            q_load_mvar=power_mva.imag * connection.is_closed,
        )

    def add_generator(self, name: str) -> None:
        """A generator, a PV system or storage."""
        properties = Properties(self._engine, name)
        law = _generator_law(name, properties)
        connection = self._connection(name, properties)
        model = properties["model"]

        if class_of(name) == "storage":
            matrix_share = 1.0
            power_mva = complex(properties["kw"], properties["kvar"]) / 1e3
        else:  # its matrix has the power after every multiplier, curve and limit
            is_lone_delta = connection.is_delta and len(connection.legs) == 1
            matrix_share = _MATRIX_SHARE_OF_LONE_DELTA if is_lone_delta else 1.0
            power_mva = -matrix_mva(self._engine, properties) / matrix_share

        voltage_control = {}
        if model == GeneratorModel.CONSTANT_VOLTAGE:
            power_mva /= _MATRIX_SHARE_AT_CONSTANT_VOLTAGE
            voltage_control = self._voltage_control(properties, connection)
        elif model in GENERATORS_OF_FIXED_Q:
            power_mva = complex(power_mva.real, properties["kvar"] / 1e3)
        self._add_device(
            "generator",
            name,
            properties,
            connection,
            law,
            outside=matrix_share,  # beyond its voltage limits, it is that matrix
            gen_p_mw=power_mva.real * connection.is_closed,
            gen_q_mvar=power_mva.imag * connection.is_closed,
            **voltage_control,
        )

    def _voltage_control(self, properties: Properties, connection: _Connection) -> dict[str, float]:
        """The columns of a generator that holds its voltage. The set point is on its bus's base."""
        line_kv = properties["kv"] * (ROOT_3 if len(connection.legs) == 1 else 1)
        base_kv = self._nodes.base_kv[bus_of(self._element.BusNames()[0])]
        vm_pu = properties["vpu"] * line_kv / base_kv
        return {
            "gen_vm_pu": vm_pu if connection.is_closed else math.nan,
            "gen_q_min_mvar": properties["minkvar"] / 1e3,
            "gen_q_max_mvar": properties["maxkvar"] / 1e3,
        }

    def _connection(self, name: str, properties: Properties) -> _Connection:
        (nodes,) = self._nodes.of_terminals()
        phases = self._element.NumPhases()
        closed = closed_conductors(self._element)[:phases]
        if any(closed) and not all(closed):
            raise UnsupportedError(f"{name} has only some phases open; close them")

        is_delta = properties.is_delta()
        if is_delta:
            legs = legs_of(nodes, is_delta, EARTH)[:phases]
        else:
            legs = legs_of(nodes[:-1], is_delta, neutral=nodes[-1])
        if any(start == end for start, end in legs):
            raise InputError(f"{name} has a phase from a node to itself; correct its bus")
        return _Connection(legs, leg_kv(properties, phases), is_delta, closed[0])

    def _add_device(
        self,
        table: str,
        device_id: str,
        properties: Properties,
        connection: _Connection,
        law: int,
        **columns: object,
    ) -> None:
        self._builder.add_devices(
            table,
            [device_id],
            [connection.legs],
            kv=connection.leg_kv,
            model=LoadModel.CONSTANT_IMPEDANCE if self._are_all_impedances else law,
            vmin_pu=properties["vminpu"],
            vmax_pu=properties["vmaxpu"],
            **columns,
        )


def _generator_law(name: str, properties: Properties) -> LoadModel:
    """How a generator's power follows its voltage. Those that no law describes are refused."""
    is_inverter = class_of(name) != "generator"
    laws = _INVERTER_LAWS if is_inverter else _GENERATOR_LAWS
    model = int(properties["model"])
    if model not in laws:
        raise UnsupportedError(
            f"{name} has model {model}, which needs a user's library; choose another"
        )
    if properties.flag("balanced") or (is_inverter and properties.text("controlmode") == "gfm"):
        raise UnsupportedError(
            f"{name} is balanced or forms the grid, which fastrlf does not model"
        )
    if is_inverter and model == GeneratorModel.CONSTANT_POWER and properties.flag("limitcurrent"):
        return LoadModel.CURRENT_LIMITED
    return laws[GeneratorModel(model)]
