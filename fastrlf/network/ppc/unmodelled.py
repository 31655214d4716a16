"""Refuse or report what a MATPOWER case holds and a network cannot."""

from collections.abc import Mapping

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Floats
from fastrlf.errors import UnsupportedError, listing, warn
from fastrlf.network.ppc import Case, fields

_DCLINE_STATUS = 2  # the column
# pandapower's cases go on past MATPOWER's columns, or put other values in them.
_PANDAPOWER_LOAD_SHARES = [13, 14, 16, 17]  # of the bus matrix, where MATPOWER keeps prices
_PANDAPOWER_BRANCH_EXTRAS = slice(21, 26)


def is_set(case: Case, field: str) -> bool:
    """Whether the case has the field, with anything in it."""
    value = case.get(field)
    if value is None:
        return False
    if hasattr(value, "shape"):  # the size of a sparse matrix would count only its entries
        return 0 not in value.shape
    return not hasattr(value, "__len__") or len(value) > 0


def _is_from_pandapower(case: Case) -> bool:
    return "internal" in case


def refuse_equipment(case: Case) -> None:
    """Raise an error if the case has equipment that is not modelled, and not switched off."""
    for field, role in fields.EQUIPMENT.items():
        if not is_set(case, field):
            continue
        rows = np.atleast_2d(checks.real_array(field, case[field]))
        has_status = field == "dcline" and rows.shape[1] > _DCLINE_STATUS
        if rows.size and (not has_status or rows[:, _DCLINE_STATUS].any()):
            raise UnsupportedError(
                f"the case has {field} rows, and fastrlf does not model {role.reason} in a case"
            )


def refuse_pandapower_extras(case: Case, bus: Floats, branch: Floats) -> None:
    """Raise an error if pandapower has put load shares or asymmetric branches into the case."""
    is_asymmetric = any(np.any(case[key]) for key in fields.PANDAPOWER_ASYMMETRY if key in case)
    has_load_shares = _is_from_pandapower(case) and any(
        bus[:, column].any() for column in _PANDAPOWER_LOAD_SHARES if column < bus.shape[1]
    )
    if is_asymmetric or has_load_shares or branch[:, _PANDAPOWER_BRANCH_EXTRAS].any():
        raise UnsupportedError(
            "the case holds pandapower's extra bus or branch data; convert the net with "
            "fastrlf.adapters.pandapower.from_pandapower"
        )


def warn_of_unknown_fields(case: Case, matrices: Mapping[str, Floats]) -> None:
    """Name the fields, and the columns with values, that the format does not have."""
    unknown = [f"{key!s:.40}" for key in case if key not in fields.CASE and is_set(case, key)]
    if not _is_from_pandapower(case):
        for name, matrix in matrices.items():
            width = len(fields.MATRICES[name])
            if matrix.shape[1] > width and matrix[:, width:].any():
                unknown.append(f"{name} past column {width}")
    if unknown:
        warn(
            "the case has data that MATPOWER's format does not define: "
            f"{listing(unknown, len(unknown))}. Any equipment or limit in them is missing from the "
            "network"
        )


def unmodelled_extensions(case: Case) -> list[str]:
    """A phrase for each extension of the optimal power flow that the case has, or was said to."""
    fields_by_purpose: dict[str, list[str]] = {}
    for field, role in fields.OPF_EXTENSIONS.items():
        if field in case and is_set(case, field):
            fields_by_purpose.setdefault(role.reason, []).append(f"mpc.{field}")
    phrases = [f"{purpose} in {', '.join(names)}" for purpose, names in fields_by_purpose.items()]
    if is_set(case, fields.UNMODELLED_LIMITS):
        phrases += np.array(case[fields.UNMODELLED_LIMITS], str).ravel().tolist()
    return phrases
