"""The optimal power flow in Ipopt, through CasADi, as the branch flow model.

All is per unit. The unknowns are each bus's squared voltage v, the power p + jq that enters each
branch's series impedance r + jx, the generators' powers, and, only if there are loops, the angles.
"""

from collections.abc import Callable

import casadi
import numpy as np

from fastrlf import Network
from fastrlf.network.internal import places

QUIET = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}


class BranchFlowModel:
    """The unknowns of a network's closed branches, and its equations as CasADi expressions."""

    def __init__(self, net: Network) -> None:
        self.net = net
        closed = net.in_service
        bus_count = len(net.bus_ids)
        branch_count = closed.sum()
        self.has_loops = branch_count >= bus_count

        self.v = casadi.SX.sym("v", bus_count)
        self.p = casadi.SX.sym("p", branch_count)
        self.q = casadi.SX.sym("q", branch_count)
        self.p_gen = casadi.SX.sym("p_gen", len(net.gen_bus))
        self.q_gen = casadi.SX.sym("q_gen", len(net.gen_bus))
        self.angle = casadi.SX.sym("angle", bus_count if self.has_loops else 0)
        self.unknowns = casadi.vertcat(self.v, self.p, self.q, self.p_gen, self.q_gen, self.angle)

        bus_rows = places(net)
        self.at_start = _incidence(bus_rows.start[closed], bus_count)
        self.at_end = _incidence(bus_rows.end[closed], bus_count)
        self.at_gen = _incidence(bus_rows.gen, bus_count)
        self.reference_bus = int(bus_rows.source[0])

        self.r = net.r_pu[closed]
        self.x = net.x_pu[closed]
        half_charging = net.b_pu[closed] / 2
        self.v_start = self.at_start.T @ self.v / net.tap[closed] ** 2  # behind the tap
        self.v_end = self.at_end.T @ self.v
        self.current_squared = (self.p * self.p + self.q * self.q) / self.v_start
        # What enters each branch at its two ends.
        self.p_from = self.p
        self.q_from = self.q - half_charging * self.v_start
        self.p_to = self.r * self.current_squared - self.p
        self.q_to = self.x * self.current_squared - self.q - half_charging * self.v_end

    def equations(self) -> casadi.SX:
        """What must be zero: the voltage drops, the balances of P and Q, and the angles."""
        net = self.net
        p, q, r, x = self.p, self.q, self.r, self.x
        drawn_mw = net.p_load_mw + net.g_shunt_mw * self.v
        drawn_mvar = net.q_load_mvar - net.b_shunt_mvar * self.v
        equations = [
            self.v_end
            - self.v_start
            + 2 * (r * p + x * q)
            - (r * r + x * x) * self.current_squared,
            self._balance(self.p_from, self.p_to, drawn_mw / net.base_mva, self.p_gen),
            self._balance(self.q_from, self.q_to, drawn_mvar / net.base_mva, self.q_gen),
        ]
        if self.has_loops:
            shift = np.radians(net.shift_degree[net.in_service])
            rise = casadi.atan2(r * q - x * p, self.v_start - r * p - x * q) - shift
            equations.append(self.at_end.T @ self.angle - self.at_start.T @ self.angle - rise)
            equations.append(self.angle[self.reference_bus])
        return casadi.vertcat(*equations)

    def _balance(self, flow_from, flow_to, drawn, generated) -> casadi.SX:
        return self.at_start @ flow_from + self.at_end @ flow_to + drawn - self.at_gen @ generated

    def overloads(self) -> casadi.SX:
        """What must not be positive: the squared loading less 1, at both ends of rated branches."""
        ratings = self.net.rate_mva[self.net.in_service] / self.net.base_mva
        rated = np.flatnonzero(ratings).tolist()
        if not rated:
            return casadi.vertcat()
        ends = (self.p_from, self.q_from), (self.p_to, self.q_to)
        return casadi.vertcat(*((p * p + q * q)[rated] / ratings[rated] ** 2 - 1 for p, q in ends))

    def cost(self) -> casadi.SX:
        net = self.net
        base = net.base_mva
        price = net.gen_cost_per_mw + net.gen_cost_per_mw2 * base * self.p_gen
        return casadi.sum1(net.gen_cost_fixed + price * base * self.p_gen)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each of the `unknowns`."""
        net = self.net
        any_flow = np.full(2 * self.p.shape[0], np.inf)
        any_angle = np.full(self.angle.shape[0], np.inf)
        least_power = np.r_[net.gen_p_min_mw, net.gen_q_min_mvar] / net.base_mva
        most_power = np.r_[net.gen_p_max_mw, net.gen_q_max_mvar] / net.base_mva
        lowest = np.r_[net.vm_min_pu**2, -any_flow, least_power, -any_angle]
        highest = np.r_[net.vm_max_pu**2, any_flow, most_power, any_angle]
        return lowest, highest


def _incidence(bus_rows: np.ndarray, bus_count: int) -> casadi.DM:
    """A sparse matrix of buses by elements, with a 1 at the bus of each element."""
    elements = list(range(len(bus_rows)))
    pattern = casadi.Sparsity.triplet(bus_count, len(elements), bus_rows.tolist(), elements)
    return casadi.DM(pattern, 1)


def prepare(net: Network) -> Callable[[], float]:
    """Build the problem, and return a call that solves it from a flat start for its least cost."""
    model = BranchFlowModel(net)
    equations = model.equations()
    overloads = model.overloads()
    problem = {"x": model.unknowns, "f": model.cost(), "g": casadi.vertcat(equations, overloads)}
    solver = casadi.nlpsol("opf", "ipopt", problem, QUIET)
    lowest, highest = model.bounds()
    flat_start = np.zeros(len(lowest))
    flat_start[: len(net.bus_ids)] = 1
    constraint_floors = np.r_[np.zeros(equations.shape[0]), np.full(overloads.shape[0], -np.inf)]

    def solve() -> float:
        optimum = solver(x0=flat_start, lbx=lowest, ubx=highest, lbg=constraint_floors, ubg=0)
        return float(optimum["f"])

    return solve
