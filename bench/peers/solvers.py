"""fastrlf, and the peers that take a MATPOWER case nearly as it is."""

import logging
import os
import warnings

import numpy as np

import fastrlf
from bench.peers.interface import MAX_ITER, TOL, NotSolvedError, Solver, phasors
from fastrlf.network import ppc as mp

os.environ["TQDM_DISABLE"] = "1"  # tensorpowerflow would spend time on a progress bar

# The arrays from which `first_answer` builds a network.
LOAD_FLOW_FIELDS = """
    bus_ids from_bus to_bus r_pu x_pu b_pu tap shift_degree in_service
    p_load_mw q_load_mvar g_shunt_mw b_shunt_mvar
    source_bus source_vm_pu source_va_degree
    gen_bus gen_p_mw gen_q_mvar gen_vm_pu gen_in_service
""".split()


class Fastrlf(Solver):
    def __init__(self, ppc, linear_solver=None):
        self.net = fastrlf.Network.from_ppc(ppc)
        self.options = {"linear_solver": linear_solver} if linear_solver else {}
        self.arrays = {field: np.array(getattr(self.net, field)) for field in LOAD_FLOW_FIELDS}

    def single(self):
        try:
            result = fastrlf.solve(self.net, **self.options)
        except fastrlf.ConvergenceError as error:
            raise NotSolvedError("did not converge") from error
        return result.vm_pu, result.va_degree

    def first_answer(self):
        result = fastrlf.solve(fastrlf.Network(base_mva=self.net.base_mva, **self.arrays))
        return result.vm_pu, result.va_degree

    def batch(self, p, q, threads=1):
        def run():
            result = fastrlf.solve_batch(self.net, p, q, threads=threads)
            return result.vm_pu, result.va_degree

        return run


class LightSim2Grid(Solver):
    """Its Newton-Raphson method with a single slack, on KLU."""

    def __init__(self, ppc):
        from lightsim2grid.algorithm import AlgorithmType
        from lightsim2grid.network import init_from_matpower

        bus = ppc["bus"].copy()
        bus[bus[:, mp.BASE_KV] == 0, mp.BASE_KV] = 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.grid = init_from_matpower(ppc | {"bus": bus})
        self.algorithm = AlgorithmType.NRSing_KLU
        self.grid.change_algorithm(self.algorithm)
        self.grid.deactivate_result_computation()  # only voltages are asked of anyone
        self.loaded = np.array([load.bus_id for load in self.grid.get_loads()], int)
        self.start = phasors(bus[:, mp.VM], bus[:, mp.VA])
        self.tol = TOL * ppc["baseMVA"]  # it takes MVA

    def single(self):
        voltages = self.grid.ac_pf(self.start, MAX_ITER, self.tol)
        if not len(voltages):
            raise NotSolvedError("did not converge")
        return np.abs(voltages), np.arctan2(voltages.imag, voltages.real)

    def batch(self, p, q):
        from lightsim2grid.lightsim2grid_cpp import InjectionSweepCPP

        sweep = InjectionSweepCPP(self.grid)
        sweep.change_algorithm(self.algorithm)
        load_p = p[:, self.loaded].copy()
        load_q = q[:, self.loaded].copy()

        def run():
            sweep.modify_load_p(load_p)
            sweep.modify_load_q(load_q)
            sweep.compute(self.start, MAX_ITER, self.tol)
            if sweep.nb_converged() < len(load_p):
                raise NotSolvedError("did not converge")
            voltages = sweep.get_voltages()
            return np.abs(voltages), np.arctan2(voltages.imag, voltages.real)

        return run

    def polar(self, answer):
        vm_pu, radians = answer
        return vm_pu, np.degrees(radians)


class Pypower(Solver):
    def __init__(self, ppc):
        from pypower.api import ppoption, runpf

        self.ppc = ppc
        self.runpf = runpf
        self.tol = TOL
        self.options = ppoption(VERBOSE=0, OUT_ALL=0, PF_MAX_IT=MAX_ITER)

    def single(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results, success = self.runpf(self.ppc, self.options | {"PF_TOL": self.tol})
        if not success:
            raise NotSolvedError("did not converge")
        return results["bus"][:, mp.VM], results["bus"][:, mp.VA]


class Pandapower(Solver):
    """Its own Newton-Raphson method, without lightsim2grid."""

    def __init__(self, ppc):
        import pandapower
        from pandapower.converter.pypower import from_ppc

        logging.getLogger("pandapower").setLevel(logging.ERROR)
        self.pandapower = pandapower
        self.tol = TOL
        bus = ppc["bus"].copy()
        bus[:, mp.BASE_KV] = 10  # so that only branches with a tap become transformers
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.net = from_ppc(ppc | {"bus": bus})

    def single(self):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.pandapower.runpp(
                    self.net, tolerance_mva=self.tol, trafo_model="pi", lightsim2grid=False
                )
        except (self.pandapower.LoadflowNotConverged, FloatingPointError) as error:
            raise NotSolvedError("did not converge") from error
        return self.net.res_bus.vm_pu.to_numpy(), self.net.res_bus.va_degree.to_numpy()


class TensorPowerFlow(Solver):
    """Its dense method. It takes plain lines and one source at 1 p.u., so loads are rescaled."""

    def __init__(self, ppc):
        from tensorpowerflow import GridTensor

        bus = ppc["bus"]
        branch = ppc["branch"][ppc["branch"][:, mp.BR_STATUS] > 0]
        has_taps = not np.isin(branch[:, mp.TAP], (0, 1)).all() or branch[:, mp.SHIFT].any()
        has_shunts = branch[:, mp.BR_B].any() or bus[:, [mp.GS, mp.BS]].any()
        holds_other_voltages = (bus[1:, mp.BUS_TYPE] != mp.PQ).any()
        if has_taps or has_shunts or holds_other_voltages:
            raise NotSolvedError("takes plain lines only")
        self.tol = TOL
        self.source = phasors(bus[0, mp.VM], bus[0, mp.VA])
        # Dividing all voltages by the source's divides all powers by its square.
        self.kw_per_mw = 1e3 / bus[0, mp.VM] ** 2
        nodes, lines = self._frames(bus, branch, base_ohm=1 / ppc["baseMVA"])
        self.grid = GridTensor(
            "", "", v_base=1, from_file=False, nodes_frame=nodes, lines_frame=lines
        )
        self._batch_of_one = self.batch(bus[None, :, mp.PD], bus[None, :, mp.QD])

    @staticmethod
    def _frames(bus, branch, base_ohm):
        """Its tables of nodes, whose loads are of constant power, and of lines."""
        import pandas as pd

        nodes = {
            "NODES": bus[:, mp.BUS_I].astype(int),
            "Tb": (bus[:, mp.BUS_TYPE] == mp.REF).astype(int),
            "PD": 0.0,
            "QD": 0.0,
            "Pct": 1,
            "Ict": 0,
            "Zct": 0,
        }
        lines = {
            "FROM": branch[:, mp.F_BUS].astype(int),
            "TO": branch[:, mp.T_BUS].astype(int),
            "R": branch[:, mp.BR_R] * base_ohm,
            "X": branch[:, mp.BR_X] * base_ohm,
            "B": 0,
            "STATUS": 1,
            "TAP": 1,
        }
        return pd.DataFrame(nodes), pd.DataFrame(lines)

    def single(self):
        return self._batch_of_one()

    def batch(self, p, q):
        kw = p[:, 1:] * self.kw_per_mw
        kvar = q[:, 1:] * self.kw_per_mw

        def run():
            solution = self.grid.run_pf_tensor(kw, kvar, tolerance=self.tol)
            if not solution["convergence"]:
                raise NotSolvedError("did not converge")
            return np.abs(solution["v"]), np.angle(solution["v"])

        return run

    def polar(self, answer):
        """Its answer leaves out the source's bus, and is relative to the source's voltage."""
        magnitudes, radians = answer
        relative = np.insert(magnitudes * np.exp(1j * radians), 0, 1, axis=1)
        voltages = self.source * relative
        return np.abs(voltages), np.angle(voltages, deg=True)
