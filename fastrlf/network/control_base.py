"""The base classes of all controls, and of the built-in ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.network.control_settings import checked_settings
from fastrlf.network.elements import Id

if TYPE_CHECKING:
    from fastrlf.network.base import BaseNetwork

EditableColumn = Callable[[str], Array]  # gives a copy of a column, the same one each time
_Result: TypeAlias = Any  # a `fastrlf.Result`, which lies in a layer above this one


class Target(NamedTuple):
    """Elements that one setting of a control names."""

    setting: str
    table: str
    ids: Sequence[Id]
    is_acted_on: bool  # and not just measured


class Control:
    """The base of all controls. For one of your own, make a subclass that defines `act`.

    Args:
        name: What results and messages call it. By default it is the name of its class.
    """

    name: str

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        control = super().__new__(cls)
        if not hasattr(cls, "name"):  # here, as a subclass need not call `__init__`
            object.__setattr__(control, "name", cls.__name__)
        return control

    def __init__(self, name: str | None = None) -> None:
        if name is not None:
            self.name = name

    def act(self, result: _Result) -> Mapping[str, object] | None:
        """Look at a load flow, and return changes for `replace`, or None if it is content.

        It is called once the built-in controls have settled, and again after every change, until
        no control wants one. `result.network` has the loads of this solve and all changes so far.
        """
        return None


@dataclass(frozen=True)
class BuiltInControl(Control):
    """A control that the solver itself runs. It is plain data, which an archive can hold."""

    name: str

    def __post_init__(self) -> None:
        for key, value in checked_settings(self, self._require).items():
            object.__setattr__(self, key, value)
        self._check()

    def _targets(self) -> list[Target]:
        """The elements that it names, so that `add` and `remove` can keep track of them."""
        raise NotImplementedError

    def _position(self, net: "BaseNetwork") -> float:
        """Where it stands in a network, as `control_state` shows it. NaN if it has no state."""
        return math.nan

    def _move(self, net: "BaseNetwork", column: EditableColumn, old: float, new: float) -> None:
        """Change the columns of a network from one position to another."""

    def _rows(self, net: "BaseNetwork", table: str, ids: Sequence[Id]) -> list[int]:
        return net._rows_of(f"the control {self.name}", table, ids).tolist()

    def _check(self) -> None:
        """Raise an error if the settings contradict each other, or lie outside their ranges."""

    def _require(self, holds: object, rule: str) -> None:
        if not holds:
            raise InputError(f"the control {self.name}: {rule}")
