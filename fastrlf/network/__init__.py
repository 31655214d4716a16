"""What the user describes: fields, checks and units. It imports no solver.

Other packages reach past the public attributes only through `internal`.
"""

from fastrlf.network.balanced import Network

__all__ = ["Network"]
