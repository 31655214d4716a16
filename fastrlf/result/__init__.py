"""Results as plain data. They know nothing of how a solver lays out its numbers."""

from fastrlf.result.single import Result
from fastrlf.result.solution import History, Status

__all__ = ["History", "Result", "Status"]
