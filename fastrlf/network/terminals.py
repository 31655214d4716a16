"""Terminals such as "mill.1.3", the legs between their nodes, and what neighbouring buses share."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from fastrlf.errors import InputError

Bus = TypeVar("Bus", bound=Hashable)
Value = TypeVar("Value")

PHASE_NUMBERS = (1, 2, 3)  # other nodes of a bus are neutrals, and 0 is earth
LAST_PHASE_NUMBER = PHASE_NUMBERS[-1]


class Terminal(NamedTuple):
    bus: str
    numbers: list[int]  # of its nodes


def terminal_of(text: object, usual_count: int = 3) -> Terminal:
    """Split a terminal. A bus alone stands for its first `usual_count` nodes."""
    bus, *numbers = str(text).split(".")
    if not bus or not all(number.isdecimal() for number in numbers):
        raise InputError(f"{text!r} is no terminal; write a bus and its nodes, as in 'mill.1.3'")
    return Terminal(bus, [int(number) for number in numbers] or list(range(1, usual_count + 1)))


def legs_of(nodes: Sequence[int], is_delta: bool, neutral: int) -> list[tuple[int, int]]:
    """The pairs of nodes that a device lies between: each and the neutral, or each and the next."""
    if not is_delta:
        return [(node, neutral) for node in nodes]
    if len(nodes) == 2:
        return [(nodes[0], nodes[1])]
    return list(zip(nodes, [*nodes[1:], nodes[0]], strict=True))


def spread_levels(
    joins: Iterable[tuple[Bus, Bus]], seeds: Iterable[tuple[Bus, Value]]
) -> dict[Bus, Value]:
    """Spread each seed's value, such as a voltage level, to all buses that are joined to it.

    Where several seeds reach a bus, the first one counts. A bus that none reaches is left out.
    """
    neighbours: defaultdict[Bus, list[Bus]] = defaultdict(list)
    for first, second in joins:
        neighbours[first].append(second)
        neighbours[second].append(first)
    levels: dict[Bus, Value] = {}
    for seed, value in seeds:
        waiting = [seed]
        while waiting:
            bus = waiting.pop()
            if bus not in levels:
                levels[bus] = value
                waiting += neighbours[bus]
    return levels
