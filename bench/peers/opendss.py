"""OpenDSS as a solver of MATPOWER cases. At 1 kV, a per-unit impedance is 1 / baseMVA ohms."""

import numpy as np

from bench.peers.cases import loaded_rows
from bench.peers.interface import TOL, NotSolvedError, Solver
from fastrlf.network import ppc as mp

STIFF_SOURCE = "z1=[0,1e-12] z0=[0,1e-12]"
CONSTANT_POWER = "vminpu=0 vlowpu=0 vmaxpu=9"  # at any voltage
LEAST_REACTANCE_PERCENT = 1e-9  # stands for none, in a transformer


class OpenDSS(Solver):
    """One phase at 1 kV, with the phase shifts left out. It does less work than the others.

    It starts from its last solution, only scales all loads, and hands out no array.
    """

    SOLVES_A_CALL = 2

    def __init__(self, ppc):
        import opendssdirect

        self.bus = ppc["bus"]
        if (self.bus[:, mp.BUS_TYPE] == mp.PV).any():
            raise NotSolvedError("PV buses are not mapped")
        self.tol = TOL
        self._engine_tol = None
        self.engine = opendssdirect.dss.NewContext()
        self.engine.Text.Commands(script_of(ppc))

    def single(self):
        """Two solves, so that neither starts from its own answer. It ends at the full load."""
        solution = self.engine.Solution
        if self._engine_tol != self.tol:
            solution.Convergence(self.tol)
            self._engine_tol = self.tol
        for factor in (0.75, 1):
            solution.LoadMult(factor)
            solution.Solve()

    def polar(self, answer):
        """The engine's last voltages, with the phase shifts put back."""
        if not self.engine.Solution.Converged():
            raise NotSolvedError("did not converge")
        circuit = self.engine.Circuit
        rows = np.array(circuit.AllBusNames(), int) - 1
        voltages = np.zeros(len(self.bus), complex)
        voltages[rows] = np.array(circuit.AllBusVolts()).view(complex) / 1e3
        return np.abs(voltages), np.angle(voltages, deg=True) + self.bus[:, mp.VA]


def script_of(ppc):
    """The case as a single-phase circuit."""
    bus = ppc["bus"]
    closed_branches = ppc["branch"][ppc["branch"][:, mp.BR_STATUS] > 0]
    commands = [
        *_sources(bus),
        *_branches(closed_branches, ppc["baseMVA"]),
        *_shunts(bus, closed_branches, ppc["baseMVA"]),
        *_loads(bus),
        f"set voltagebases=[{3**0.5}]",
        "calcv",
        "set maxiterations=200 controlmode=off",
    ]
    return "\n".join(commands)


def _ends_and_tap(branch_row):
    return int(branch_row[mp.F_BUS]), int(branch_row[mp.T_BUS]), branch_row[mp.TAP] or 1


def _sources(bus):
    for number, row in enumerate(bus[bus[:, mp.BUS_TYPE] == mp.REF]):
        kind = "circuit" if number == 0 else "vsource"
        yield (
            f"new {kind}.s{number} phases=1 basekv=1 bus1={row[mp.BUS_I]:.0f}.1 "
            f"pu={row[mp.VM]} {STIFF_SOURCE}"
        )


def _branches(branch, base_mva):
    """The series impedances: reactors, or transformers where there is a tap."""
    for number, row in enumerate(branch):
        start, end, tap = _ends_and_tap(row)
        r, x = row[mp.BR_R], row[mp.BR_X]
        if tap == 1:
            ohms = f"[{r / base_mva},{x / base_mva}]"
            yield f"new reactor.b{number} phases=1 bus1={start}.1 bus2={end}.1 z={ohms}"
        else:
            kva = base_mva * 1e3
            winding_r_percent = 50 * r
            x_percent = 100 * x or LEAST_REACTANCE_PERCENT
            yield (
                f"new transformer.b{number} phases=1 buses=[{start}.1,{end}.1] kvs=[{tap},1] ppm=0 "
                f"kvas=[{kva},{kva}] %rs=[{winding_r_percent},{winding_r_percent}] xhl={x_percent}"
            )


def _shunts(bus, branch, base_mva):
    """One reactor to earth for a bus's own shunt and the charging of its branches."""
    admittance_pu = (bus[:, mp.GS] + 1j * bus[:, mp.BS]) / base_mva
    for row in branch:
        start, end, tap = _ends_and_tap(row)
        admittance_pu[start - 1] += 0.5j * row[mp.BR_B] / tap**2
        admittance_pu[end - 1] += 0.5j * row[mp.BR_B]
    for row in np.flatnonzero(admittance_pu):
        ohms = 1 / (admittance_pu[row] * base_mva)
        yield f"new reactor.y{row} phases=1 bus1={row + 1}.1 z=[{ohms.real},{ohms.imag}]"


def _loads(bus):
    for row in loaded_rows(bus):
        power = f"kw={bus[row, mp.PD] * 1e3} kvar={bus[row, mp.QD] * 1e3}"
        yield f"new load.l{row} phases=1 bus1={row + 1}.1 kv=1 {power} {CONSTANT_POWER}"
