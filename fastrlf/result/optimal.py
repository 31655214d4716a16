"""The result of an optimal power flow."""

from enum import StrEnum

from fastrlf.compiled.types import Floats
from fastrlf.network.controls import Id
from fastrlf.network.internal import ids_of, label_of
from fastrlf.result.single import Result


class Limit(StrEnum):
    """The limits that an optimal power flow keeps."""

    VM_MIN = "vm_min"
    VM_MAX = "vm_max"
    RATING = "rating"
    ANGLE_MIN = "angle_min"
    ANGLE_MAX = "angle_max"
    P_MIN = "p_min"
    P_MAX = "p_max"
    Q_MIN = "q_min"
    Q_MAX = "q_max"
    INVERTER = "inverter"
    CAPABILITY_MIN = "capability_min"
    CAPABILITY_MAX = "capability_max"

    @property
    def table(self) -> str:
        """What has a limit of this kind."""
        return _MEANINGS[self][0]

    @property
    def words(self) -> str:
        """The limit as a reader knows it."""
        return _MEANINGS[self][1]

    @property
    def unit(self) -> str:
        """What follows a number by which it is broken."""
        return _MEANINGS[self][2]


_MEANINGS = {
    Limit.VM_MIN: ("bus", "lowest voltage", " p.u."),
    Limit.VM_MAX: ("bus", "highest voltage", " p.u."),
    Limit.RATING: ("branch", "rating", "%"),
    Limit.ANGLE_MIN: ("branch", "least angle", " degrees"),
    Limit.ANGLE_MAX: ("branch", "greatest angle", " degrees"),
    Limit.P_MIN: ("generator", "least P", " MW"),
    Limit.P_MAX: ("generator", "most P", " MW"),
    Limit.Q_MIN: ("generator", "least Q", " Mvar"),
    Limit.Q_MAX: ("generator", "most Q", " Mvar"),
    Limit.INVERTER: ("generator", "inverter rating", "%"),
    Limit.CAPABILITY_MIN: ("generator", "lower capability curve", " Mvar"),
    Limit.CAPABILITY_MAX: ("generator", "upper capability curve", " Mvar"),
}


class OptimalResult(Result):
    """The load flow at a local optimum. Its `network` has the dispatch as its set points."""

    objective: float
    """The cost, or the MW that are lost or curtailed."""
    price_p: Floats
    """For each bus, by how much one more MW of load there raises the objective."""
    price_q: Floats
    """For each bus, by how much one more Mvar of load there raises the objective."""
    binding: list[tuple[str, Id]]
    """The limits that bind: "vm_min" or "vm_max" with a bus id; "rating", "angle_min" or
    "angle_max" with a branch id; and "p_min", "p_max", "q_min", "q_max", "inverter",
    "capability_min" or "capability_max" with a generator's position."""
    limit_prices: Floats
    """For each of those, what one more p.u., MW, Mvar, degree or whole rating would save."""

    _PICKLED = (
        *Result._PICKLED,
        "objective",
        "price_p",
        "price_q",
        "binding",
        "limit_prices",
    )

    @property
    def binding_names(self) -> tuple[str, ...]:
        """The `binding` limits in words, such as "highest voltage of bus 18"."""
        return tuple(self._in_words(Limit(kind), element) for kind, element in self.binding)

    def _in_words(self, limit: Limit, element: Id) -> str:
        ids = ids_of(self.network, limit.table).astype(str).tolist()
        if str(element) not in ids:
            return f"{limit.words} of junction {element}"
        return f"{limit.words} of {label_of(self.network, limit.table, ids.index(str(element)))}"
