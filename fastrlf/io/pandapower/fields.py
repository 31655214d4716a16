"""What becomes of every table of a pandapower net, and of every column of those that are modelled.

A `Table` shows the reader its modelled columns only, and `unmodelled` acts on the reported ones.
A column that is not listed is the user's own, which pandapower passes over too.
"""

from fastrlf.network.field_roles import FieldRole, Role, modelled, no_bearing, reported

NEWEST_FORMAT = (3, 3)  # the `format_version` that these tables describe

_LABEL = "it is a label, or a place on a map"
_SHORT_CIRCUIT = "only a short-circuit calculation reads it"
_NAMEPLATE = "pandapower limits no power by it"
_STANDARD_TYPE = "its values were copied into the table when the element was made"
_POWER_RANGE = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CAPABILITY_CURVE = "reactive_capability_curve id_q_capability_characteristic curve_style"
_TAP_CHANGER = (
    "tap_side tap_pos tap_neutral tap_min tap_max tap_step_percent tap_step_degree "
    "tap_changer_type tap_dependency_table id_characteristic_table"
)
_OLD_TAP_CHANGER = "tap_phase_shifter tap_dependent_impedance"  # before 3.0
_VK = "vk_percent vkr_percent"
_VK_OF_THREE = (
    "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent"
)


def _with_characteristics(names: str) -> str:
    """The columns, and those that named their curves over the tap position before 3.0."""
    return " ".join(f"{name} {name}_characteristic" for name in names.split())


_ASYMMETRIC = {
    **modelled("bus in_service scaling type p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"),
    **no_bearing("name", _LABEL),
    **no_bearing("sn_mva sn_a_mva sn_b_mva sn_c_mva", _NAMEPLATE),
}
_WARD = {
    **modelled("bus in_service ps_mw qs_mvar pz_mw qz_mvar"),
    **no_bearing("name", _LABEL),
}

COLUMNS: dict[str, dict[str, FieldRole]] = {
    "bus": {
        **modelled("name vn_kv in_service min_vm_pu max_vm_pu"),
        **no_bearing("type zone geo", _LABEL),
    },
    "line": {
        **modelled("from_bus to_bus in_service length_km parallel max_i_ka df max_loading_percent"),
        **modelled("r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km"),
        **modelled("r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km"),
        **modelled("alpha temperature_degree_celsius"),
        **no_bearing("name type geo", _LABEL),
        **no_bearing("std_type", _STANDARD_TYPE),
        **no_bearing("endtemp_degree", _SHORT_CIRCUIT),
        **no_bearing(
            "tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m emissivity "
            "air_temperature_degree_celsius reference_temperature_degree_celsius "
            "solar_radiation_w_per_sq_m solar_absorptivity r_theta_kelvin_per_mw mc_joule_per_m_k",
            "it serves only the option tdpf, which is refused",
        ),
    },
    "trafo": {
        **modelled("hv_bus lv_bus in_service sn_mva vn_hv_kv vn_lv_kv shift_degree"),
        **modelled("pfe_kw i0_percent parallel df max_loading_percent"),
        **modelled("leakage_resistance_ratio_hv leakage_reactance_ratio_hv"),
        **modelled(_with_characteristics(_VK)),
        **modelled(f"{_TAP_CHANGER} {_OLD_TAP_CHANGER}"),
        **modelled("tap2_side tap2_pos tap2_neutral tap2_step_percent tap2_step_degree"),
        **modelled("tap2_changer_type tap2_phase_shifter"),
        **modelled("vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial"),
        **modelled("rn_ohm xn_ohm"),
        **reported("tap2_dependency_table", "a table of steps for the second tap changer"),
        **no_bearing("tap2_min tap2_max", "no controller moves the second tap changer"),
        **no_bearing("name", _LABEL),
        **no_bearing("std_type", _STANDARD_TYPE),
        **no_bearing("oltc pt_percent power_station_unit", _SHORT_CIRCUIT),
    },
    "trafo3w": {
        **modelled("hv_bus mv_bus lv_bus in_service sn_hv_mva sn_mv_mva sn_lv_mva"),
        **modelled("vn_hv_kv vn_mv_kv vn_lv_kv shift_mv_degree shift_lv_degree"),
        **modelled("pfe_kw i0_percent loss_side max_loading_percent"),
        **modelled(_with_characteristics(_VK_OF_THREE)),
        **modelled(f"{_TAP_CHANGER} {_OLD_TAP_CHANGER} tap_at_star_point"),
        **modelled("vector_group vk0_hv_percent vk0_mv_percent vk0_lv_percent"),
        **modelled("vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent"),
        **reported("vk0_x vkr0_x", "a zero-sequence impedance that names no winding"),
        **no_bearing("name", _LABEL),
        **no_bearing("std_type", _STANDARD_TYPE),
    },
    "impedance": {
        **modelled("from_bus to_bus in_service sn_mva"),
        **modelled("rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu"),
        **modelled("rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu"),
        **no_bearing("name", _LABEL),
    },
    "switch": {
        **modelled("bus element et closed z_ohm in_ka"),
        **no_bearing("name type", _LABEL),
    },
    "load": {
        **modelled(f"bus in_service p_mw q_mvar scaling type controllable {_POWER_RANGE}"),
        **modelled("const_i_p_percent const_i_q_percent const_z_p_percent const_z_q_percent"),
        **modelled("const_i_percent const_z_percent"),  # before 3.1
        **no_bearing("name zone", _LABEL),
        **no_bearing("sn_mva", _NAMEPLATE),
    },
    "sgen": {
        **modelled(f"bus in_service p_mw q_mvar scaling type controllable {_POWER_RANGE}"),
        **modelled(_CAPABILITY_CURVE),
        **no_bearing("name", _LABEL),
        **no_bearing("sn_mva", _NAMEPLATE),
        **no_bearing("k rx current_source generator_type lrc_pu max_ik_ka kappa", _SHORT_CIRCUIT),
    },
    "storage": {
        **modelled(f"bus in_service p_mw q_mvar scaling type controllable {_POWER_RANGE}"),
        **no_bearing("name", _LABEL),
        **no_bearing("sn_mva", _NAMEPLATE),
        **no_bearing(
            "soc_percent min_e_mwh max_e_mwh",
            "a net is one instant, and pandapower limits no power by the charge",
        ),
    },
    "motor": {
        **modelled("bus in_service scaling pn_mech_mw loading_percent cos_phi efficiency_percent"),
        **no_bearing("name", _LABEL),
        **no_bearing("cos_phi_n efficiency_n_percent lrc_pu rx vn_kv", _SHORT_CIRCUIT),
    },
    "asymmetric_load": _ASYMMETRIC,
    "asymmetric_sgen": {**_ASYMMETRIC, **no_bearing("current_source", _SHORT_CIRCUIT)},
    "ward": _WARD,
    "xward": {**_WARD, **modelled("r_ohm x_ohm vm_pu slack_weight")},
    "shunt": {
        **modelled("bus in_service p_mw q_mvar vn_kv step"),
        **modelled("step_dependency_table id_characteristic_table"),
        **reported("controllable", "a shunt that holds a voltage"),
        **no_bearing("name", _LABEL),
        **no_bearing("max_step", "only a shunt's controller reads it, and those are not converted"),
    },
    "gen": {
        **modelled("bus in_service p_mw vm_pu scaling slack slack_weight"),
        **modelled(f"controllable min_vm_pu max_vm_pu {_POWER_RANGE} {_CAPABILITY_CURVE}"),
        **no_bearing("name type", _LABEL),
        **no_bearing("sn_mva", _NAMEPLATE),
        **no_bearing(
            "vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo", _SHORT_CIRCUIT
        ),
    },
    "ext_grid": {
        **modelled(f"bus in_service vm_pu va_degree slack_weight controllable {_POWER_RANGE}"),
        **modelled("s_sc_max_mva rx_max x0x_max r0x0_max"),
        **no_bearing("name", _LABEL),
        **no_bearing("s_sc_min_mva rx_min x0x_min r0x0_min", _SHORT_CIRCUIT),
    },
    "dcline": {
        **modelled("from_bus to_bus in_service p_mw loss_percent loss_mw vm_from_pu vm_to_pu"),
        **modelled("min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar"),
        **no_bearing("name", _LABEL),
        **no_bearing(
            "min_p_mw max_p_mw",
            "it bounds only a dispatch, and that of any DC line goes into `unmodelled_limits`",
        ),
    },
    "poly_cost": {
        **modelled("et element cp0_eur cp1_eur_per_mw cp2_eur_per_mw2"),
        **modelled("cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2"),
        **no_bearing(
            "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
            "only the redispatch of PowerModels reads it",
        ),
    },
    "pwl_cost": modelled("et element power_type points"),
    "controller": {
        **modelled("object in_service level"),
        **no_bearing("order", "each regulator moves a tap of its own, one step a round"),
        **no_bearing("initial_run recycle", "it only saves pandapower's loop some work"),
    },
    "trafo_characteristic_table": modelled(
        f"id_characteristic step voltage_ratio angle_deg {_VK} {_VK_OF_THREE}"
    ),
    "shunt_characteristic_table": modelled("id_characteristic step p_mw q_mvar"),
    "q_capability_curve_table": modelled("id_q_capability_curve p_mw q_min_mvar q_max_mvar"),
    "characteristic": modelled("object"),  # before 3.0
}

# An older column counts only in a table that lacks its successor, as in pandapower.
SUCCESSORS = {
    "const_i_percent": "const_i_p_percent",
    "const_z_percent": "const_z_p_percent",
    "tap_phase_shifter": "tap_changer_type",
    "tap2_phase_shifter": "tap2_changer_type",
    "tap_dependent_impedance": "tap_dependency_table",
}

# A net with any of these in service is refused, as its load flow would be wrong without them.
EQUIPMENT = {
    **reported("svc ssc tcsc", "FACTS devices"),
    **reported("vsc vsc_stacked vsc_bipolar b2b_vsc bi_vsc", "converters to a DC grid"),
    **reported("bus_dc line_dc source_dc load_dc", "a DC grid"),
}
# These bear only on an optimal power flow. They go into `unmodelled_limits`, which it refuses.
OLD_COSTS = reported("polynomial_cost piecewise_linear_cost", "the costs of pandapower 1")

ENTRIES = {
    **modelled(" ".join(COLUMNS)),
    **modelled("name sn_mva f_hz user_pf_options version format_version"),
    **EQUIPMENT,
    **OLD_COSTS,
    **no_bearing("std_types", _STANDARD_TYPE),
    **no_bearing("converged OPF_converged", "it is a result of an earlier run"),
    **no_bearing("measurement", "only a state estimation reads it"),
    **no_bearing("group", "it only gives sets of elements a name"),
    **no_bearing("protection", "no load flow trips a relay or a fuse"),
    **no_bearing("output_writer", "it only logs a time series"),
    **no_bearing(
        "q_capability_characteristic trafo_characteristic_spline shunt_characteristic_spline",
        "pandapower derives it from a table that is modelled",
    ),
}
# Entries that begin so are results, or pandapower's own bookkeeping.
PRIVATE_PREFIXES = ("_", "res_")


def _having(role: Role) -> dict[str, frozenset[str]]:
    return {
        table: frozenset(name for name, field in columns.items() if field.role is role)
        for table, columns in COLUMNS.items()
    }


MODELLED_COLUMNS = _having(Role.MODELLED)
REPORTED_COLUMNS = _having(Role.REPORTED)
