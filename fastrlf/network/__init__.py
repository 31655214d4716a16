"""What the user describes: networks, their elements and their controls. It imports no solver.

Other packages reach past the public attributes only through `internal`.
"""

from fastrlf.network.balanced import Network
from fastrlf.network.controls import CapacitorControl, Control, Inverter, Storage, TapRegulator
from fastrlf.network.elements import (
    Capacitor,
    Generator,
    Line,
    Load,
    Reactor,
    Source,
    Switch,
    Transformer,
    Winding,
)
from fastrlf.network.unbalanced import UnbalancedNetwork

__all__ = [
    "Capacitor",
    "CapacitorControl",
    "Control",
    "Generator",
    "Inverter",
    "Line",
    "Load",
    "Network",
    "Reactor",
    "Source",
    "Storage",
    "Switch",
    "TapRegulator",
    "Transformer",
    "UnbalancedNetwork",
    "Winding",
]
