"""The electrical values of lines, links and generic branches.

They are per unit on 1 MVA and the nodes' rated voltages. Each function takes a component, and those
voltages as (2, branches) in kV.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Complexes, Floats
from fastrlf.errors import warn
from fastrlf.io.grid_model.components import Component, DatasetError, HostError
from fastrlf.network.matrices import in_phases, pi_section, two_port

_LINK_PU = 1 / (1e8 + 1e8j)  # the impedance that power-grid-model gives a link
_NOTABLE_SHARE = 1e-6  # of a series admittance; a smaller change does not show in the results


class Sections(NamedTuple):
    """Branches as pi sections behind complex ratios, in the positive sequence."""

    z: Complexes
    y: Complexes  # of both ends together
    ratio: Complexes
    # Gives the (branches, 6, 6) matrices between phases. Only then is the zero sequence needed.
    phase_matrices: Callable[[], Complexes]
    # Gives what power-grid-model uses in a symmetric calculation, if that differs.
    as_in_host: "Callable[[], Sections] | None" = None


def sequence_matrices(z: Complexes, y: Complexes, ratio: Array) -> Complexes:
    """The (branches, 2, 2) admittances of pi sections in one sequence."""
    series = 1 / np.where(z == 0, _LINK_PU, z)
    matrices = two_port(series, series, y / 2, y / 2, ratio / np.abs(ratio))
    scale = np.column_stack([1 / np.abs(ratio), np.ones(len(z))])
    return matrices * scale[:, :, None] * scale[:, None, :]


def line_sections(lines: Component, kv: Floats, frequency_hz: float) -> Sections:
    base_ohm = kv[0] ** 2
    no_ratio = np.ones(lines.size, complex)

    def per_unit(sequence: int) -> tuple[Complexes, Complexes]:
        ohms = lines.need(f"r{sequence}") + 1j * lines.need(f"x{sequence}")
        susceptance = 2 * np.pi * frequency_hz * lines.need(f"c{sequence}")
        siemens = susceptance * (1j + lines.need(f"tan{sequence}"))
        return ohms / base_ohm, siemens * base_ohm

    def phase_matrices() -> Complexes:
        positive = sequence_matrices(z, y, no_ratio)
        return in_phases(sequence_matrices(*per_unit(0), no_ratio), positive, positive)

    z, y = per_unit(1)
    return Sections(z, y, no_ratio, phase_matrices)


def link_sections(links: Component, kv: Floats, frequency_hz: float) -> Sections:
    z = np.full(links.size, _LINK_PU)
    y = np.zeros(links.size, complex)
    no_ratio = np.ones(links.size, complex)

    def phase_matrices() -> Complexes:
        matrices = sequence_matrices(z, y, no_ratio)
        return in_phases(matrices, matrices, matrices)

    return Sections(z, y, no_ratio, phase_matrices)


def generic_sections(branches: Component, kv: Floats, frequency_hz: float) -> Sections:
    def refuse_phases() -> Complexes:
        raise DatasetError(
            f"generic_branch {branches.ids[0]} has no zero sequence; use a line or a transformer",
            HostError.NOT_IMPLEMENTED,
        )

    base_ohm = kv[1] ** 2
    ohms = branches.need("r1") + 1j * branches.need("x1")
    siemens = branches.need("g1") + 1j * branches.need("b1")
    ratio = branches.get("k", 1) * np.exp(1j * branches.get("theta", 0))
    return Sections(ohms / base_ohm, siemens * base_ohm, ratio, refuse_phases)


def asym_line_sections(lines: Component, kv: Floats, frequency_hz: float) -> Sections:
    ohms = _phase_impedances(lines)
    farads = _phase_capacitances(lines)
    lines.require(
        np.isfinite(ohms + farads), "it needs its r and x matrices, and a c matrix or c0 and c1"
    )
    base_ohm = kv[0, :, None, None] ** 2
    series = np.linalg.inv(ohms / base_ohm)
    shunt = 2j * np.pi * frequency_hz * farads * base_ohm
    exact = Sections(
        z=1 / _positive_sequence(series),
        y=_positive_sequence(shunt),
        ratio=np.ones(lines.size, complex),
        phase_matrices=lambda: pi_section(series, shunt),
    )

    def as_in_host() -> Sections:
        differs = np.abs(_host_excess(series) * exact.z) > _NOTABLE_SHARE
        if differs.any():
            warn(
                "power-grid-model weighs the mutual terms of asym_line "
                f"{lines.ids[differs.argmax()]} unequally in a symmetric calculation, and these "
                "are its numbers"
            )
        z = 1 / (1 / exact.z + _host_excess(series))
        return exact._replace(z=z, y=exact.y + _host_excess(shunt))

    return exact._replace(as_in_host=as_in_host)


def _symmetric_matrices(lines: Component, quantity: str, wires: str) -> Floats:
    """(lines, wires, wires), from attributes such as r_aa and r_ba that give the lower triangle."""
    matrices = np.empty((lines.size, len(wires), len(wires)))
    for row, column in zip(*np.tril_indices(len(wires)), strict=True):
        values = lines.get(f"{quantity}_{wires[row]}{wires[column]}")
        matrices[:, row, column] = matrices[:, column, row] = values
    return matrices


def _phase_impedances(lines: Component) -> Complexes:
    """(lines, 3, 3) in ohms. A neutral, if it is given, is removed by Kron's reduction."""
    z = _symmetric_matrices(lines, "r", "abcn") + 1j * _symmetric_matrices(lines, "x", "abcn")
    with np.errstate(invalid="ignore"):
        through_neutral = z[:, :3, 3:] * z[:, 3:, :3] / z[:, 3:, 3:]
    has_neutral = ~np.isnan(z[:, 3:, :]).all(axis=2, keepdims=True)
    is_zero = z[:, 3:, 3:] == 0  # some converters write zeros for no neutral
    return z[:, :3, :3] - np.where(has_neutral & ~is_zero, through_neutral, 0)


def _phase_capacitances(lines: Component) -> Floats:
    """(lines, 3, 3) in farads. The sequence values count before the matrix, as in the host."""
    c0 = lines.get("c0")[:, None, None]
    c1 = lines.get("c1")[:, None, None]
    from_sequences = (c0 - c1) / 3 + c1 * np.eye(3)
    return np.where(
        np.isnan(from_sequences), _symmetric_matrices(lines, "c", "abc"), from_sequences
    )


def _positive_sequence(matrices: Array) -> Complexes:
    """The mean self term of each symmetric 3 by 3 matrix, less its mean mutual term."""
    return (3 * np.einsum("kii->k", matrices) - matrices.sum(axis=(1, 2))) / 6


def _host_excess(matrices: Array) -> Array:
    """What the host adds to the positive sequence: its mean counts b-c once in place of a-c."""
    return (matrices[:, 0, 2] - matrices[:, 1, 2]) / 6
