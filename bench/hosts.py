"""The gains inside pandapower and PYPOWER: python -m bench.hosts [--simbench]

With --simbench it instead compares every result table on two SimBench grids, and solves their year.
"""

import copy
import itertools
import logging
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from pandapower import timeseries
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter
from pypower import api

import fastrlf
from bench.feeders import SIMBENCH
from bench.peers import numbered_ppc
from bench.timing import figure, interleave, machine, table
from fastrlf.adapters.pandapower import run_timeseries, runpp, runpp_3ph, solve_profiles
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
        run(net, range(steps), verbose=False, lightsim2grid=False)
        return writer.output["res_bus.vm_pu"]

    return call


def changing(net, run, lines=True):
    """A call that first changes all loads and line lengths, in place."""
    net, factors = copy.deepcopy(net), itertools.cycle((1.01, 1 / 1.01))
    columns = [
        net[t][c].values
        for t, c in (("load", "p_mw"), ("asymmetric_load", "p_a_mw"), ("line", "length_km"))
    ]

    def call():
        factor = next(factors)
        for column in columns[: 2 + lines]:
            column *= factor
        run(net, lightsim2grid=False)

    return call


def drop_ins():
    import simbench

    rows, loops = [], (timeseries.run_timeseries, run_timeseries)
    for make in (pn.case33bw, pn.mv_oberrhein, pn.lv_schutterwald):
        net = make()
        rows.append(
            row(f"`runpp`, {make.__name__}", {run: changing(net, run) for run in (pp.runpp, runpp)})
        )
    net = pn.ieee_european_lv_asymmetric()
    for label, lines in (("new loads", False), ("new loads and lines", True)):
        calls = {run: changing(net, run, lines) for run in (pp.runpp_3ph, runpp_3ph)}
        rows.append(row(f"`runpp_3ph`, European LV feeder, {label}", calls))
    for code in ("1-LV-rural1--0-sw", "1-MV-urban--0-sw"):
        net, logged = simbench.get_simbench_net(code), [("res_line", "loading_percent")]
        profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
        calls = {run: series(net, profiles, 672, run, logged) for run in loops}
        np.testing.assert_allclose(*(call() for call in calls.values()), atol=1e-6)
        rows.append(row(f"`run_timeseries`, a week of {code}", calls, rounds=3))
    net = pn.mv_oberrhein()
    day = np.outer(1 + 0.5 * np.sin(np.arange(96) / 8), net.load.p_mw)
    profiles = {("load", "p_mw"): pd.DataFrame(day, columns=net.load.index)}
    calls = {run: series(net, profiles, 96, run, taps=True) for run in loops}
    rows.append(row("`run_timeseries`, a day of mv_oberrhein with tap control", calls, rounds=3))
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
        host = series(net, profiles, steps, timeseries.run_timeseries)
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
