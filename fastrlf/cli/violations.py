"""Word the limits that a solution, or any step of a series, breaks or could not check."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fastrlf.cli.common import ReportLine, counted, power
from fastrlf.errors import listing
from fastrlf.network.limits import LimitKind, Violation

_MOST_LISTED = 5


class Steps(NamedTuple):
    """When a series breaks a limit, in words."""

    share: str
    worst: str


def by_kind(violations: Sequence[Violation]) -> dict[LimitKind, list[Violation]]:
    """The violations of each kind, in their order."""
    return {kind: [entry for entry in violations if entry.kind is kind] for kind in LimitKind}


def violation_lines(
    violations: Sequence[Violation],
    unchecked: Sequence[str],
    steps: Mapping[LimitKind, Steps] | None = None,
) -> Iterator[ReportLine]:
    """For each kind that is broken: where, and the worst case. Then the kinds without a limit.

    `steps` tells for a series when each kind is broken.
    """
    label = "Limit violations"
    for kind, of_kind in by_kind(violations).items():
        if not of_kind:
            continue
        names = listing(_names(of_kind), len(of_kind), _MOST_LISTED)
        yield label, f"{kind} at {_counted_elements(of_kind)}: {names}"
        label = ""
        worst = f"worst {_value_text(of_kind[0])} {of_kind[0].element}"
        if steps:
            worst = f"{steps[kind].share}; {worst}, {steps[kind].worst}"
        yield label, f"  {worst}"
    if not violations:
        remark = f", but {_joined(unchecked)} went unchecked" if unchecked else ""
        yield label, f"none found{remark}" if unchecked else "none"
    yield from unchecked_lines(unchecked)


def unchecked_lines(unchecked: Sequence[str]) -> Iterator[ReportLine]:
    """A line for each kind of limit that could not be checked, with the way to check it."""
    reasons: dict[str, str] = {
        LimitKind.UNDERVOLTAGE: "no bus has a lower limit; give --vm-min-pu",
        LimitKind.OVERVOLTAGE: "no bus has an upper limit; give --vm-max-pu",
        LimitKind.OVERLOAD: "no rating of a branch applies",
    }
    for number, kind in enumerate(unchecked):
        yield "" if number else "Not checked", f"{kind}: {reasons[kind]}"


def _names(violations: Sequence[Violation]) -> list[str]:
    """The elements in words, without the noun if they all have the same."""
    tables = {entry.table for entry in violations}
    noun = f"{tables.pop()} " if len(tables) == 1 else ""
    return [entry.element.removeprefix(noun) for entry in violations]


def _counted_elements(violations: Sequence[Violation]) -> str:
    """Such as "12 loads and 1 node"."""
    tables = [entry.table for entry in violations]
    return _joined([counted(tables.count(table), table) for table in dict.fromkeys(tables)])


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _value_text(violation: Violation) -> str:
    if violation.kind is LimitKind.UNSUPPLIED:
        return f"{power(violation.value, 'W')} at"
    if violation.kind is LimitKind.OVERLOAD:
        limit = "" if violation.limit == 100 else f" (limit {violation.limit:g}%)"
        return f"{violation.value:.1f}%{limit} on"
    return f"{violation.value:.5f} p.u. (limit {violation.limit:g}) at"
