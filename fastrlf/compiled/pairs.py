"""Two adjacent slots of a work array, such as P and Q or the parts of a complex number."""

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, get, put
from fastrlf.compiled.types import Floats


@formula
def get_pair(work: Floats, slot: int) -> tuple[Real, Real]:
    return get(work, slot), get(work, slot + 1)


@formula
def put_pair(work: Floats, slot: int, first: Real, second: Real) -> None:
    put(work, slot, first)
    put(work, slot + 1, second)


@formula
def add_pair(work: Floats, slot: int, first: Real, second: Real) -> None:
    put_pair(work, slot, get(work, slot) + first, get(work, slot + 1) + second)
