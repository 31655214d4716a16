"""What the solver needs of one kind of control: a piece that measures and decides."""

from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network.control_base import BuiltInControl
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.kernels.layout import Wiring
from fastrlf.nodal.model import Model

Kind = TypeVar("Kind", bound=BuiltInControl)


class Wish(NamedTuple):
    """What some controls want to do, as arrays of (controls, lanes). None changes nothing."""

    delay_s: Floats  # infinite where there is nothing to do
    position: Floats | None = None
    memory: Floats | None = None


class ControlGroup(Generic[Kind]):
    """All of a network's controls of one kind. It works on them all, and on all lanes, at once.

    A control's state is two numbers: its position, which results show, and a memory.
    """

    kind: ClassVar[type[BuiltInControl]]
    memory_is_time: ClassVar[bool] = False  # then it counts seconds, and grows as steps pass

    def __init__(self, net: AnyNetwork, model: Model, controls: Sequence[Kind]) -> None:
        self.controls = controls
        self.settings = SettingColumns(controls)
        # For each control, the branches of the model that it changes.
        self.branches: list[list[int]] = [[] for _ in controls]
        self.switched: list[int] = []  # those among them that it may put into service
        self.watched: list[int] = []  # the nodes whose voltages its decisions need

    def connect(self, circuit: Circuit) -> None:
        """Finish the set-up, once the nodes have their places."""

    def wishes(
        self, circuit: Circuit, work: Floats, position: Floats, memory: Floats
    ) -> list[Wish]:
        """Measure and decide. The state comes as (controls, 1) columns."""
        return []

    def set_position(
        self, k: int, position: float, stated: float, wiring: Wiring, as_stated: Wiring
    ) -> None:
        """Put the branches of control k into a position. The network has them at `stated`."""

    def memory_of(self, control: Kind) -> float:
        """The memory that a control's settings hold."""
        return 0.0

    def in_state(self, control: Kind, position: float, memory: float, steps: int) -> Kind:
        """The control with a state in its settings, some steps of a series later."""
        return control


class SettingColumns:
    """Has each setting of some controls as an attribute: a (controls, 1) array."""

    def __init__(self, controls: Sequence[BuiltInControl]) -> None:
        self._controls = controls

    def __getattr__(self, setting: str) -> Array:
        if setting.startswith("_"):
            raise AttributeError(setting)
        column = np.array([getattr(control, setting) for control in self._controls])[:, None]
        setattr(self, setting, column)
        return column


def require_one_control_each(rows: Sequence[int], names: Sequence[str], element: str) -> None:
    """Raise an error if two controls, which have these names, act on the same row."""
    first_names: dict[int, str] = {}
    for row, name in zip(rows, names, strict=True):
        if first_names.setdefault(row, name) != name:
            raise InputError(
                f"the controls {first_names[row]} and {name} act on the same {element}; keep one"
            )
