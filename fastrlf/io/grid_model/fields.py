"""What becomes of every component and attribute of power-grid-model's datasets.

Only the modelled attributes reach a `Component`. The table covers versions 1.12 and 1.13.
"""

from typing import NamedTuple

from fastrlf.network.field_roles import FieldRole, Role, modelled, no_bearing, reported

THREE_WINDING = "three_winding_transformer"
TAP_REGULATOR = "transformer_tap_regulator"
TWO_SIDED = ("line", "asym_line", "link", "generic_branch", "transformer")
# Loads and generators, with the sign that makes their stated power a demand.
DEMAND_SIGNS = {"sym_load": 1.0, "asym_load": 1.0, "sym_gen": -1.0, "asym_gen": -1.0}
POWERS = ("p_specified", "q_specified")


class ComponentFields(NamedTuple):
    role: Role
    attributes: dict[str, FieldRole]
    updatable: frozenset[str]  # the attributes that an update may hold


def _fields(role: Role, attributes: dict[str, FieldRole], updatable: str) -> ComponentFields:
    return ComponentFields(role, attributes, frozenset(f"id {updatable}".split()))


def _modelled(attributes: str, updatable: str = "") -> ComponentFields:
    return _fields(Role.MODELLED, modelled(f"id {attributes} {updatable}"), updatable)


def _branch(attributes: str, updatable: str = "") -> ComponentFields:
    return _modelled(f"from_node to_node {attributes}", f"from_status to_status {updatable}")


def _without_bearing(why: str, attributes: str, updatable: str) -> ComponentFields:
    """The id is still read, as no other element may have it."""
    roles = modelled("id") | no_bearing(f"{attributes} {updatable}", why)
    return _fields(Role.NO_BEARING, roles, updatable)


def _sensor(attributes: str, updatable: str) -> ComponentFields:
    why = "only a state estimation reads a sensor"
    return _without_bearing(why, f"measured_object {attributes}", updatable)


_TAP_CHANGER = "tap_side tap_min tap_max tap_nom tap_size"
_LOAD_OR_GENERATOR = _modelled("node type", "status p_specified q_specified")
_POWER_SENSOR = _sensor(
    "measured_terminal_type", "power_sigma p_measured q_measured p_sigma q_sigma"
)
_VOLTAGE_SENSOR = _sensor("", "u_sigma u_measured u_angle_measured")
_CURRENT_SENSOR = _sensor(
    "measured_terminal_type angle_measurement_type",
    "i_sigma i_angle_sigma i_measured i_angle_measured",
)

COMPONENTS = {
    "node": _modelled("u_rated"),
    "line": _branch("r1 x1 c1 tan1 r0 x0 c0 tan0 i_n"),
    "asym_line": _branch(
        """r_aa r_ba r_bb r_ca r_cb r_cc r_na r_nb r_nc r_nn
        x_aa x_ba x_bb x_ca x_cb x_cc x_na x_nb x_nc x_nn
        c_aa c_ba c_bb c_ca c_cb c_cc c0 c1 i_n"""
    ),
    "link": _branch(""),
    "generic_branch": _branch("r1 x1 g1 b1 k theta sn"),
    "transformer": _branch(
        f"""u1 u2 sn uk pk i0 p0 i0_zero_sequence p0_zero_sequence winding_from winding_to clock
        {_TAP_CHANGER} uk_min uk_max pk_min pk_max
        r_grounding_from x_grounding_from r_grounding_to x_grounding_to""",
        updatable="tap_pos",
    ),
    THREE_WINDING: _modelled(
        f"""node_1 node_2 node_3 u1 u2 u3 sn_1 sn_2 sn_3 uk_12 uk_13 uk_23 pk_12 pk_13 pk_23 i0 p0
        winding_1 winding_2 winding_3 clock_12 clock_13 {_TAP_CHANGER}
        uk_12_min uk_12_max uk_13_min uk_13_max uk_23_min uk_23_max
        pk_12_min pk_12_max pk_13_min pk_13_max pk_23_min pk_23_max
        r_grounding_1 x_grounding_1 r_grounding_2 x_grounding_2 r_grounding_3 x_grounding_3""",
        updatable="status_1 status_2 status_3 tap_pos",
    ),
    "shunt": _modelled("node", "status g1 b1 g0 b0"),
    "source": _modelled("node", "status u_ref u_ref_angle sk rx_ratio z01_ratio"),
    **dict.fromkeys(DEMAND_SIGNS, _LOAD_OR_GENERATOR),
    # The drop-in runs these. Reading a file does not, and warns.
    TAP_REGULATOR: _modelled(
        "regulated_object control_side",
        "status u_set u_band line_drop_compensation_r line_drop_compensation_x",
    ),
    "voltage_regulator": _fields(
        Role.REPORTED,
        reported("id regulated_object status u_ref q_min q_max", "holds a voltage by its Q"),
        updatable="status u_ref q_min q_max",
    ),
    **dict.fromkeys(("sym_power_sensor", "asym_power_sensor"), _POWER_SENSOR),
    **dict.fromkeys(("sym_voltage_sensor", "asym_voltage_sensor"), _VOLTAGE_SENSOR),
    **dict.fromkeys(("sym_current_sensor", "asym_current_sensor"), _CURRENT_SENSOR),
    "fault": _without_bearing(
        "only a short circuit calculation applies a fault",
        attributes="",
        updatable="status fault_type fault_phase fault_object r_f x_f",
    ),
}

# What converters add to the elements of a file, in lower case. The format allows any such extras.
LABELS = no_bearing("name id_reference extra", "it is a label")

# The format has no NaN for whole numbers. It marks one as not given by the least of its type.
UNSET_CODE = -128
UNSET_ID = -(2**31)
WHOLE_NUMBERS = {
    **dict.fromkeys("id node from_node to_node node_1 node_2 node_3".split(), UNSET_ID),
    **dict.fromkeys("regulated_object measured_object fault_object".split(), UNSET_ID),
    **dict.fromkeys(
        """status from_status to_status status_1 status_2 status_3 type control_side
        winding_from winding_to winding_1 winding_2 winding_3 clock clock_12 clock_13
        tap_side tap_pos tap_min tap_max tap_nom
        measured_terminal_type angle_measurement_type fault_type fault_phase""".split(),
        UNSET_CODE,
    ),
}

# In a component whose name starts with "asym", these have a value for each phase.
_PER_PHASE = frozenset(
    """p_specified q_specified p_measured q_measured p_sigma q_sigma
    u_measured u_angle_measured i_measured i_angle_measured""".split()
)


def value_shape(component: str, attribute: str) -> tuple[int, ...]:
    """The shape of one element's value: (3,) if it has one for each phase, and else ()."""
    return (3,) if component.startswith("asym") and attribute in _PER_PHASE else ()
