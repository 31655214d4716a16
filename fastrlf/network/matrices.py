"""Admittance matrices of branches, between their conductors or in symmetrical components."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array, Complexes
from fastrlf.errors import InputError

ROOT_3 = math.sqrt(3)
POSITIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3))
# Phase values from those of the zero, positive and negative sequence.
FROM_SEQUENCES = np.array([np.ones(3), POSITIVE_SEQUENCE, POSITIVE_SEQUENCE.conj()]).T
# For each sequence, the matrix between phases that passes it alone.
_SEQUENCE_FILTERS = np.einsum("as,bs->sab", FROM_SEQUENCES, FROM_SEQUENCES.conj() / 3)
# The impedance of a switch, per unit on 1 MVA. Its voltage drop is then about as small as the
# rounding errors that it causes.
SWITCH_PU = 1e-8


def symmetric(positive: complex, zero: complex, size: int) -> Complexes:
    """The phase matrix with these sequence values. A single conductor takes the positive one."""
    mutual = (zero - positive) / 3 if size > 1 else 0
    return np.full((size, size), mutual, complex) + positive * np.eye(size)


def in_phases(zero: ArrayLike, positive: ArrayLike, negative: ArrayLike) -> Complexes:
    """Matrices (..., 3t, 3t) between phases, from those (..., t, t) of the three sequences."""
    sequences = np.array(np.broadcast_arrays(zero, positive, negative), complex)
    size = 3 * sequences.shape[-1]
    y = np.tensordot(sequences, _SEQUENCE_FILTERS, (0, 0)).swapaxes(-3, -2)
    return y.reshape(*sequences.shape[1:-2], size, size)


def pi_section(series: Array, shunt: Array | float = 0.0) -> Complexes:
    """The matrix over both ends of a line, from its series and its total shunt admittances."""
    at_end = series + shunt / 2
    upper = np.concatenate([at_end, -series], -1)
    lower = np.concatenate([-series, at_end], -1)
    return np.concatenate([upper, lower], -2)


def two_port(
    forward: Array, backward: Array, from_shunt: Array, to_shunt: Array, turn: ArrayLike
) -> Complexes:
    """The (branches, 2, 2) admittances of single-phase branches.

    `forward` and `backward` are the series admittances as each end sees them, and `turn` is the
    phase shift as a complex number of size 1.
    """
    rows = [[forward + from_shunt, -forward * turn], [-backward / turn, backward + to_shunt]]
    return np.array(rows, np.complex128).transpose(2, 0, 1)


def inverse(z: Array) -> Complexes:
    """The admittance matrix of an impedance matrix."""
    try:
        return np.linalg.inv(z).astype(complex)
    except np.linalg.LinAlgError:
        raise InputError(
            "its impedance is zero or singular; use a Switch for no impedance"
        ) from None
