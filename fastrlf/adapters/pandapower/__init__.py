"""Drop-ins for pandapower's load flows, and batches of its nets. See docs/pandapower.md."""

from fastrlf.adapters.pandapower.profiles import solve_profiles
from fastrlf.adapters.pandapower.series import run_timeseries
from fastrlf.adapters.pandapower.single import from_pandapower, runpp
from fastrlf.adapters.pandapower.three_phase import runpp_3ph

__all__ = ["from_pandapower", "run_timeseries", "runpp", "runpp_3ph", "solve_profiles"]
