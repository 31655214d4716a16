"""Modules that stored pickles name, and that have since moved.

Each gets a stand-in among the loaded modules, which looks a name up in its new home when pickle
asks for it. Pickle imports `fastrlf` first, so the stand-ins are there in time.
"""

import importlib
import sys
from types import ModuleType

_FORMAT_1_TUPLE = "fastrlf.solving.format1:Fields"

# For each old module, the new place of each name. A package needs an entry, if only an empty one.
_HOMES: dict[str, dict[str, str]] = {
    "fastrlf.batch": {},
    "fastrlf.batch.result": {
        "BatchResult": "fastrlf.result.batch:BatchResult",
        "NotComputedError": "fastrlf.result.batch:NotComputedError",
    },
    "fastrlf.kernels": {},
    "fastrlf.kernels.layout": {"Plan": _FORMAT_1_TUPLE, "Outputs": _FORMAT_1_TUPLE},
    "fastrlf.methods": {},
    "fastrlf.methods.options": {"Options": _FORMAT_1_TUPLE},
    "fastrlf.plans": {"Reduction": _FORMAT_1_TUPLE},
    "fastrlf.studies.diagnosis": {"explain": "fastrlf.solving.diagnosis:explain"},
    "fastrlf.studies.limit": {"Loadability": "fastrlf.studies.loadability:Loadability"},
    "fastrlf.studies.slopes": {"Sensitivities": "fastrlf.studies.sensitivities:Sensitivities"},
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> object:
        homes = _HOMES[self.__name__]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = homes[name].partition(":")
        return getattr(importlib.import_module(module), attribute)


def install() -> None:
    """Put the stand-ins in place."""
    for name in _HOMES:
        sys.modules.setdefault(name, _StandIn(name))
