"""Drop-ins for PYPOWER's `runpf` and `runopf`. See docs/pypower.md."""

from fastrlf.adapters.pypower.load_flow import runpf
from fastrlf.adapters.pypower.optimal import runopf

__all__ = ["runopf", "runpf"]
