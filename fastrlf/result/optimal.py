"""The result of an optimal power flow."""

from typing import Any

from fastrlf.compiled.types import Floats
from fastrlf.result.single import Result


class OptimalResult(Result):
    """The load flow at a local optimum. Its `network` has the dispatch as its set points."""

    objective: float
    """The cost, or the MW that are lost or curtailed."""
    price_p: Floats
    """For each bus, by how much one more MW of load there raises the objective."""
    price_q: Floats
    """Likewise for one more Mvar."""
    binding: list[tuple[str, Any]]
    """The limits that bind: "vm_min" or "vm_max" with a bus id, "rating" with a branch id, and
    "p_min", "p_max", "q_min", "q_max" or "inverter" with a generator's position."""
    limit_prices: Floats
    """For each of those, what one more p.u., MW, Mvar or whole rating would save."""

    def __getstate__(self) -> dict[str, Any]:
        own = ("objective", "price_p", "price_q", "binding", "limit_prices")
        return super().__getstate__() | {key: getattr(self, key) for key in own}
