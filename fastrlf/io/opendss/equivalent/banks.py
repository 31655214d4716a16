"""Join single-phase transformers between the same two buses into one branch."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from statistics import fmean

from fastrlf.io.opendss.equivalent.circuit import Branch


def with_banks(branches: list[Branch]) -> list[Branch]:
    """The same branches, with each bank in the place of its first member."""
    groups = defaultdict[Hashable, list[Branch]](list)
    for position, branch in enumerate(branches):
        can_be_member = branch.closed and branch.phases < 3
        groups[frozenset(branch.ends) if can_be_member else position].append(branch)
    joined = []
    for members in groups.values():
        is_bank = len(members) > 1 and any(member.winding for member in members)
        joined += [_bank(members)] if is_bank else members
    return joined


def _bank(members: list[Branch]) -> Branch:
    """Some transformers, and any jumpers that carry the other phases past them, as one branch."""
    transformers = [member for member in members if member.winding]
    first = transformers[0]
    # The jumper of an open delta is its common phase, and has no ratio of its own.
    paths = members if first.winding == "wye" else transformers
    taps = [path.tap if path.ends == first.ends else 1 / path.tap for path in paths]
    parallel_z = 1 / sum(1 / unit.z for unit in transformers)
    has_jumper = len(paths) > len(transformers)
    return replace(
        first,
        z=parallel_z * len(transformers) / len(paths),
        tap=fmean(taps, weights=[path.phases for path in paths]),
        shift_degree=_shift_degree(transformers),
        magnetising=sum(unit.magnetising for unit in transformers),
        rate_mva=0.0 if has_jumper else sum(unit.rate_mva for unit in transformers),
        drawn_mva={
            end: sum(member.drawn_mva.get(end, 0) for member in members) for end in first.ends
        },
    )


def _shift_degree(transformers: list[Branch]) -> float:
    """A bank shifts the phase only if it has several units, and they all shift it alike."""
    first = transformers[0]
    shifts = {
        unit.bank_shift_degree if unit.ends == first.ends else -unit.bank_shift_degree % 360
        for unit in transformers
    }
    if len(transformers) == 1 or len(shifts) > 1:
        return first.shift_degree
    return (shifts.pop() + 180) % 360 - 180
