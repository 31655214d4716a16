"""Load flow of distribution feeders by Riemannian optimization.

The public API is `__all__` here, in `network`, in `manifolds` and in the adapters. Names are
loaded on first use, so importing fastrlf does not import NumPy or Numba.
"""

import importlib
from typing import TYPE_CHECKING

from fastrlf import moved as _moved
from fastrlf.errors import (
    ConvergenceError,
    FastrlfError,
    FastrlfWarning,
    InputError,
    MissingExtraError,
    UnsupportedError,
)

__version__ = "1.1.0"

_moved.install()

_HOMES = {
    "BatchResult": "result.batch",
    "Network": "network",
    "Result": "result",
    "Status": "result",
    "UnbalancedNetwork": "network",
    "UnbalancedResult": "result.unbalanced",
    "solve_series": "solving.batch",
    "admittance_matrix": "studies.sensitivities",
    "hosting_capacity": "studies.hosting",
    "optimize": "studies.optimum",
    "sensitivities": "studies.sensitivities",
    "approximate": "studies.approximants",
    "case": "cases",
    "loadability": "studies.loadability",
    "read": "io",
    "solve": "solving.single",
    "solve_batch": "solving.batch",
    "write": "io",
}

__all__ = [
    "BatchResult",
    "ConvergenceError",
    "FastrlfError",
    "FastrlfWarning",
    "InputError",
    "MissingExtraError",
    "Network",
    "Result",
    "Status",
    "UnbalancedNetwork",
    "UnbalancedResult",
    "UnsupportedError",
    "admittance_matrix",
    "approximate",
    "case",
    "hosting_capacity",
    "loadability",
    "optimize",
    "read",
    "sensitivities",
    "solve",
    "solve_batch",
    "solve_series",
    "write",
]

if TYPE_CHECKING:
    from fastrlf.cases import case
    from fastrlf.io import read, write
    from fastrlf.network import Network, UnbalancedNetwork
    from fastrlf.result import Result, Status
    from fastrlf.result.batch import BatchResult
    from fastrlf.result.unbalanced import UnbalancedResult
    from fastrlf.solving.batch import solve_batch, solve_series
    from fastrlf.solving.single import solve
    from fastrlf.studies.approximants import approximate
    from fastrlf.studies.hosting import hosting_capacity
    from fastrlf.studies.loadability import loadability
    from fastrlf.studies.optimum import optimize
    from fastrlf.studies.sensitivities import admittance_matrix, sensitivities
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'fastrlf' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"fastrlf.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
