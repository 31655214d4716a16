"""The types and codes that every solver shares with its callers. Needs no Numba."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]

WIDTH = 8  # scenarios solved at once

# How an iteration ended. The last three never reach the user.
CONVERGED, ITERATION_LIMIT, STALLED, LOW_VOLTAGE, HUNTING, RUNNING, BAD_PIVOT, BAD_INPUT = range(8)


class Inputs(NamedTuple):
    """Loads in MW and Mvar, and source voltages. In a batch each has a row for each scenario."""

    p: Floats
    q: Floats
    source_vm: Floats

    def scaled(self, factor: float) -> "Inputs":
        return Inputs(factor * self.p, factor * self.q, self.source_vm)


class Sparse(NamedTuple):
    """Loads of a batch: a constant row, plus weighted columns of `values` at some places."""

    values: Floats  # with any strides
    columns: Array
    weights: Floats
    places: Array  # none comes twice
    constant: Floats


class Generation(NamedTuple):
    """The P and Q of the generators, where they vary by scenario."""

    p: Floats
    q: Floats


class Source(Protocol):
    """The scenarios of a batch, as a solver draws them."""

    def inputs(self, rows: slice) -> Inputs:
        """Whole rows, contiguous and read-only."""

    def sparse(self, rows: slice) -> tuple[Sparse, Sparse, Floats]:
        """The same with only what varies, and with no copy where that can be."""

    def generation(self, rows: slice) -> Generation | None: ...


class Stopping(NamedTuple):
    tol: float
    max_iter: int


def record(floats: str, integers: str = "", complexes: str = "") -> np.dtype[np.void]:
    kinds = (("c16", complexes), ("f8", floats), ("i4", integers))
    return np.dtype([(name, kind) for kind, names in kinds for name in names.split()], align=True)
