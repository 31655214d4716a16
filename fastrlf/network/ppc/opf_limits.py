"""The limits in a case's matrices that bear only on an optimal power flow."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Booleans, Floats
from fastrlf.network.costs import points_text
from fastrlf.network.ppc import NO_ANGLE_LIMIT_DEGREE

Columns = Mapping[str, Floats]  # those that a matrix has, by MATPOWER's names

_FIRST_POINT = ("PC1", "QC1MIN", "QC1MAX")
_SECOND_POINT = ("PC2", "QC2MIN", "QC2MAX")


def angle_limits(branch: Columns) -> dict[str, ArrayLike]:
    """The network's columns for ANGMIN and ANGMAX. Two zeros are no limit, but one zero is."""
    if "ANGMIN" not in branch:
        return {}
    low = branch["ANGMIN"]
    high = branch.get("ANGMAX", np.inf)
    is_stated = (low != 0) | (high != 0)
    has_low = is_stated & (low > -NO_ANGLE_LIMIT_DEGREE)
    has_high = is_stated & (high < NO_ANGLE_LIMIT_DEGREE)
    if not (has_low | has_high).any():
        return {}
    return {
        "angle_min_degree": np.where(has_low, low, -np.inf),
        "angle_max_degree": np.where(has_high, high, np.inf),
    }


def active_power_limits(gen: Columns) -> dict[str, ArrayLike]:
    """The network's columns for PMIN and PMAX. NaN is no limit."""
    return {
        "gen_p_min_mw": np.fmax(gen.get("PMIN", -np.inf), -np.inf),
        "gen_p_max_mw": np.fmin(gen.get("PMAX", np.inf), np.inf),
    }


def capability_curves(gen: Columns) -> tuple[dict[str, ArrayLike], list[str]]:
    """The network's column of capability curves, and a phrase for each that makes no sense."""
    if "PC2" not in gen:
        return {}, []
    has_curve = (gen["PC1"] != 0) | (gen["PC2"] != 0)
    if not has_curve.any():
        return {}, []

    missing = np.full(len(has_curve), np.nan)
    first = np.transpose([gen.get(name, missing) for name in _FIRST_POINT])
    second = np.transpose([gen.get(name, missing) for name in _SECOND_POINT])
    # A curve that only repeats a fixed Q says nothing, and MATPOWER passes it over too.
    q_limits = np.c_[first[:, 1:], second[:, 1:], gen["QMAX"]]
    has_curve &= (q_limits != gen["QMIN"][:, None]).any(axis=1)
    is_valid = np.isfinite([first, second]).all(axis=(0, 2)) & (gen["PC1"] != gen["PC2"])

    texts = [""] * len(has_curve)
    for row in np.flatnonzero(has_curve & is_valid):
        texts[row] = points_text(sorted([first[row].tolist(), second[row].tolist()]))
    faulty = [
        f"the capability curve in gen row {row + 1}, which needs finite points at two powers"
        for row in np.flatnonzero(has_curve & ~is_valid)
    ]
    return {"gen_capability_points": texts}, faulty


def keeps_power_factor(
    p_min_mw: Floats, p_max_mw: Floats, q_min_mvar: Floats, q_max_mvar: Floats
) -> Booleans:
    """Which generators MATPOWER takes for dispatchable loads whose Q follows their P."""
    is_load = (p_min_mw < 0) & (p_max_mw == 0)
    return is_load & ((q_min_mvar == 0) != (q_max_mvar == 0))


def power_factor_phrase(row: int) -> str:
    return f"the constant power factor of the dispatchable load in gen row {row + 1}"


def dispatchable_loads(gen: Columns) -> list[str]:
    """A phrase for each dispatchable load with a constant power factor, which is not modelled."""
    if "PMIN" not in gen:
        return []
    is_bound = keeps_power_factor(gen["PMIN"], gen["PMAX"], gen["QMIN"], gen["QMAX"])
    return [power_factor_phrase(row) for row in np.flatnonzero(is_bound).tolist()]
