"""The optimal power flow of a balanced network in bus admittances, solved by Ipopt.

It shares nothing with fastrlf's optimizer. Every generator must have its ranges.
"""

import casadi
import numpy as np

from tests.support import positions

_OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}


def _end_power(near, far, own, mutual):
    """P and Q into a branch at one end, whose current is own * near + mutual * far."""
    (vm, va), (far_vm, far_va) = near, far
    cos, sin = casadi.cos(va - far_va), casadi.sin(va - far_va)
    p = own.real * vm**2 + vm * far_vm * (mutual.real * cos + mutual.imag * sin)
    q = -own.imag * vm**2 + vm * far_vm * (mutual.real * sin - mutual.imag * cos)
    return p, q


def least_cost(net):
    """Ipopt's objective, or None if it finds the limits infeasible."""
    problem = casadi.Opti()
    vm, va = (problem.variable(len(net.bus_ids)) for _ in range(2))
    p_gen, q_gen = (problem.variable(len(net.gen_bus)) for _ in range(2))
    problem.set_initial(vm, 1)
    problem.subject_to(problem.bounded(net.vm_min_pu, vm, net.vm_max_pu))
    problem.subject_to(problem.bounded(net.gen_p_min_mw, p_gen, net.gen_p_max_mw))
    problem.subject_to(problem.bounded(net.gen_q_min_mvar, q_gen, net.gen_q_max_mvar))
    for source, bus in enumerate(positions(net, net.source_bus)):
        problem.subject_to(va[bus] == np.radians(net.source_va_degree[source]))
        if net.source_vm_fixed[source]:
            problem.subject_to(vm[bus] == net.source_vm_pu[source])

    p = net.p_load_mw * (1 + net.const_i_p * (vm - 1) + net.const_z_p * (vm**2 - 1))
    q = net.q_load_mvar * (1 + net.const_i_q * (vm - 1) + net.const_z_q * (vm**2 - 1))
    p += net.g_shunt_mw * vm**2
    q -= net.b_shunt_mvar * vm**2
    for unit, bus in enumerate(positions(net, net.gen_bus)):
        p[bus] -= p_gen[unit]
        q[bus] -= q_gen[unit]
        if net.gen_rating_mva[unit]:
            problem.subject_to(p_gen[unit] ** 2 + q_gen[unit] ** 2 <= net.gen_rating_mva[unit] ** 2)
    for branch in np.flatnonzero(net.in_service):
        _add_branch(problem, net, branch, (vm, va), (p, q))
    problem.subject_to(p == 0)
    problem.subject_to(q == 0)

    cost = casadi.dot(net.gen_cost_per_mw + net.gen_cost_per_mw2 * p_gen, p_gen)
    problem.minimize(cost)
    problem.solver("ipopt", _OPTIONS)
    try:
        return problem.solve().value(cost)
    except RuntimeError:
        assert problem.return_status() == "Infeasible_Problem_Detected"
        return None


def _add_branch(problem, net, branch, voltages, drawn):
    (vm, va), (p, q) = voltages, drawn
    start, end = positions(net, np.array([net.from_bus[branch], net.to_bus[branch]]))
    series = 1 / (net.r_pu + 1j * net.x_pu)[branch]
    tap = (net.tap * np.exp(1j * np.radians(net.shift_degree)))[branch]
    at_from = (net.g_from_pu + 1j * (net.b_pu / 2 + net.b_from_pu))[branch]
    at_to = (net.g_to_pu + 1j * (net.b_pu / 2 + net.b_to_pu))[branch]
    for near, far, own, mutual, rate_ka in (
        (start, end, (series + at_from) / abs(tap) ** 2, -series / tap.conj(), net.rate_from_ka),
        (end, start, series + at_to, -series / tap, net.rate_to_ka),
    ):
        per_unit = _end_power((vm[near], va[near]), (vm[far], va[far]), own, mutual)
        p_in, q_in = (net.base_mva * power for power in per_unit)
        p[near] += p_in
        q[near] += q_in
        share = net.max_loading_percent[branch] / 100
        current_mva = rate_ka[branch] * 3**0.5 * net.base_kv[near]
        for rating, scale in ((net.rate_mva[branch], 1), (current_mva, vm[near])):
            if rating:
                problem.subject_to(p_in**2 + q_in**2 <= (share * rating * scale) ** 2)
    low, high = np.radians([net.angle_min_degree[branch], net.angle_max_degree[branch]])
    if np.isfinite([low, high]).any():
        problem.subject_to(problem.bounded(low, va[start] - va[end], high))
