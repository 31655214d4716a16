"""What becomes of every field of a MATPOWER case, and of every column of its matrices.

The conversion is handed the modelled columns only, and it reports each field that is in no table.
"""

from fastrlf.network.field_roles import Role, modelled, no_bearing, reported

_RESULT = "it is a result of an earlier run"
_GROUPING = "it only groups buses in reports"

# The columns of each matrix, in the format's order.
BUS = {
    **modelled("BUS_I BUS_TYPE PD QD GS BS"),
    **no_bearing("BUS_AREA", _GROUPING),
    **no_bearing("VM", "it is only a start value; the generators hold the set points"),
    **modelled("VA BASE_KV"),
    **no_bearing("ZONE", _GROUPING),
    **modelled("VMAX VMIN"),
    **no_bearing("LAM_P LAM_Q MU_VMAX MU_VMIN", _RESULT),
}
GEN = {
    **modelled("GEN_BUS PG QG QMAX QMIN VG"),
    **no_bearing("MBASE", "no value of a case is per unit of it"),
    **modelled("GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX"),
    **no_bearing(
        "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q",
        "a ramp rate limits no single dispatch; the reserves that it bounds are reported",
    ),
    **no_bearing("APF", "the source takes the whole balance, as in MATPOWER"),
    **no_bearing("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", _RESULT),
}
BRANCH = {
    **modelled("F_BUS T_BUS BR_R BR_X BR_B RATE_A"),
    **no_bearing("RATE_B RATE_C", "it is a rating for emergencies; RATE_A is the one checked"),
    **modelled("TAP SHIFT BR_STATUS ANGMIN ANGMAX"),
    **no_bearing("PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX", _RESULT),
}
GENCOST = {
    **modelled("MODEL"),
    **no_bearing("STARTUP SHUTDOWN", "no study starts or stops a generator"),
    **modelled("NCOST COST"),
}
MATRICES = {"bus": BUS, "gen": GEN, "branch": BRANCH}

# Where pandapower's `to_ppc` keeps the branches' conductance, and what their to ends add.
PANDAPOWER_SHUNTS = ("branch_g", "branch_g_asym", "branch_b_asym")
# MATPOWER's branches have no conductance and no unequal end shunts. The writer adds those to the
# bus shunts, and this field says what was added, so that the reader can give it back.
LUMPED_SHUNTS = "lumped_branch_shunts"
# The writer names here the limits that a case cannot hold.
UNMODELLED_LIMITS = "unmodelled_limits"

# A case that has any of these is refused, as its load flow would be wrong without them.
EQUIPMENT = {
    **reported("dcline", "DC lines"),
    **reported("bus3p buslink line3p xfmr3p shunt3p load3p gen3p", "three-phase equipment"),
    **reported("svc tcsc ssc", "FACTS devices"),
    **reported("vsc bus_dc branch_dc source_dc", "a DC grid"),
}
PANDAPOWER_ASYMMETRY = reported(
    "branch_r_asym branch_x_asym", "impedances that differ by direction"
)

# These bear only on an optimal power flow. They go into `unmodelled_limits`, which it refuses.
OPF_EXTENSIONS = {
    **reported("A l u", "the user's linear constraints"),
    **reported("user_constraints", "the user's nonlinear constraints"),
    **reported("N Cw H fparm", "the user's costs"),
    **reported("z0 zl zu", "the user's variables"),
    **reported("userfcn", "the user's callbacks"),
    **reported("reserves", "the reserve requirements"),
    **reported("if", "the interface flow limits"),
    **reported("softlims", "the soft limits"),
}

CASE = {
    **modelled("version baseMVA bus gen branch gencost bus_name gen_name"),
    **modelled(" ".join([*PANDAPOWER_SHUNTS, LUMPED_SHUNTS, UNMODELLED_LIMITS])),
    **EQUIPMENT,
    **PANDAPOWER_ASYMMETRY,
    **OPF_EXTENSIONS,
    **no_bearing("name branch_name gentype genfuel", "it is a label"),
    **no_bearing("areas", "MATPOWER itself no longer reads it"),
    **no_bearing("dclinecost basekVA freq lc", "it serves only equipment that is refused"),
    **no_bearing("order internal sequence", "it is a solver's own bookkeeping"),
    **no_bearing(
        "success et iterations f x om mu var lin nln nle nli qdc cost raw g dg df d2f obj", _RESULT
    ),
}

# A .m file must give these as values that can be worked out. The others may stay unevaluated.
LOAD_FLOW_FIELDS = frozenset(
    {"baseMVA", *MATRICES, *PANDAPOWER_SHUNTS, LUMPED_SHUNTS, *EQUIPMENT, *PANDAPOWER_ASYMMETRY}
)

# For each matrix, the position of each modelled column.
MODELLED_COLUMNS = {
    matrix: {
        name: position
        for position, (name, field) in enumerate(columns.items())
        if field.role is Role.MODELLED
    }
    for matrix, columns in MATRICES.items()
}
