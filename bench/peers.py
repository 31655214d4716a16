"""Each solver behind one interface, set up as its own documentation advises.

All get the same network and loads, start from nothing that an earlier call found, and return
voltage magnitudes and angles. The peers' own tolerances start at TOL.
"""

import logging
import os
import warnings

import numpy as np

import fastrlf
from fastrlf.checks import Lookup
from fastrlf.io.matpower import to_ppc
from fastrlf.network import ppc as mp
from fastrlf.radial.tree import tree_of

TOL = 1e-6
MAX_ITER = 50
os.environ["TQDM_DISABLE"] = "1"  # tensorpowerflow would spend time on a progress bar


class NotSolvedError(Exception):
    """A peer did not converge or cannot take the network. Failures are never timed."""


def numbered_ppc(net):
    """The network as a MATPOWER case with its buses numbered from 1 in order.

    Its voltages are those at no load: from a flat start, taps and phase shifts make the
    Newton-Raphson peers diverge. With PV buses, flat magnitudes serve them better. Generators at
    PQ buses become negative loads, as lightsim2grid would let them hold their voltage.
    """
    ppc, tree = to_ppc(net), tree_of(net)
    bus, gen = ppc["bus"], ppc["gen"]
    bus[:, mp.VA] = np.append(tree.from_roots(tree.nodes["turn"]), 0)[tree.node_of]
    no_load = np.append(tree.no_load_vm(), 1)[tree.node_of]
    no_load = 1.0 if len(tree.borders.pv_nodes) else no_load
    bus[:, mp.VM] = np.where(bus[:, mp.BUS_TYPE] == mp.PQ, no_load, bus[:, mp.VM])
    at = Lookup(bus[:, mp.BUS_I]).find(gen[:, mp.GEN_BUS])
    fixed = bus[at, mp.BUS_TYPE] == mp.PQ
    running = fixed & (gen[:, mp.GEN_STATUS] > 0)
    np.subtract.at(bus[:, mp.PD : mp.QD + 1], at[running], gen[running, mp.PG : mp.QG + 1])
    ppc["gen"] = gen[~fixed]
    lookup = Lookup(bus[:, mp.BUS_I].copy())
    for matrix, column in (("bus", 0), ("gen", 0), ("branch", 0), ("branch", 1)):
        ppc[matrix][:, column] = lookup.find(ppc[matrix][:, column]) + 1
    ppc["gen"] = np.pad(np.clip(ppc["gen"], -1e6, 1e6), ((0, 0), (0, 11)))
    ppc["bus"][:, mp.VMAX] = 2
    return {"version": "2", **{key: ppc[key] for key in ("baseMVA", "bus", "gen", "branch")}}


class Fastrlf:
    name = "fastrlf"

    def __init__(self, ppc, linear_solver=None):
        self.net = net = fastrlf.Network.from_ppc(ppc)
        self.options = {"linear_solver": linear_solver} if linear_solver else {}
        self.name = f"fastrlf ({linear_solver})" if linear_solver else "fastrlf"
        keys = "bus_ids from_bus to_bus r_pu x_pu b_pu tap shift_degree in_service p_load_mw"
        keys += " q_load_mvar g_shunt_mw b_shunt_mvar source_bus source_vm_pu source_va_degree"
        keys += " gen_bus gen_p_mw gen_q_mvar gen_vm_pu gen_in_service"
        self.arrays = {key: np.array(getattr(net, key)) for key in keys.split()}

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

    @staticmethod
    def polar(answer):
        """What `single` or a batch returned, as per unit and degrees. This is not timed."""
        return answer


class PowerGridModel:
    """Branches are generic_branch elements at one rated voltage, fed by stiff sources."""

    volts = 1e4

    def __init__(self, ppc, method):
        import power_grid_model as pgm

        self.pgm, self.name = pgm, f"power-grid-model ({method})"
        bus, branch = ppc["bus"], ppc["branch"]
        if (bus[:, mp.BUS_TYPE] == mp.PV).any():
            raise NotSolvedError("PV buses are not mapped")
        ohms, self.next_id = self.volts**2 / (ppc["baseMVA"] * 1e6), 1
        sources = bus[bus[:, mp.BUS_TYPE] == mp.REF]
        shunts, status = bus[bus[:, [mp.GS, mp.BS]].any(axis=1)], branch[:, mp.BR_STATUS]
        # Only buses with a load get a load element, which spares this peer the empty ones.
        self.loaded = np.flatnonzero(bus[:, [mp.PD, mp.QD]].any(axis=1))
        loads, siemens, self.data = bus[self.loaded], 1e6 / self.volts**2, {}
        self.add("node", len(bus), u_rated=self.volts)
        self.add(
            "generic_branch",
            len(branch),
            from_node=branch[:, 0],
            to_node=branch[:, 1],
            from_status=status,
            to_status=status,
            r1=branch[:, mp.BR_R] * ohms,
            x1=branch[:, mp.BR_X] * ohms,
            g1=0,
            b1=branch[:, mp.BR_B] / ohms,
            k=np.where(branch[:, mp.TAP] == 0, 1, branch[:, mp.TAP]),
            theta=np.radians(branch[:, mp.SHIFT]),
            sn=1e6,
        )
        angles = np.radians(sources[:, mp.VA])
        self.attach("source", sources, u_ref=sources[:, mp.VM], u_ref_angle=angles, sk=1e20)
        p, q = loads[:, mp.PD] * 1e6, loads[:, mp.QD] * 1e6
        self.attach("sym_load", loads, type=0, p_specified=p, q_specified=q)
        g, b = shunts[:, mp.GS] * siemens, shunts[:, mp.BS] * siemens
        self.attach("shunt", shunts, g1=g, b1=b, g0=0, b0=0)
        self.model = pgm.PowerGridModel(self.data)
        self.options = {
            "error_tolerance": TOL,
            "max_iterations": MAX_ITER,
            "calculation_method": pgm.CalculationMethod[method],
            "output_component_types": {pgm.ComponentType.node: ["u_pu", "u_angle"]},
        }

    def add(self, kind, count, **columns):
        if count:
            kind = self.pgm.ComponentType[kind]
            self.data[kind] = array = self.pgm.initialize_array(
                self.pgm.DatasetType.input, kind, count
            )
            array["id"], self.next_id = self.next_id + np.arange(count), self.next_id + count
            for key, values in columns.items():
                array[key] = values

    def attach(self, kind, rows, **columns):
        self.add(kind, len(rows), node=rows[:, 0], status=1, **columns)

    def _run(self, model, **more):
        try:
            nodes = model.calculate_power_flow(**self.options, **more)[self.pgm.ComponentType.node]
        except self.pgm.errors.PowerGridError as error:
            raise NotSolvedError("did not converge") from error
        return nodes["u_pu"], nodes["u_angle"]

    def single(self):
        return self._run(self.model)

    def first_answer(self):
        return self._run(self.pgm.PowerGridModel(self.data))

    def batch(self, p, q):
        columns = {"p_specified": p[:, self.loaded] * 1e6, "q_specified": q[:, self.loaded] * 1e6}
        update = {self.pgm.ComponentType.sym_load: {k: v.copy() for k, v in columns.items()}}
        return lambda: self._run(self.model, update_data=update, threading=-1)

    @staticmethod
    def polar(answer):
        return answer[0], np.degrees(answer[1])


class LightSim2Grid:
    name = "lightsim2grid"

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
        self.start = bus[:, mp.VM] * np.exp(1j * np.radians(bus[:, mp.VA]))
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
        p, q = p[:, self.loaded].copy(), q[:, self.loaded].copy()

        def run():
            sweep.modify_load_p(p)
            sweep.modify_load_q(q)
            sweep.compute(self.start, MAX_ITER, self.tol)
            if sweep.nb_converged() < len(p):
                raise NotSolvedError("did not converge")
            voltages = sweep.get_voltages()
            return np.abs(voltages), np.arctan2(voltages.imag, voltages.real)

        return run

    polar = staticmethod(PowerGridModel.polar)


class Pypower:
    name = "PYPOWER"
    polar = staticmethod(Fastrlf.polar)

    def __init__(self, ppc):
        from pypower.api import ppoption, runpf

        self.ppc, self.runpf, self.tol = ppc, runpf, TOL
        self.options = ppoption(VERBOSE=0, OUT_ALL=0, PF_MAX_IT=MAX_ITER)

    def single(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results, success = self.runpf(self.ppc, self.options | {"PF_TOL": self.tol})
        if not success:
            raise NotSolvedError("did not converge")
        return results["bus"][:, mp.VM], results["bus"][:, mp.VA]


class Pandapower:
    name = "pandapower"
    polar = staticmethod(Fastrlf.polar)

    def __init__(self, ppc):
        import pandapower
        from pandapower.converter.pypower import from_ppc

        logging.getLogger("pandapower").setLevel(logging.ERROR)
        bus = ppc["bus"].copy()
        self.tol = TOL
        bus[:, mp.BASE_KV] = 10  # so that only branches with a tap become transformers
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.pandapower, self.net = pandapower, from_ppc(ppc | {"bus": bus})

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


class TensorPowerFlow:
    """Its dense method. It takes plain lines and one source at 1 p.u., so loads are rescaled."""

    name = "tensorpowerflow"

    def __init__(self, ppc):
        import pandas as pd
        from tensorpowerflow import GridTensor

        bus, branch = ppc["bus"], ppc["branch"][ppc["branch"][:, mp.BR_STATUS] > 0]
        has_taps = not np.isin(branch[:, mp.TAP], (0, 1)).all() or branch[:, mp.SHIFT].any()
        has_shunts = branch[:, mp.BR_B].any() or bus[:, [mp.GS, mp.BS]].any()
        if has_taps or has_shunts or (bus[1:, mp.BUS_TYPE] != mp.PQ).any():
            raise NotSolvedError("takes plain lines only")
        self.source = bus[0, mp.VM] * np.exp(1j * np.radians(bus[0, mp.VA]))
        self.to_kw, self.tol, ohms = 1e3 / bus[0, mp.VM] ** 2, TOL, 1 / ppc["baseMVA"]
        nodes = {"NODES": bus[:, 0].astype(int), "Tb": 1 * (bus[:, mp.BUS_TYPE] == mp.REF)}
        nodes |= {"PD": 0.0, "QD": 0.0, "Pct": 1, "Ict": 0, "Zct": 0}
        lines = {"FROM": branch[:, 0].astype(int), "TO": branch[:, 1].astype(int)}
        lines |= {"R": branch[:, mp.BR_R] * ohms, "X": branch[:, mp.BR_X] * ohms}
        frames = pd.DataFrame(nodes), pd.DataFrame(lines | {"B": 0, "STATUS": 1, "TAP": 1})
        self.grid = GridTensor(
            "", "", v_base=1, from_file=False, nodes_frame=frames[0], lines_frame=frames[1]
        )
        self._one = self.batch(bus[None, :, mp.PD], bus[None, :, mp.QD])

    def single(self):
        return self._one()

    def batch(self, p, q):
        p, q = p[:, 1:] * self.to_kw, q[:, 1:] * self.to_kw

        def run():
            found = self.grid.run_pf_tensor(p, q, tolerance=self.tol)
            if not found["convergence"]:
                raise NotSolvedError("did not converge")
            return np.abs(found["v"]), np.angle(found["v"])

        return run

    def polar(self, answer):
        v = self.source * np.insert(answer[0] * np.exp(1j * answer[1]), 0, 1, axis=1)
        return np.abs(v), np.angle(v, deg=True)


class OpenDSS:
    """One phase at 1 kV, with the phase shifts left out. It does less work than the others.

    It starts from its last solution, only scales all loads, and hands out no array.
    """

    name = "OpenDSS"

    def __init__(self, ppc):
        import opendssdirect

        self.bus = bus = ppc["bus"]
        if (bus[:, mp.BUS_TYPE] == mp.PV).any():
            raise NotSolvedError("PV buses are not mapped")
        self.engine, self.tol, self._set = opendssdirect.dss.NewContext(), TOL, None
        self.engine.Text.Commands("\n".join(self._script(bus, ppc["branch"], ppc["baseMVA"])))

    @staticmethod
    def _script(bus, branch, mva):
        for k, row in enumerate(bus[bus[:, mp.BUS_TYPE] == mp.REF]):
            kind, stiff = "vsource" if k else "circuit", "z1=[0,1e-12] z0=[0,1e-12]"
            yield f"new {kind}.s{k} phases=1 basekv=1 bus1={row[0]:.0f}.1 pu={row[mp.VM]} {stiff}"
        shunts = (bus[:, mp.GS] + 1j * bus[:, mp.BS]) / mva
        for k, row in enumerate(branch[branch[:, mp.BR_STATUS] > 0]):
            (start, end), tap = row[:2].astype(int), row[mp.TAP] or 1
            shunts[start - 1] += 0.5j * row[mp.BR_B] / tap**2
            shunts[end - 1] += 0.5j * row[mp.BR_B]
            r, x = row[mp.BR_R], row[mp.BR_X]
            if tap == 1:
                z = f"[{r / mva},{x / mva}]"
                yield f"new reactor.b{k} phases=1 bus1={start}.1 bus2={end}.1 z={z}"
            else:
                yield (
                    f"new transformer.b{k} phases=1 buses=[{start}.1,{end}.1] kvs=[{tap},1] ppm=0 "
                    f"kvas=[{mva * 1e3},{mva * 1e3}] %rs=[{50 * r},{50 * r}] xhl={100 * x or 1e-9}"
                )
        for k in np.flatnonzero(shunts):
            z = 1 / (shunts[k] * mva)
            yield f"new reactor.y{k} phases=1 bus1={k + 1}.1 z=[{z.real},{z.imag}]"
        for k in np.flatnonzero(bus[:, [mp.PD, mp.QD]].any(axis=1)):
            power = f"kw={bus[k, mp.PD] * 1e3} kvar={bus[k, mp.QD] * 1e3}"
            yield f"new load.l{k} phases=1 bus1={k + 1}.1 kv=1 {power} vminpu=0 vlowpu=0 vmaxpu=9"
        yield f"set voltagebases=[{3**0.5}]\ncalcv\nset maxiterations=200 controlmode=off"

    def _solves(self, count):
        """It ends at the full load."""
        solution = self.engine.Solution
        if self._set != self.tol:
            solution.Convergence(self.tol)
            self._set = self.tol
        for k in range(count):
            solution.LoadMult(1 if (count - k) % 2 else 0.75)
            solution.Solve()

    def single(self):
        """Two solves."""
        self._solves(2)

    def polar(self, _):
        if not self.engine.Solution.Converged():
            raise NotSolvedError("did not converge")
        v, circuit = np.zeros(len(self.bus), complex), self.engine.Circuit
        rows = np.array(circuit.AllBusNames(), int) - 1
        v[rows] = np.array(circuit.AllBusVolts()).view(complex) / 1e3
        return np.abs(v), np.angle(v, deg=True) + self.bus[:, mp.VA]


# The close rivals run next to fastrlf, so that they meet the machine in the same state.
SOLVERS = {
    "lightsim2grid": LightSim2Grid,
    "fastrlf": Fastrlf,
    "power-grid-model (iterative_current)": lambda ppc: PowerGridModel(ppc, "iterative_current"),
    "power-grid-model (newton_raphson)": lambda ppc: PowerGridModel(ppc, "newton_raphson"),
    "tensorpowerflow": TensorPowerFlow,
    "OpenDSS": OpenDSS,
    "pandapower": Pandapower,
    "PYPOWER": Pypower,
    "fastrlf (superlu)": lambda ppc: Fastrlf(ppc, "superlu"),
    "fastrlf (cholmod)": lambda ppc: Fastrlf(ppc, "cholmod"),
}


def scenarios(ppc, count, seed=0):
    """Each load scaled on its own, between 0.3 and 1.2."""
    scale = np.random.default_rng(seed).uniform(0.3, 1.2, (count, len(ppc["bus"])))
    return ppc["bus"][:, mp.PD] * scale, ppc["bus"][:, mp.QD] * scale


def distance(reference, answer):
    """The largest distance between two sets of voltage phasors, per unit."""
    first, second = (vm * np.exp(1j * np.radians(va)) for vm, va in (reference, answer))
    return float(np.abs(first - second.reshape(first.shape))[~np.isnan(first)].max())


def agreement(solver, call, reference):
    """The distance of an answer from the reference, at the loosest tolerance that brings it to TOL.

    A tolerance on the power mismatch can leave voltages further off than one on voltages.
    """
    while True:
        gap = distance(reference, solver.polar(call()))
        if gap < TOL or getattr(solver, "tol", 0) < 1e-10:
            return gap
        solver.tol /= 10
