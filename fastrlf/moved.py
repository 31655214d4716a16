"""Names that stored pickles use, and that have since moved. Pickle finds them through this."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "fastrlf.batch": {},
    "fastrlf.batch.result": {
        "BatchResult": "fastrlf.result.batch:BatchResult",
        "NotComputedError": "fastrlf.result.batch:NotComputedError",
    },
    "fastrlf.kernels": {},
    "fastrlf.kernels.layout": dict.fromkeys(("Plan", "Outputs"), "fastrlf.solving.format1:Fields"),
    "fastrlf.methods": {},
    "fastrlf.methods.options": {"Options": "fastrlf.solving.format1:Fields"},
    "fastrlf.plans": {"Reduction": "fastrlf.solving.format1:Fields"},
    "fastrlf.studies.diagnosis": {"explain": "fastrlf.solving.diagnosis:explain"},
}


def load(place: str) -> Any:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(module), name)


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update({name: load(home) for name, home in _HOMES[module.__name__].items()})


def install() -> None:
    sys.meta_path.insert(0, _Finder())
