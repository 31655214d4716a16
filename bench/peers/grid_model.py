"""power-grid-model as a solver of MATPOWER cases."""

import numpy as np

from bench.peers.cases import loaded_rows
from bench.peers.interface import MAX_ITER, TOL, NotSolvedError, Solver
from fastrlf.network import ppc as mp

RATED_VOLTS = 1e4
STIFF_SOURCE_VA = 1e20


class PowerGridModel(Solver):
    """Branches are generic_branch elements at one rated voltage, fed by stiff sources."""

    def __init__(self, ppc, method):
        import power_grid_model as pgm

        bus = ppc["bus"]
        if (bus[:, mp.BUS_TYPE] == mp.PV).any():
            raise NotSolvedError("PV buses are not mapped")
        self.pgm = pgm
        self.data = {}
        self.next_id = 1  # so that the nodes, which come first, have the numbers of their buses
        # Only buses with a load get a load element, which spares this peer the empty ones.
        self.loaded = loaded_rows(bus)
        self._add("node", len(bus), u_rated=RATED_VOLTS)
        self._add_branches(ppc["branch"], ppc["baseMVA"])
        self._add_sources(bus[bus[:, mp.BUS_TYPE] == mp.REF])
        self._add_loads(bus[self.loaded])
        self._add_shunts(bus[bus[:, [mp.GS, mp.BS]].any(axis=1)])
        self.model = pgm.PowerGridModel(self.data)
        self.options = {
            "error_tolerance": TOL,
            "max_iterations": MAX_ITER,
            "calculation_method": pgm.CalculationMethod[method],
            "output_component_types": {pgm.ComponentType.node: ["u_pu", "u_angle"]},
        }

    def _add(self, kind, count, **columns):
        """Add `count` components with the next ids."""
        if not count:
            return
        component = self.pgm.ComponentType[kind]
        array = self.pgm.initialize_array(self.pgm.DatasetType.input, component, count)
        array["id"] = self.next_id + np.arange(count)
        for key, values in columns.items():
            array[key] = values
        self.data[component] = array
        self.next_id += count

    def _add_at_buses(self, kind, buses, **columns):
        self._add(kind, len(buses), node=buses[:, mp.BUS_I], status=1, **columns)

    def _add_branches(self, branch, base_mva):
        base_ohm = RATED_VOLTS**2 / (base_mva * 1e6)
        self._add(
            "generic_branch",
            len(branch),
            from_node=branch[:, mp.F_BUS],
            to_node=branch[:, mp.T_BUS],
            from_status=branch[:, mp.BR_STATUS],
            to_status=branch[:, mp.BR_STATUS],
            r1=branch[:, mp.BR_R] * base_ohm,
            x1=branch[:, mp.BR_X] * base_ohm,
            g1=0,
            b1=branch[:, mp.BR_B] / base_ohm,
            k=np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP]),
            theta=np.radians(branch[:, mp.SHIFT]),
            sn=1e6,
        )

    def _add_sources(self, buses):
        angles = np.radians(buses[:, mp.VA])
        self._add_at_buses(
            "source", buses, u_ref=buses[:, mp.VM], u_ref_angle=angles, sk=STIFF_SOURCE_VA
        )

    def _add_loads(self, buses):
        watts = buses[:, mp.PD] * 1e6
        var = buses[:, mp.QD] * 1e6
        self._add_at_buses("sym_load", buses, type=0, p_specified=watts, q_specified=var)

    def _add_shunts(self, buses):
        siemens_per_mw = 1e6 / RATED_VOLTS**2
        conductance = buses[:, mp.GS] * siemens_per_mw
        susceptance = buses[:, mp.BS] * siemens_per_mw
        self._add_at_buses("shunt", buses, g1=conductance, b1=susceptance, g0=0, b0=0)

    def _solve(self, model, **batch_options):
        try:
            output = model.calculate_power_flow(**self.options, **batch_options)
        except self.pgm.errors.PowerGridError as error:
            raise NotSolvedError("did not converge") from error
        nodes = output[self.pgm.ComponentType.node]
        return nodes["u_pu"], nodes["u_angle"]

    def single(self):
        return self._solve(self.model)

    def first_answer(self):
        return self._solve(self.pgm.PowerGridModel(self.data))

    def batch(self, p, q):
        loads = {
            "p_specified": np.ascontiguousarray(p[:, self.loaded] * 1e6),
            "q_specified": np.ascontiguousarray(q[:, self.loaded] * 1e6),
        }
        update = {self.pgm.ComponentType.sym_load: loads}
        return lambda: self._solve(self.model, update_data=update, threading=-1)  # one thread

    def polar(self, answer):
        vm_pu, radians = answer
        return vm_pu, np.degrees(radians)
