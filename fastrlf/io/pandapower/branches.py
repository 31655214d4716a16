"""The equivalent circuits of lines, impedances and transformers, per unit on the net's base."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Integers
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.io.pandapower.transformers import WindingPairs

_COPPER_PER_KELVIN = 4e-3  # the rise of resistance, where the table of lines has no alpha
_RATED_CELSIUS = 20


class PiCircuit(NamedTuple):
    """A series impedance with a shunt admittance at each end, for each of some branches."""

    z: Complexes
    y_from: Complexes | float = 0.0
    y_to: Complexes | float = 0.0
    z_back: Complexes | float = 0.0  # what the impedance has on top, as the to end sees it
    b: Floats | float = 0.0  # the charging of a line, half of which adds to each end


class BranchGroup(NamedTuple):
    """The branches that stand for the elements of one table."""

    from_node: Integers
    to_node: Integers
    is_on: Booleans
    circuit: PiCircuit
    rate_ka: Floats | float = 0.0  # or (2, branches), if the ends differ
    tap: Floats | float = 1.0
    shift_degree: Floats | float = 0.0


@dataclass(eq=False)
class Branches:
    """All branches of a net, as columns. The tap and the phase shift are at the from end."""

    from_node: Integers
    to_node: Integers
    is_on: Booleans
    z: Complexes
    z_back: Complexes
    y_from: Complexes
    y_to: Complexes
    b: Floats
    tap: Floats
    shift_degree: Floats
    rate_from_ka: Floats  # 0 or NaN for no rating
    rate_to_ka: Floats

    def __len__(self) -> int:
        return len(self.from_node)

    @property
    def circuit(self) -> PiCircuit:
        return PiCircuit(self.z, self.y_from, self.y_to, self.z_back, self.b)

    @property
    def ends(self) -> Integers:
        """The (2, branches) nodes, as a copy."""
        return np.array([self.from_node, self.to_node])


def joined(groups: Sequence[BranchGroup]) -> Branches:
    """The groups in turn, as one table."""
    count = sum(len(group.from_node) for group in groups)
    from_node, to_node = np.empty((2, count), np.int64)
    is_on = np.empty(count, bool)
    z, y_from, y_to, z_back = np.empty((4, count), complex)
    b, tap, shift_degree = np.empty((3, count))
    rate_ka = np.empty((2, count))
    start = 0
    for group in groups:
        rows = slice(start, start + len(group.from_node))
        start = rows.stop
        from_node[rows] = group.from_node
        to_node[rows] = group.to_node
        is_on[rows] = group.is_on
        z[rows], y_from[rows], y_to[rows], z_back[rows], b[rows] = group.circuit
        tap[rows] = group.tap
        shift_degree[rows] = group.shift_degree
        rate_ka[:, rows] = group.rate_ka
    return Branches(
        from_node, to_node, is_on, z, z_back, y_from, y_to, b, tap, shift_degree, *rate_ka
    )


def warming_factor(lines: Table) -> Floats:
    """The factor on each line's resistance at its temperature."""
    alpha = lines.number("alpha", 0 if "alpha" in lines else _COPPER_PER_KELVIN)
    celsius = lines.required("temperature_degree_celsius", lines.state("in_service"))
    return 1 + alpha * (celsius - _RATED_CELSIUS)


def line_circuits(tables: Tables, base_ohm: Floats, zero_sequence: bool = False) -> PiCircuit:
    """The circuit of each line. `base_ohm` is the base impedance at each one's from bus."""
    table = tables["line"]
    sequence = "0" if zero_sequence else ""
    in_service = table.state("in_service")
    length_km = table.required("length_km", in_service)
    parallel = table.required("parallel", in_service, positive=True)
    r_ohm_per_km = table.required(f"r{sequence}_ohm_per_km", in_service)
    x_ohm_per_km = table.required(f"x{sequence}_ohm_per_km", in_service)
    c_nf_per_km = table.required(f"c{sequence}_nf_per_km", in_service)
    g_us_per_km = table.number(f"g{sequence}_us_per_km", 0)
    if tables.settings.consider_line_temperature:
        r_ohm_per_km = r_ohm_per_km * warming_factor(table)
    frequency_hz = checks.positive("f_hz", tables.net.get("f_hz"))

    z: Array = (r_ohm_per_km + 1j * x_ohm_per_km) * (length_km / parallel / base_ohm)
    shunt_scale = length_km * parallel * base_ohm
    g_at_end = (g_us_per_km * 1e-6 * shunt_scale / 2).astype(complex)
    b = 2e-9 * np.pi * frequency_hz * c_nf_per_km * shunt_scale  # 2 pi f C, with C in nF
    return PiCircuit(z, y_from=g_at_end, y_to=g_at_end, b=b)


def impedance_circuits(table: Table, base_mva: float, zero_sequence: bool = False) -> PiCircuit:
    """The circuit of each impedance, whose values are per unit on each one's own `sn_mva`."""
    sequence = "0" if zero_sequence else ""
    in_service = table.state("in_service")
    scale = base_mva / table.required("sn_mva", in_service, positive=True)

    def series(direction: str) -> Complexes:
        r = table.required(f"r{direction}{sequence}_pu", in_service)
        x = table.required(f"x{direction}{sequence}_pu", in_service)
        return r + 1j * x

    def shunt(end: str) -> Complexes:
        g = table.number(f"g{end}{sequence}_pu", 0)
        b = table.number(f"b{end}{sequence}_pu", 0)
        return g + 1j * b

    forward = series("ft")
    z_back = (series("tf") - forward) * scale
    return PiCircuit(forward * scale, shunt("f") / scale, shunt("t") / scale, z_back)


def transformer_circuits(pairs: WindingPairs, scale: Floats, is_t_model: bool) -> PiCircuit:
    """The circuits of pairs of windings, whose impedances `scale` turns into per unit.

    In the T model the core sits between two parts of the leakage, and in the other at both ends.
    """
    z = pairs.z_per_mva * scale
    y_core = pairs.core_mva / scale
    if not is_t_model:
        return PiCircuit(z, y_core / 2, y_core / 2)
    z_first = z.real * pairs.first_r_share + 1j * z.imag * pairs.first_x_share
    z_second = z - z_first
    # The star of the two parts and the core, as a triangle.
    z_series = z + z_first * z_second * y_core
    is_ideal = z == 0
    divisor = np.where(is_ideal, 1, z_series)
    y_from = y_core * np.where(is_ideal, 0.5, z_second / divisor)
    y_to = y_core * np.where(is_ideal, 0.5, z_first / divisor)
    return PiCircuit(z_series, y_from, y_to)
