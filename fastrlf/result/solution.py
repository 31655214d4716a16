"""What a solver hands over."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Literal, NamedTuple, Protocol

from fastrlf.compiled.types import Array, Floats
from fastrlf.network.internal import AnyNetwork

FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")

# The groups in which a solver works out the attributes of a result. Two quantities are not public:
# "curtailed_mw" among the generators', and among the controls' "settled_network", which is
# "final_network" before the time of a step has passed.
Group = Literal["flows", "generators", "currents", "conductors", "controls", "nodes"]
Quantities = Mapping[str, Array | float | AnyNetwork]


class Status(StrEnum):
    """How a solve ended."""

    __module__ = "fastrlf.result"  # the name in pickles

    CONVERGED = "converged"
    """The operating point was found."""
    ITERATION_LIMIT = "iteration limit"
    """`max_iter` was reached."""
    STALLED = "stalled"
    """No step lowers the cost, as when the load is beyond the limit."""
    LOW_VOLTAGE = "low-voltage solution"
    """The point solves the equations, but is no operating point."""
    HUNTING = "hunting"
    """The controls go round in a circle, and never settle."""


STATUSES = tuple(Status)  # in the order of the kernels' codes


class History(NamedTuple):
    """One entry for the start point, and one for each iteration."""

    cost: Floats
    gradient_norm: Floats
    step_length: Floats  # NaN at the start point
    voltage_change: Floats  # the largest change of a magnitude; NaN at the start point


History.__module__ = "fastrlf.result"


class Solution(Protocol):
    """The point at which a solver stopped, converged or not."""

    code: int
    iterations: int
    vm_pu: Floats
    va_degree: Floats
    history: History | None
    reason: str  # why it failed, if the solver knows

    def quantities(self, group: Group) -> Quantities:
        """Work out a group of the result's attributes, by their public names."""

    def iterate_vm_pu(self) -> Floats:
        """The phase voltages of the last iterate, also if it is no solution."""
