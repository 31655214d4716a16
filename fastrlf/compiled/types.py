"""The types and codes that every solver shares with its callers. Needs no Numba."""

from enum import Enum, auto
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]  # of records, or of a type that depends on the data, as ids do
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Complexes = NDArray[np.complex128]


class Access(Enum):
    """How a kernel uses an array. With no such mark it needs C order, and may write to it."""

    READ_ONLY = auto()
    ANY_STRIDES = auto()


InputFloats = Annotated[Floats, Access.READ_ONLY]
InputIntegers = Annotated[Integers, Access.READ_ONLY]
StridedInput = Annotated[Floats, Access.READ_ONLY, Access.ANY_STRIDES]
StridedOutput = Annotated[Floats, Access.ANY_STRIDES]

WIDTH = 8  # scenarios solved at once

# How an iteration ended. Kernels hold these as floats, one in each lane, so they are plain numbers.
# `fastrlf.Status` is the enum of those that reach the user.
CONVERGED = 0
ITERATION_LIMIT = 1
STALLED = 2  # the line search found no lower cost
LOW_VOLTAGE = 3  # a solution, but on the lower half of the nose curve
HUNTING = 4  # the controls did not come to rest
# These never reach the user.
RUNNING = 5
HANDED_OVER = 6  # this path cannot go on, and a more general one must take over
BAD_INPUT = 7  # a load is not finite, or lies at a bus that a reduced forest lacks


class Inputs(NamedTuple):
    """Loads in MW and Mvar, and source voltages. In a batch each has a row for each scenario."""

    p: InputFloats
    q: InputFloats
    source_vm: InputFloats

    def scaled(self, factor: float) -> "Inputs":
        """The same with every load multiplied by a factor."""
        return Inputs(factor * self.p, factor * self.q, self.source_vm)


class Sparse(NamedTuple):
    """The P or the Q of a batch's loads, with only what varies written out.

    Each load starts from its `constant`. In scenario s, the load `places[k]` gets
    `weights[k] * values[s, columns[k]]` on top.
    """

    values: StridedInput  # (scenarios, any number of profiles)
    columns: InputIntegers
    weights: InputFloats
    places: InputIntegers  # none comes twice
    constant: InputFloats  # (loads,)


class Generation(NamedTuple):
    """The P and Q of the generators, where they vary by scenario."""

    p: Floats
    q: Floats


class ScenarioSource(Protocol):
    """The scenarios of a batch, as a solver draws them."""

    def inputs(self, rows: slice) -> Inputs:
        """The loads and source voltages of these scenarios, with a C-ordered row for each."""

    def sparse(self, rows: slice) -> tuple[Sparse, Sparse, Floats]:
        """Their P, Q and source voltages with only what varies, and no copy where that can be."""

    def generation(self, rows: slice) -> Generation | None:
        """The generators' powers in these scenarios, or None if they are the network's own."""


class Stopping(NamedTuple):
    """When an iteration ends."""

    tol: float
    max_iter: int


def record(floats: str, integers: str = "", complexes: str = "") -> np.dtype[np.void]:
    """The type of a record that kernels read. Each argument lists fields, parted by spaces."""
    kinds = (("c16", complexes), ("f8", floats), ("i4", integers))
    return np.dtype([(name, kind) for kind, names in kinds for name in names.split()], align=True)
