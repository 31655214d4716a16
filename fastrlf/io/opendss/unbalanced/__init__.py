"""An OpenDSS circuit with all its conductors and controls."""

from fastrlf.io.opendss.unbalanced.reader import read_unbalanced

__all__ = ["read_unbalanced"]
