"""The power of the active load or generator in a snapshot, at its rated voltage."""

from fastrlf.io.opendss.classes import LOADS_OF_FIXED_Q
from fastrlf.io.opendss.engine import Engine, LoadStatus, Properties, admittances
from fastrlf.network.matrices import ROOT_3


def leg_kv(device: Properties, phases: int) -> float:
    """The rated voltage across each leg. A wye of two or three phases states that between them."""
    is_rated_between_phases = phases in (2, 3) and not device.is_delta()
    return device["kv"] / (ROOT_3 if is_rated_between_phases else 1)


def matrix_mva(engine: Engine, device: Properties) -> complex:
    """What the admittance matrix of the active device draws."""
    phases = engine.CktElement.NumPhases()
    y = admittances(engine.CktElement)
    leg_siemens = -y[0, 1] if device.is_delta() else y[0, 0]
    return leg_siemens.conjugate() * leg_kv(device, phases) ** 2 * phases


def load_mva(engine: Engine) -> complex:
    """The power of the active load, with the load multiplier and the growth up to `year`."""
    load = engine.Loads
    stated_mva = complex(load.kW(), load.kvar()) / 1e3
    if engine.Solution.Year() != 0 and stated_mva:  # only its matrix shows how much it has grown
        properties = Properties(engine, engine.CktElement.Name())
        factor = abs(matrix_mva(engine, properties)) / abs(stated_mva)
    else:
        factor = engine.Solution.LoadMult() if load.Status() == LoadStatus.VARIABLE else 1.0
    q_factor = 1.0 if load.Model() in LOADS_OF_FIXED_Q else factor
    return complex(stated_mva.real * factor, stated_mva.imag * q_factor)
