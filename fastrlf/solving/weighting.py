"""Bus loads from the profiles of elements."""

from fastrlf.compiled.jit import kernel
from fastrlf.compiled.types import Floats, InputFloats, InputIntegers


@kernel("batches")
def add_weighted(
    loads: Floats, profiles: InputFloats, buses: InputIntegers, weights: InputFloats
) -> None:
    """Add each column of `profiles`, times its weight, to the column of `loads` at its bus."""
    for row in range(len(loads)):
        for element in range(len(buses)):
            loads[row, buses[element]] += weights[element] * profiles[row, element]
