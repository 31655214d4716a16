"""MATPOWER's case format: its codes, and the positions of its columns under MATPOWER's names.

`fields` says what becomes of each field of a case, and `conversion` makes the network.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

Case = Mapping[str, Any]  # MATPOWER's struct or PYPOWER's dict, whose fields may hold anything


class BusType(IntEnum):
    PQ = 1
    PV = 2
    REF = 3
    ISOLATED = 4


PQ, PV, REF, ISOLATED = BusType

BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
LAM_P, LAM_Q, MU_VMAX, MU_VMIN = range(13, 17)

GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX = range(10, 16)
RAMP_AGC, RAMP_10, RAMP_30, RAMP_Q, APF = range(16, 21)
MU_PMAX, MU_PMIN, MU_QMAX, MU_QMIN = range(21, 25)

F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
ANGMIN, ANGMAX, PF, QF, PT, QT, MU_SF, MU_ST, MU_ANGMIN, MU_ANGMAX = range(11, 21)

MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)

NO_ANGLE_LIMIT_DEGREE = 360  # ANGMAX from here up is no limit, and so is ANGMIN from -360 down

# For the writer: the columns of a network that mean the same as a column of a case.
BUS_COLUMNS = {
    "p_load_mw": PD,
    "q_load_mvar": QD,
    "g_shunt_mw": GS,
    "b_shunt_mvar": BS,
    "base_kv": BASE_KV,
    "vm_max_pu": VMAX,
    "vm_min_pu": VMIN,
}
BRANCH_COLUMNS = {"r_pu": BR_R, "x_pu": BR_X, "b_pu": BR_B, "shift_degree": SHIFT}
GEN_COLUMNS = {"gen_p_mw": PG, "gen_q_mvar": QG, "gen_q_max_mvar": QMAX, "gen_q_min_mvar": QMIN}
