"""What becomes of each class of OpenDSS's elements. One that is in no group here is refused."""

from enum import IntEnum

from fastrlf.compiled.load_models import LoadModel
from fastrlf.errors import UnsupportedError

# The engine's matrix is all that these are.
BRANCHES = frozenset({"line", "transformer", "autotrans", "capacitor", "reactor", "fault"})
GENERATORS = frozenset({"generator", "pvsystem", "storage"})
CARRYING_POWER = BRANCHES | GENERATORS | {"vsource", "load"}

METERS = frozenset({"energymeter", "monitor", "sensor", "fmonitor"})
# These do not act. What they switch stays as the script leaves it.
SWITCHGEAR = frozenset({"swtcontrol", "relay", "recloser", "fuse"})
MODELLED_CONTROLS = frozenset({"regcontrol", "capcontrol", "invcontrol"})
# An unbalanced network refuses these while they act. An equivalent has what they did in OpenDSS.
UNMODELLED_CONTROLS = ("expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
CARRYING_NO_POWER = METERS | SWITCHGEAR | MODELLED_CONTROLS | set(UNMODELLED_CONTROLS)


class GeneratorModel(IntEnum):
    """OpenDSS's numbers. PV systems and storage have the first two, and a user's model as 3."""

    CONSTANT_POWER = 1
    CONSTANT_IMPEDANCE = 2
    CONSTANT_VOLTAGE = 3
    FIXED_Q = 4
    FIXED_REACTANCE = 5
    USER_WRITTEN = 6
    CURRENT_LIMITED = 7


# The Q of these follows no multiplier and no shape.
GENERATORS_OF_FIXED_Q = (GeneratorModel.FIXED_Q, GeneratorModel.FIXED_REACTANCE)
LOADS_OF_FIXED_Q = (LoadModel.CONSTANT_P_FIXED_Q, LoadModel.CONSTANT_P_FIXED_REACTANCE)


def unmodelled_element(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"{name} is of a kind that fastrlf does not model; put modelled elements of the same "
        "effect in its place, or solve this circuit with OpenDSS"
    )


def unmodelled_control(name: str, what: str) -> UnsupportedError:
    return UnsupportedError(
        f"{name} {what}, which fastrlf does not model; disable it, or end the script with "
        "'set controlmode=off'"
    )
