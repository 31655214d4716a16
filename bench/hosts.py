"""The gains inside pandapower and PYPOWER: python -m bench.hosts [--simbench]

With --simbench it instead compares every result table on two SimBench grids, and solves their year.
"""

import copy
import logging
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pypower import api

import fastrlf
from bench.feeders import SIMBENCH
from bench.peers import numbered_ppc
from bench.timing import figure, interleave, machine, table
from fastrlf.adapters.pandapower import runpp, solve_profiles
from fastrlf.adapters.pypower import runpf


def row(label, calls, per=1, rounds=9):
    for call in calls.values():
        call()
    host, ours = interleave(calls, rounds, 0.1).values()
    return [label, figure(host * 1e3 / per), figure(ours * 1e3 / per), figure(host / ours)]


def series(net, profiles, steps, run, logged=None, taps=False):
    """A call that runs a time series, and returns the voltages."""
    net = copy.deepcopy(net)
    for (element, column), frame in profiles.items():
        if len(frame.columns):
            ConstControl(
                net, element, column, frame.columns, frame.columns, DFData(frame.iloc[:steps])
            )
    for trafo in net.trafo.index if taps else ():
        DiscreteTapControl(net, trafo, 1.0, 1.02)

    def call():
        writer = OutputWriter(
            net, output_path=None, log_variables=[("res_bus", "vm_pu"), *(logged or ())]
        )
        run_timeseries(net, range(steps), verbose=False, run=run, lightsim2grid=False)
        return writer.output["res_bus.vm_pu"]

    return call


def drop_ins():
    rows = []
    for make in (pn.case33bw, pn.mv_oberrhein, pn.ieee_european_lv_asymmetric, pn.lv_schutterwald):
        net = make()
        calls = {
            run: lambda run=run, net=net: run(net, lightsim2grid=False) for run in (pp.runpp, runpp)
        }
        rows.append(row(f"`runpp`, {make.__name__}", calls))
    for make in (pn.case33bw, pn.mv_oberrhein):
        net = make()
        profiles = {
            ("load", "p_mw"): pd.DataFrame(
                np.outer(1 + 0.5 * np.sin(np.arange(96) / 8), net.load.p_mw), columns=net.load.index
            )
        }
        settings = {
            "voltages": {},
            "all tables": {"logged": [("res_ext_grid", "p_mw")]},
            "tap control": {"taps": True},
        }
        for label, setting in list(settings.items())[: 2 + bool(len(net.trafo))]:
            calls = {run: series(net, profiles, 96, run, **setting) for run in (pp.runpp, runpp)}
            rows.append(row(f"A step of `run_timeseries`, {make.__name__}, {label}", calls, 96, 5))
    print(table(["Call", "pandapower, ms", "fastrlf, ms", "Ratio"], rows))
    rows, options = [], api.ppoption(VERBOSE=0, OUT_ALL=0)
    for name in ("case33bw", "european_lv"):
        ppc = numbered_ppc(fastrlf.case(name))
        rows.append(
            row(
                name,
                {run: lambda run=run, ppc=ppc: run(ppc, options) for run in (api.runpf, runpf)},
            )
        )
    print(table(["Case", "PYPOWER, ms", "fastrlf, ms", "Ratio"], rows))


def simbench_years(steps=200):
    import simbench

    rows = []
    for code in SIMBENCH:
        net = simbench.get_simbench_net(code)
        expected, found = copy.deepcopy(net), copy.deepcopy(net)
        pp.runpp(expected, lightsim2grid=False)
        runpp(found)
        for key in (key for key in expected if key.startswith("res_")):
            pd.testing.assert_frame_equal(found[key], expected[key], rtol=1e-6, atol=1e-4, obj=key)
        profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
        host = series(net, profiles, steps, pp.runpp)
        solve_profiles(net, {key: frame.iloc[:8] for key, frame in profiles.items()})
        seconds, firsts = {"host": [], 1: [], None: []}, {}
        for _ in range(3):
            for who, samples in seconds.items():
                started = time.perf_counter()
                vm = host() if who == "host" else solve_profiles(net, profiles, threads=who).vm_pu
                samples.append((time.perf_counter() - started) / len(vm))
                firsts[who] = vm.to_numpy()[:steps].copy()
                del vm
        gap = max(np.abs(firsts[who] - firsts["host"]).max() for who in (1, None))
        assert max(gap, (found.res_bus - expected.res_bus).vm_pu.abs().max()) < 1e-6
        host, one, both = (np.median(samples) for samples in seconds.values())
        rows.append(
            [
                code,
                f"{len(net.bus):,}",
                *(figure(t * 1e6) for t in (host, one, both)),
                figure(host / one),
                figure(host / both),
                f"{gap:.0e}",
            ]
        )
    header = [
        "Grid",
        "Buses",
        "pandapower, µs a step",
        "fastrlf, one thread",
        "All cores",
        "Ratio, one thread",
        "Ratio, all cores",
        "Largest difference, p.u.",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    (simbench_years if "--simbench" in sys.argv else drop_ins)()
    print(machine())
