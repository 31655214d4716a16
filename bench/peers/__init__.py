"""Each solver behind one interface, set up as its own documentation advises.

All get the same network and loads, start from nothing that an earlier call found, and return
voltage magnitudes and angles. The peers' own tolerances start at TOL.
"""

from functools import partial

from bench.peers.cases import numbered_ppc, scenarios
from bench.peers.grid_model import PowerGridModel
from bench.peers.interface import TOL, NotSolvedError, Solver, agreement
from bench.peers.opendss import OpenDSS
from bench.peers.solvers import Fastrlf, LightSim2Grid, Pandapower, Pypower, TensorPowerFlow

__all__ = [
    "SOLVERS",
    "TOL",
    "Fastrlf",
    "NotSolvedError",
    "OpenDSS",
    "Solver",
    "agreement",
    "numbered_ppc",
    "scenarios",
]

# The close rivals run next to fastrlf, so that they meet the machine in the same state.
SOLVERS = {
    "lightsim2grid": LightSim2Grid,
    "fastrlf": Fastrlf,
    "power-grid-model (iterative_current)": partial(PowerGridModel, method="iterative_current"),
    "power-grid-model (newton_raphson)": partial(PowerGridModel, method="newton_raphson"),
    "tensorpowerflow": TensorPowerFlow,
    "OpenDSS": OpenDSS,
    "pandapower": Pandapower,
    "PYPOWER": Pypower,
    "fastrlf (superlu)": partial(Fastrlf, linear_solver="superlu"),
    "fastrlf (cholmod)": partial(Fastrlf, linear_solver="cholmod"),
}
