"""What a reader does with each field of its format. No field is dropped without a reason."""

from enum import Enum
from typing import NamedTuple


class Role(Enum):
    MODELLED = "modelled"
    NO_BEARING = "of no bearing"
    REPORTED = "reported"


class FieldRole(NamedTuple):
    """A field's role. `reason` says why it has no bearing, or what is lost if it is reported."""

    role: Role
    reason: str = ""


def modelled(names: str) -> dict[str, FieldRole]:
    """Entries for the fields, parted by spaces, that go into the network."""
    return dict.fromkeys(names.split(), FieldRole(Role.MODELLED))


def no_bearing(names: str, why: str) -> dict[str, FieldRole]:
    """Entries for fields that change neither a load flow nor any study."""
    return dict.fromkeys(names.split(), FieldRole(Role.NO_BEARING, why))


def reported(names: str, what_is_lost: str) -> dict[str, FieldRole]:
    """Entries for fields that are not modelled, and that the user hears of when they are set."""
    return dict.fromkeys(names.split(), FieldRole(Role.REPORTED, what_is_lost))
