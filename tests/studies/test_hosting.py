"""Hosting capacities against a bisection over load flows, and against a closed form."""

import numpy as np
import pytest

import fastrlf
from fastrlf import FastrlfWarning, Network
from tests.studies.feeders import SITES, feeder, solve_with_injection

ROUNDING = 1e-12  # a limit that is exceeded by less is met
MOST_MW = 16.0  # above every capacity of these feeders
HALVINGS = 26


def first_broken_limit(result, before, options):
    """The name of a limit that the result breaks and the worst element there, or None.

    `before` is the solution with nothing added, and `options` are those of `hosting_capacity`.
    """
    if not result.converged:
        return "no solution", None
    net = result.network
    voltage_ids = net.bus_ids if isinstance(net, Network) else net.node_ids
    limits = {
        "overvoltage": (result.vm_pu - net.vm_max_pu, voltage_ids),
        "undervoltage": (net.vm_min_pu - result.vm_pu, voltage_ids),
    }
    if "max_change_pu" in options:
        change = np.abs(result.vm_pu - before.vm_pu)
        limits["voltage change"] = (change - options["max_change_pu"], voltage_ids)
    limits["overload"] = (result.loading_percent - 100, net.branch_ids)
    if not options.get("reverse_flow", True):
        limits["reverse flow"] = (-result.p_source_mw, net.source_bus)
    for name, (excess, ids) in limits.items():
        if (excess > ROUNDING).any():
            return name, ids[np.nanargmax(excess)]
    return None


def injection_per_mw(options):
    """The complex power that a megawatt of the new generator or load injects."""
    power_factor = options.get("power_factor", 1)
    mvar_per_mw = np.sign(power_factor) * np.tan(np.arccos(abs(power_factor)))
    direction = -1 if options.get("kind") == "load" else 1
    return direction * complex(1, mvar_per_mw)


def bisect(kind, site, options):
    """The most MW that break no limit, and the limit and the element that a little more breaks."""
    before = solve_with_injection(kind, SITES[kind][0], 0j)

    def broken_by(p_mw):
        result = solve_with_injection(kind, site, p_mw * injection_per_mw(options))
        return first_broken_limit(result, before, options)

    fits, too_much = 0.0, MOST_MW
    for _ in range(HALVINGS):
        middle = (fits + too_much) / 2
        if broken_by(middle):
            too_much = middle
        else:
            fits = middle
    limit, element = broken_by(too_much)
    return fits, limit, element


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kind": "load", "power_factor": 0.9},
        {"power_factor": -0.95, "max_change_pu": 0.02},
        {"reverse_flow": False},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", SITES)
def test_capacities_are_those_of_bisection(kind, options):
    capacity = fastrlf.hosting_capacity(feeder(kind), buses=SITES[kind], **options)
    for row, site in enumerate(SITES[kind]):
        p_mw, limit, element = bisect(kind, site, options)
        assert capacity.p_mw[row] == pytest.approx(p_mw, rel=1e-5)
        assert capacity.limit[row] == limit
        if limit != "voltage change":  # whole laterals share the largest change
            assert capacity.element[row] == element


def test_the_worst_scenario_counts():
    net = feeder("radial")
    loads = np.outer([1, 0.3, 0.6], net.p_load_mw)
    capacity = fastrlf.hosting_capacity(net, loads, buses=[18])
    at_light_load = fastrlf.hosting_capacity(net.replace(p_load_mw=loads[1])).table()
    assert capacity.scenario[0] == 1
    assert capacity.p_mw[0] == pytest.approx(at_light_load.p_mw[18], rel=1e-5)
    # Nothing limits the source's own bus.
    assert at_light_load.p_mw[1] == np.inf
    assert at_light_load.limit[1] == ""


def test_a_limit_that_is_already_broken_is_reported():
    with pytest.warns(FastrlfWarning, match="undervoltage at bus 18"):
        capacity = fastrlf.hosting_capacity(feeder("radial"), vm_min_pu=0.95)
    assert capacity.already_broken
    assert set(capacity.p_mw) == {0}
    assert set(capacity.limit) == {"undervoltage"}
    assert set(capacity.element) == {18}


def test_without_limits_the_capacity_is_the_closed_form():
    """A reactance x carries at most 1 / (2 x) at unity power factor."""
    net = Network(
        bus_ids=[1, 2], from_bus=[1], to_bus=[2], r_pu=0, x_pu=0.1, source_bus=[1], base_mva=1
    )
    with pytest.warns(FastrlfWarning, match="ignore overvoltage.*vm_max_pu"):
        capacity = fastrlf.hosting_capacity(net, buses=[2])
    assert capacity.unchecked_limits == ("undervoltage", "overvoltage", "overload")
    assert capacity.p_mw[0] == pytest.approx(5, rel=1e-4)
    assert capacity.limit[0] == "no solution"
