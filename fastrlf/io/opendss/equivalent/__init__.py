"""The balanced equivalent of an OpenDSS circuit. docs/opendss.md has the method."""

from fastrlf.io.opendss.equivalent.reader import read_dss

__all__ = ["read_dss"]
