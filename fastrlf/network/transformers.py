"""Transformer arithmetic, for the elements and for every reader."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array, Complexes, Floats
from fastrlf.errors import InputError
from fastrlf.network.elements import Transformer, Winding
from fastrlf.network.matrices import ROOT_3, inverse

DEGREES_PER_CLOCK = 30
_NEXT_PHASE = np.roll(np.eye(3), 1, axis=1)
_TO_NEXT_PHASE = np.eye(3) - _NEXT_PHASE
_LAG_AS_WOUND = {"wye": 0, "delta": 1, "zigzag": -1}  # in steps of the clock
_EARTH_TIE_PU = -0.5e-6j  # at each end of a coil, so that an unearthed winding has voltages
_LEAST_CORE_PU = -1e-9j  # fixes the limbs' zero sequence where no coil does


def with_real_part(size: Floats, real: Floats) -> Complexes:
    """The complex number of a given size and real part, as from a short-circuit or no-load test.

    The imaginary part has the sign of `size`, and is 0 if the real part alone is larger.
    """
    return real + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - real**2, 0))


def star_arms(z_12: ArrayLike, z_13: ArrayLike, z_23: ArrayLike) -> Array:
    """The (3, ...) arms of three windings, from the impedances of their pairs on one base."""
    opposite = np.array([z_23, z_13, z_12])
    return opposite.sum(axis=0) / 2 - opposite


def zero_sequence_sign(clock: Array) -> Array:
    """-1 for the clock numbers 2, 6 and 10, which reverse the windings. Otherwise 1."""
    return np.where(clock % 4 == 2, -1, 1)


def winding_impedances(unit: Transformer) -> Complexes:
    """Each winding's share of the leakage impedance, per unit of the transformer's rating."""
    between = np.add(unit.r_percent, 1j * np.asarray(unit.x_percent)) / 100
    count = len(unit.windings)
    if count == 3:
        return star_arms(*np.broadcast_to(between, 3))
    return np.repeat(np.broadcast_to(between, 1) / count, count)


def core_admittance(unit: Transformer) -> complex:
    """The admittance that magnetises the core, per unit of the transformer's rating."""
    return complex(unit.no_load_loss_percent, -unit.magnetising_percent) / 100


def clock_numbers(windings: Sequence[Winding]) -> list[int]:
    """How far each winding lags the first, in steps of 30 degrees."""
    first = windings[0]
    clocks = []
    for winding in windings:
        if winding.clock is not None:
            clocks.append(winding.clock)
        elif (winding.connection == "wye") == (first.connection == "wye"):
            clocks.append(0)
        else:  # the higher voltage leads
            clocks.append(1 if winding.kv <= first.kv else -1)
    return clocks


def limb_coupling(windings: Sequence[Winding]) -> Floats:
    """The voltages of three-phase windings' coils, in turn, from those of the three limbs."""
    offset = int(windings[0].connection != "wye")
    clocks = clock_numbers(windings)
    couplings = [
        _winding_coupling(winding, offset + clock)
        for winding, clock in zip(windings, clocks, strict=True)
    ]
    return np.concatenate(couplings)


def _winding_coupling(winding: Winding, clock: int) -> Floats:
    """Choose the limb and the polarity of each coil so that the terminals lag by `clock`."""
    as_wound = _TO_NEXT_PHASE / ROOT_3 if winding.connection == "zigzag" else np.eye(3)
    for rotations in range(3):  # each moves the coils on by one limb, which is four steps
        for polarity, reversal_lag in ((1, 0), (-1, 6)):
            lag = _LAG_AS_WOUND[winding.connection] + 4 * rotations + reversal_lag
            if (lag - clock) % 12 == 0:
                return polarity * as_wound @ np.linalg.matrix_power(_NEXT_PHASE, rotations)
    raise InputError("its connections cannot make that clock number; add or take 1")


def _coil_admittances(unit: Transformer, phases: int) -> Complexes:
    """The per-unit matrix between all coils.

    Each coil has the voltage v = M e + z i, for the limbs' voltages e. The ampere-turns M' i
    magnetise the core.
    """
    windings = unit.windings
    core = core_admittance(unit)
    if all(winding.connection == "zigzag" for winding in windings):
        core += _LEAST_CORE_PU
    coupling = limb_coupling(windings) if phases == 3 else np.ones((len(windings), 1))
    leakage = np.diag(np.repeat(winding_impedances(unit), phases))
    system = np.block([[leakage, coupling], [coupling.T, -core * np.eye(phases)]])
    coil_count = len(leakage)
    return inverse(system)[:coil_count, :coil_count]


def transformer_matrix(
    unit: Transformer, phases: int, ratios: Sequence[float]
) -> tuple[Complexes, Complexes]:
    """The siemens between each winding's phases and neutral, and from each of those to earth.

    `ratios` has the tap of each winding.
    """
    count = len(unit.windings)
    coil_kv = np.empty(count)
    coil_voltages = np.zeros((count, phases, count, phases + 1))  # per unit, from the conductors'
    for position, (winding, ratio) in enumerate(zip(unit.windings, ratios, strict=True)):
        if phases == 3 and winding.connection == "delta":
            coil_kv[position] = winding.kv
            coil_ends = np.c_[_TO_NEXT_PHASE, np.zeros(3)]
        else:
            coil_kv[position] = winding.kv / ROOT_3 if phases == 3 else winding.kv
            coil_ends = np.c_[np.eye(phases), -np.ones(phases)]
        coil_voltages[position, :, position] = coil_ends / (coil_kv[position] * ratio)

    incidence = coil_voltages.reshape(count * phases, -1)
    coil_mva = unit.kva / 1e3 / phases
    y = coil_mva * incidence.T @ _coil_admittances(unit, phases) @ incidence
    coils_at_conductor = np.count_nonzero(incidence, axis=0)
    earth_ties = _EARTH_TIE_PU * coil_mva / np.repeat(coil_kv, phases + 1) ** 2 * coils_at_conductor
    return y, earth_ties
