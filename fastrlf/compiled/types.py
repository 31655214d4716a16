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

# How an iteration ended. The last three never reach the user.
CONVERGED, ITERATION_LIMIT, STALLED, LOW_VOLTAGE, HUNTING, RUNNING, BAD_PIVOT, BAD_INPUT = range(8)


class Inputs(NamedTuple):
    """Loads in MW and Mvar, and source voltages. In a batch each has a row for each scenario."""

    p: InputFloats
    q: InputFloats
    source_vm: InputFloats

    def scaled(self, factor: float) -> "Inputs":
        return Inputs(factor * self.p, factor * self.q, self.source_vm)


class Sparse(NamedTuple):
    """Loads of a batch: a constant row, plus weighted columns of `values` at some places."""

    values: StridedInput
    columns: InputIntegers
    weights: InputFloats
    places: InputIntegers  # none comes twice
    constant: InputFloats


class Generation(NamedTuple):
    """The P and Q of the generators, where they vary by scenario."""

    p: Floats
    q: Floats


class Source(Protocol):
    """The scenarios of a batch, as a solver draws them."""

    def inputs(self, rows: slice) -> Inputs:
        """Whole rows, in C order."""

    def sparse(self, rows: slice) -> tuple[Sparse, Sparse, Floats]:
        """The same with only what varies, and with no copy where that can be."""

    def generation(self, rows: slice) -> Generation | None: ...


class Stopping(NamedTuple):
    tol: float
    max_iter: int


def record(floats: str, integers: str = "", complexes: str = "") -> np.dtype[np.void]:
    kinds = (("c16", complexes), ("f8", floats), ("i4", integers))
    return np.dtype([(name, kind) for kind, names in kinds for name in names.split()], align=True)
