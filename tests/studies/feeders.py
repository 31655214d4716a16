"""The feeders on which sensitivities and hosting capacities are checked by repeated load flows."""

import numpy as np

import fastrlf
from fastrlf import UnbalancedNetwork
from fastrlf.network import Generator, Inverter, Line, Load, Source, Transformer, Winding
from tests.nodal.test_circuits import FOUR_WIRE

# Where the tests inject power, by the kind of feeder.
SITES = {
    "radial": [18, 22, 2],
    "meshed": [18, 22, 7],
    "held": [18, 24, 2],
    "phases": ["2", "4", "5", "4.3"],
}


def feeder(kind):
    """case33bw with limits: "radial", "meshed", or with a voltage "held"; or one by "phases"."""
    if kind == "phases":
        return _unbalanced_feeder()
    net = fastrlf.case("case33bw").replace(
        rate_mva=6.0, rate_to_ka={20: 0.05}, vm_max_pu=1.03, vm_min_pu=0.85
    )
    if kind == "meshed":
        return net.replace(in_service=True, tap={34: 1.01}, b_pu=1e-3)
    if kind == "held":
        return net.replace(
            gen_bus=[25],
            gen_vm_pu=0.98,
            gen_p_mw=0.2,
            gen_q_mvar=0,
            gen_q_min_mvar=-9,
            gen_q_max_mvar=9,
            gen_in_service=True,
            const_z_p=0.3,
            const_i_q=0.5,
        )
    return net


def _unbalanced_feeder(*extra_elements):
    """With a delta-wye transformer, a single-phase spur to bus 5, and an inverter on a curve."""
    windings = [Winding("2", 12.47, "delta"), Winding("3", 4.16)]
    elements = [
        Source("grid", "1", 12.47, z1_ohm=0.2 + 1j),
        Line("a", "1", "2", z_ohm=FOUR_WIRE, rate_a=400),
        Transformer("t", windings, kva=6000, r_percent=1, x_percent=6),
        Line("b", "3", "4", z_ohm=FOUR_WIRE, length=0.5),
        Line("c", "4.2", "5.2", z1_ohm=0.5 + 0.3j),
        Load("x", "4.1.2", kw=700, kvar=200, connection="delta", model=5),
        Load("y", "5.2", kw=200, vmin_pu=0.99, vlow_pu=0.5),
        Generator("sun", "4", kw=300),
        *extra_elements,
    ]
    inverter = Inverter("i", "sun", 0.5, volt_var=[(0.9, 1), (1.1, -1)])
    net = UnbalancedNetwork(elements, controls=[inverter])
    return net.replace(vm_max_pu=1.04, vm_min_pu=0.88)


def solve_with_injection(kind, site, s_mva):
    """The feeder's solution with one more generator, of this complex power. It may have failed."""
    if kind == "phases":
        terminal = "5.2" if site == "5" else site  # that bus has no other phase
        probe = Generator("probe", terminal, kw=1e3 * s_mva.real, kvar=1e3 * s_mva.imag)
        net = _unbalanced_feeder(probe)
    else:
        net = _with_generator(feeder(kind), site, s_mva)
    return fastrlf.solve(net, tol=1e-11, check=False)


def _with_generator(net, bus, s_mva):
    return net.replace(
        gen_bus=[*net.gen_bus, bus],
        gen_p_mw=[*net.gen_p_mw, s_mva.real],
        gen_q_mvar=[*net.gen_q_mvar, s_mva.imag],
        gen_vm_pu=[*net.gen_vm_pu, np.nan],
        gen_q_min_mvar=[*net.gen_q_min_mvar, 0],
        gen_q_max_mvar=[*net.gen_q_max_mvar, 0],
        gen_in_service=[*net.gen_in_service, True],
    )
