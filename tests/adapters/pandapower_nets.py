"""Nets for the tests of the pandapower drop-ins, and pandapower's own results for them."""

import copy
from functools import cache, partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

NETS = {
    "case33bw": pn.case33bw,
    "cigre_mv": partial(pn.create_cigre_network_mv, with_der="all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "mv_oberrhein": pn.mv_oberrhein,
    "lv_schutterwald": pn.lv_schutterwald,
    "simple": pn.example_simple,
    "multivoltage": pn.example_multivoltage,
    "european_lv": pn.ieee_european_lv_asymmetric,
    "kerber": pn.create_kerber_dorfnetz,
    "kerber_extreme": pn.kb_extrem_landnetz_freileitung,
    "dickert": partial(pn.create_dickert_lv_network, "middle", "cable", "multiple", "average"),
}
_REFERENCE_OPTIONS = {
    "lightsim2grid": False,
    "numba": False,
    "max_iteration": 30,
    "tolerance_mva": 1e-10,
}


@cache
def _template(name):
    return NETS[name]() if name else pp.create_empty_network()


def make(name=""):
    """One of the `NETS`, or an empty net. A copy is much quicker than making it anew."""
    return copy.deepcopy(_template(name))


def reference(net, **options):
    """Solve a net with pandapower's own Newton method, to a fine tolerance."""
    pp.runpp(net, **_REFERENCE_OPTIONS | options)


def assert_same_tables(net, expected):
    assert net.converged
    for key in expected:
        if key.startswith("res_"):
            pd.testing.assert_frame_equal(net[key], expected[key], rtol=1e-6, atol=1e-5, obj=key)
    np.testing.assert_allclose(net.res_bus.vm_pu, expected.res_bus.vm_pu, rtol=0, atol=1e-7)


def zip_loads(net):
    """Give each load other shares of constant impedance and constant current."""
    for column, most_percent in (("z_p", 30), ("i_p", 40), ("z_q", 60), ("i_q", 10)):
        net.load[f"const_{column}_percent"] = np.linspace(0, most_percent, len(net.load))


def random_net(seed):
    """A small meshed net with elements of every kind and shuffled indices, and options for it.

    Every third has ZIP loads, and about every fifth a distributed slack.
    """
    rng = np.random.default_rng(seed)
    net = make()
    net.sn_mva = rng.choice([1, 100])
    indices = rng.permutation(60)
    hv_bus = pp.create_bus(net, 110, index=indices[0])
    lv_bus = pp.create_bus(net, 10, index=indices[1])
    mv_buses = list(pp.create_buses(net, 9, 20, index=indices[2:11]))
    pp.create_ext_grid(net, hv_bus, 1.02, rng.uniform(-9, 9), slack_weight=rng.uniform(0.5, 2))
    _add_two_winding_transformer(net, rng, hv_bus, mv_buses[0])
    _add_three_winding_transformer(net, rng, hv_bus, mv_buses[1], lv_bus)

    loop_ends = rng.integers(2, 9, 2)
    for position in [*range(2, 9), *loop_ends]:
        earlier_bus = mv_buses[rng.integers(position)]
        _add_branch(net, rng, earlier_bus, mv_buses[position], may_be_switch=position > 3)
    pp.create_switch(net, mv_buses[0], 0, "t", closed=rng.random() < 0.9)
    pp.create_switch(net, lv_bus, 0, "t3", closed=rng.random() < 0.8)
    _add_bus_elements(net, rng, mv_buses, lv_bus, has_zip_loads=seed % 3 == 0)
    for name in ("bus", "load", "gen", "sgen", "xward"):
        stays_on = rng.random(len(net[name])) < 0.93
        net[name]["in_service"] &= stays_on | (net[name].index == hv_bus)

    options = _random_options(rng)
    if seed % 5 == 1 and not options.get("enforce_q_lims"):
        options["distributed_slack"] = True
    return net, options


def _random_tap(rng, sides):
    changer_type = rng.choice(["Ratio", "Symmetrical", "Ideal"])
    is_ideal = changer_type == "Ideal"
    step_degree = rng.choice([0.0, 1.0 if is_ideal else 40.0])
    return {
        "tap_changer_type": changer_type,
        "tap_step_degree": step_degree,
        "tap_step_percent": 0 if is_ideal and step_degree else 1.5,
        "tap_side": rng.choice(sides),
        "tap_pos": rng.integers(-2, 3),
        "tap_neutral": 0,
    }


def _add_two_winding_transformer(net, rng, hv_bus, lv_bus):
    pp.create_transformer_from_parameters(
        net, hv_bus, lv_bus, sn_mva=25, vn_hv_kv=110, vn_lv_kv=21,
        vkr_percent=0.4, vk_percent=12, pfe_kw=20, i0_percent=0.2, shift_degree=150,
        parallel=rng.integers(1, 3), df=0.9, leakage_reactance_ratio_hv=rng.uniform(0.2, 0.8),
        **_random_tap(rng, ["hv", "lv"]),
    )  # fmt: skip


def _add_three_winding_transformer(net, rng, hv_bus, mv_bus, lv_bus):
    tap = _random_tap(rng, ["hv", "mv", "lv"])
    is_at_star = tap["tap_changer_type"] != "Ideal" and rng.random() < 0.5
    pp.create_transformer3w_from_parameters(
        net, hv_bus, mv_bus, lv_bus,
        vn_hv_kv=112, vn_mv_kv=20, vn_lv_kv=10.5,
        sn_hv_mva=40, sn_mv_mva=25, sn_lv_mva=15,
        vk_hv_percent=10, vk_mv_percent=11, vk_lv_percent=12,
        vkr_hv_percent=0.3, vkr_mv_percent=0.31, vkr_lv_percent=0.32,
        pfe_kw=30, i0_percent=0.3, shift_mv_degree=150, shift_lv_degree=30,
        tap_at_star_point=is_at_star, **tap,
    )  # fmt: skip


def _add_branch(net, rng, from_bus, to_bus, may_be_switch):
    """Mostly a line with a switch at one end, and otherwise a bus switch or an impedance."""
    draw = rng.random()
    if draw < 0.2 and may_be_switch:
        is_closed = rng.random() < 0.9
        z_ohm = rng.choice([0, 0.3])
        pp.create_switch(net, from_bus, to_bus, "b", is_closed, z_ohm=z_ohm, in_ka=0.2)
    elif draw < 0.3:
        rft, xft, rtf, xtf = np.array([0.004, 0.009, 0.004, 0.009]) * rng.choice([1, 1.2], 4)
        pp.create_impedance(
            net, from_bus, to_bus, rft, xft, sn_mva=2, rtf_pu=rtf, xtf_pu=xtf,
            gf_pu=0.001, bf_pu=0, gt_pu=0, bt_pu=0.002,
        )  # fmt: skip
    else:
        line = pp.create_line_from_parameters(
            net, from_bus, to_bus, length_km=rng.uniform(1, 4),
            r_ohm_per_km=0.2, x_ohm_per_km=0.3, c_nf_per_km=200, g_us_per_km=2, max_i_ka=0.3,
            parallel=rng.integers(1, 3), temperature_degree_celsius=70, alpha=0.004,
            in_service=rng.random() < 0.95,
        )  # fmt: skip
        end = rng.choice([from_bus, to_bus])
        pp.create_switch(net, end, line, "l", closed=rng.random() < 0.85, in_ka=0.3)


def _add_bus_elements(net, rng, buses, dc_line_end, has_zip_loads):
    """Add nine elements of random kinds at random buses."""
    columns = [f"const_{share}_percent" for share in ("z_p", "i_p", "z_q", "i_q")]
    percents = rng.uniform(0, 50, 4)
    shares = dict(zip(columns, percents, strict=True)) if has_zip_loads else {}

    def add_generator(bus):
        limits = {"min_q_mvar": -rng.random(), "max_q_mvar": 2, "max_p_mw": 0.5}
        pp.create_gen(net, bus, 0.6, vm_pu=1.02, slack_weight=0.4, **limits)

    adders = [
        lambda bus: pp.create_load(net, bus, 0.9, 0.3, scaling=0.8),
        lambda bus: pp.create_load(net, bus, 0.5, 0.2, **shares),
        lambda bus: pp.create_sgen(net, bus, 0.7, 0.4, max_q_mvar=0.1, max_p_mw=0.5),
        lambda bus: pp.create_storage(net, bus, -0.3, max_e_mwh=1, q_mvar=0.1),
        lambda bus: pp.create_motor(net, bus, 0.2, cos_phi=0.85, efficiency_percent=90),
        lambda bus: pp.create_shunt(net, bus, -0.3, 0.01, vn_kv=21, step=2, max_step=2),
        lambda bus: pp.create_ward(net, bus, 0.1, 0.1, 0.2, -0.1),
        lambda bus: pp.create_xward(net, bus, 0.1, 0.1, 0.2, -0.1, r_ohm=5, x_ohm=20, vm_pu=1.01),
        lambda bus: pp.create_asymmetric_load(net, bus, 0.1, 0.2, 0, q_a_mvar=0.1),
        lambda bus: pp.create_asymmetric_sgen(net, bus, 0.1, 0, 0.1),
        add_generator,
        lambda bus: pp.create_dcline(net, bus, dc_line_end, 0.3, 2, 0.01, 1.02, 1.02),
    ]
    for add in rng.choice(adders, 9):
        add(rng.choice(buses))


def _random_options(rng):
    flags = (
        "enforce_p_lims",
        "enforce_q_lims",
        "consider_line_temperature",
        "neglect_open_switch_branches",
    )
    return {
        **{flag: True for flag in flags if rng.random() < 0.3},
        "trafo_model": str(rng.choice(["t", "pi"])),
        "trafo_loading": str(rng.choice(["current", "power"])),
        "trafo3w_losses": str(rng.choice(["hv", "mv", "star"])),
        "switch_rx_ratio": 1.5,
    }
