"""The columns of a network: which table each belongs to, its default and its valid values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastrlf.checks import LARGEST
from fastrlf.compiled.types import Array, Floats
from fastrlf.network.costs import COST_FIELDS


class Rule(NamedTuple):
    holds: Callable[[Floats], Array]
    wording: str


FINITE = Rule(lambda a: np.abs(a) < LARGEST, "a finite number")
POSITIVE = Rule(lambda a: (a > 1 / LARGEST) & (a < LARGEST), "a positive number")
NOT_NEGATIVE = Rule(lambda a: (a >= 0) & (a < LARGEST), "positive, or 0 if unknown")
RATING = Rule(lambda a: (a == 0) | (a > 1 / LARGEST), "positive, or 0 for no rating")
LIMIT = Rule(lambda a: a == a, "a number or infinite")
SHARE = Rule(lambda a: np.abs(a) <= 10, "a fraction of the load, such as 0.3")
SET_POINT = Rule(lambda a: POSITIVE.holds(a) | (a != a), "positive, or NaN for a fixed Q")
COST = Rule(lambda a: ~(np.abs(a) >= LARGEST), "a finite number, or NaN if it is unknown")
FLAG = Rule(lambda a: (a == 0) | (a == 1), "true or false")


class Field(NamedTuple):
    table: str
    default: float
    rule: Rule


FIELDS = {
    "p_load_mw": Field("bus", 0, FINITE),
    "q_load_mvar": Field("bus", 0, FINITE),
    "g_shunt_mw": Field("bus", 0, FINITE),
    "b_shunt_mvar": Field("bus", 0, FINITE),
    "base_kv": Field("bus", 0, NOT_NEGATIVE),
    "vm_min_pu": Field("bus", 0, LIMIT),
    "vm_max_pu": Field("bus", np.inf, LIMIT),
    "const_i_p": Field("bus", 0, SHARE),
    "const_i_q": Field("bus", 0, SHARE),
    "const_z_p": Field("bus", 0, SHARE),
    "const_z_q": Field("bus", 0, SHARE),
    "junction_base_kv": Field("junction", 0, NOT_NEGATIVE),
    "r_pu": Field("branch", 0, FINITE),
    "x_pu": Field("branch", 0, FINITE),
    "r_back_pu": Field("branch", 0, FINITE),
    "x_back_pu": Field("branch", 0, FINITE),
    "b_pu": Field("branch", 0, FINITE),
    "tap": Field("branch", 1, POSITIVE),
    "shift_degree": Field("branch", 0, FINITE),
    "in_service": Field("branch", 1, FLAG),
    "g_from_pu": Field("branch", 0, FINITE),
    "b_from_pu": Field("branch", 0, FINITE),
    "g_to_pu": Field("branch", 0, FINITE),
    "b_to_pu": Field("branch", 0, FINITE),
    "rate_mva": Field("branch", 0, RATING),
    "rate_from_ka": Field("branch", 0, RATING),
    "rate_to_ka": Field("branch", 0, RATING),
    "max_loading_percent": Field("branch", 100, Rule(lambda a: a > 0, "positive")),
    "angle_min_degree": Field("branch", -np.inf, LIMIT),
    "angle_max_degree": Field("branch", np.inf, LIMIT),
    "source_vm_pu": Field("source", 1, POSITIVE),
    "source_va_degree": Field("source", 0, FINITE),
    "source_vm_fixed": Field("source", 0, FLAG),
    "gen_p_mw": Field("generator", 0, FINITE),
    "gen_q_mvar": Field("generator", 0, FINITE),
    "gen_vm_pu": Field("generator", np.nan, SET_POINT),
    "gen_q_min_mvar": Field("generator", -np.inf, LIMIT),
    "gen_q_max_mvar": Field("generator", np.inf, LIMIT),
    "gen_p_min_mw": Field("generator", -np.inf, LIMIT),
    "gen_p_max_mw": Field("generator", np.inf, LIMIT),
    "gen_rating_mva": Field("generator", 0, RATING),
    **dict.fromkeys(COST_FIELDS, Field("generator", 0, COST)),
    "gen_in_service": Field("generator", 1, FLAG),
}

# The columns of ids, and the table of each.
IDS = {
    "bus_ids": "bus",
    "junction_ids": "junction",
    "branch_ids": "branch",
    "from_bus": "branch",
    "to_bus": "branch",
    "source_bus": "source",
    "gen_bus": "generator",
}

ZIP_FIELDS = ("const_i_p", "const_i_q", "const_z_p", "const_z_q")
BACK_FIELDS = ("r_back_pu", "x_back_pu")
END_SHUNTS = ("g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu")
