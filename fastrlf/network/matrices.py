"""The admittance matrices of lines and transformers between their conductors."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.network.elements import Transformer, Winding

ROOT_3 = math.sqrt(3)
POSITIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3))
# Phase values from those of the zero, positive and negative sequence.
FROM_SEQUENCES = np.array([np.ones(3), POSITIVE_SEQUENCE, POSITIVE_SEQUENCE.conj()]).T
_EACH_SEQUENCE = np.einsum("as,bs->sab", FROM_SEQUENCES, FROM_SEQUENCES.conj() / 3)
# Of a switch, per unit on 1 MVA. Its voltage drop and the digits that it costs are both about 1e-8.
SWITCH_PU = 1e-8
_NEXT = np.roll(np.eye(3), 1, axis=1)


def symmetric(positive: complex, zero: complex, size: int) -> Array:
    """The phase matrix with these sequence values. A single conductor takes the positive one."""
    mutual = (zero - positive) / 3 if size > 1 else 0
    return np.full((size, size), mutual, complex) + positive * np.eye(size)


def in_phases(zero: ArrayLike, positive: ArrayLike, negative: ArrayLike) -> Array:
    """Matrices (..., 3t, 3t) between phases, from those (..., t, t) of the three sequences."""
    parts = np.array(np.broadcast_arrays(zero, positive, negative), complex)
    y = np.tensordot(parts, _EACH_SEQUENCE, (0, 0)).swapaxes(-3, -2)
    return y.reshape(*parts.shape[1:-2], 3 * parts.shape[-1], 3 * parts.shape[-1])


def pi_section(series: Array, shunt: Array | float = 0.0) -> Array:
    own = series + shunt / 2
    return np.concatenate(
        [np.concatenate([own, -series], -1), np.concatenate([-series, own], -1)], -2
    )


def two_port(there: Array, back: Array, at_from: Array, at_to: Array, turn: ArrayLike) -> Array:
    """(branches, 2, 2), from the admittances in series and at the ends, and the phase shifts."""
    return np.array([[there + at_from, -there * turn], [-back / turn, back + at_to]]).transpose(
        2, 0, 1
    )


def inverse(z: Array) -> Array:
    try:
        return np.linalg.inv(z)
    except np.linalg.LinAlgError:
        raise InputError(
            "its impedance is zero or singular; use a Switch for no impedance"
        ) from None


def _coupling(winding: Winding, clock: int) -> Array:
    """The voltage of each coil from those of the limbs, such that the terminals lag by `clock`."""
    own = (np.eye(3) - _NEXT) / ROOT_3 if winding.connection == "zigzag" else np.eye(3)
    lag = {"wye": 0, "delta": 1, "zigzag": -1}[winding.connection]  # as wound
    for turns in range(3):
        for sign in (1, -1):
            if (lag + 4 * turns + 3 * (1 - sign) - clock) % 12 == 0:
                return sign * own @ np.linalg.matrix_power(_NEXT, turns)
    raise InputError("its connections cannot make that clock number; add or take 1")


def _clocks(windings: Sequence[Winding]) -> list[int]:
    first = windings[0]
    odd = [each.connection != "wye" for each in windings]
    usual = [
        (is_odd != odd[0]) * (1 if each.kv <= first.kv else -1)
        for each, is_odd in zip(windings, odd, strict=True)
    ]
    return [
        odd[0] + (default if each.clock is None else each.clock)
        for each, default in zip(windings, usual, strict=True)
    ]


def transformer_matrix(
    unit: Transformer, phases: int, ratios: Sequence[float]
) -> tuple[Array, Array]:
    """The matrix over each winding's phases and neutral, and what ties each of them to earth.

    Each coil has the voltage v = M e + z i, for the limbs' voltages e. The ampere-turns M' i
    magnetise the core.
    """
    windings, count = unit.windings, len(unit.windings)
    z = np.broadcast_to(
        np.add(unit.r_percent, 1j * np.asarray(unit.x_percent)) / 100, 3 if count == 3 else 1
    )
    star = z.sum() / 2 - z[::-1] if count == 3 else np.repeat(z / count, count)
    core = complex(unit.no_load_loss_percent, -unit.magnetising_percent) / 100
    if all(each.connection == "zigzag" for each in windings):
        core -= 1e-9j  # or no coil would fix the limbs' zero sequence
    coupling = np.ones((count, 1))
    if phases == 3:
        coupling = np.concatenate(list(map(_coupling, windings, _clocks(windings))))
    system = np.block(
        [[np.diag(np.repeat(star, phases)), coupling], [coupling.T, -core * np.eye(phases)]]
    )
    coils = inverse(system)[: count * phases, : count * phases]
    across, rated = np.zeros((count, phases, count, phases + 1)), []
    for k, (winding, ratio) in enumerate(zip(windings, ratios, strict=True)):
        is_delta = phases == 3 and winding.connection == "delta"
        rated.append(winding.kv / (ROOT_3 if phases == 3 and not is_delta else 1))
        ends = (
            np.c_[np.eye(3) - _NEXT, np.zeros(3)]
            if is_delta
            else np.c_[np.eye(phases), -np.ones(phases)]
        )
        across[k, :, k] = ends / (rated[k] * ratio)
    incidence, mva = across.reshape(count * phases, -1), unit.kva / 1e3 / phases
    ties = -0.5e-6j * mva / np.repeat(rated, phases + 1) ** 2 * np.count_nonzero(incidence, axis=0)
    return mva * incidence.T @ coils @ incidence, ties
