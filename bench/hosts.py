"""The gains inside pandapower and PYPOWER: python -m bench.hosts [--simbench]

With --simbench it instead compares every result table on two SimBench grids, and solves their year.
"""

import copy
import itertools
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial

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
from bench.report import Row, figure, machine, table
from bench.timing import median_seconds
from fastrlf.adapters.pandapower import run_timeseries, runpp, runpp_3ph, solve_profiles
from fastrlf.adapters.pypower import runpf

AGREEMENT_PU = 1e-6  # between the host's voltages and ours
TABLE_TOLERANCES = {"rtol": 1e-6, "atol": 1e-4}  # for results in any unit, up to percent
STEPS_A_DAY = 96
SIMBENCH_HOST_STEPS = 200  # pandapower solves only these first steps of the year

LOAD_COLUMNS = (("load", "p_mw"), ("asymmetric_load", "p_a_mw"))
LOAD_AND_LINE_COLUMNS = (*LOAD_COLUMNS, ("line", "length_km"))


def race(host_call, our_call, rounds: int = 9, host: str = "pandapower") -> Row:
    """The milliseconds of both calls after one to warm up, and their ratio."""
    host_call()
    our_call()
    seconds = median_seconds({"host": host_call, "ours": our_call}, rounds, slice_s=0.1)
    return {
        f"{host}, ms": figure(seconds["host"] * 1e3),
        "fastrlf, ms": figure(seconds["ours"] * 1e3),
        "Ratio": figure(seconds["host"] / seconds["ours"]),
    }


def changing_call(run, net, changed_columns):
    """A call that scales these columns of a copy of the net in place, and then solves it."""
    net = copy.deepcopy(net)
    factors = itertools.cycle((1.01, 1 / 1.01))
    arrays = [net[element][column].values for element, column in changed_columns]

    def call():
        factor = next(factors)
        for array in arrays:
            array *= factor
        run(net, lightsim2grid=False)

    return call


def series_call(run, net, profiles, steps, also_logged=(), tap_control=False):
    """A call that runs a time series on a copy of the net, and returns the voltages."""
    net = copy.deepcopy(net)
    for (element, column), frame in profiles.items():
        if len(frame.columns):
            source = DFData(frame.iloc[:steps])
            ConstControl(net, element, column, frame.columns, frame.columns, source)
    if tap_control:
        for trafo in net.trafo.index:
            DiscreteTapControl(net, trafo, 1.0, 1.02)

    def call():
        logged = [("res_bus", "vm_pu"), *also_logged]
        writer = OutputWriter(net, output_path=None, log_variables=logged)
        run(net, range(steps), verbose=False, lightsim2grid=False)
        return writer.output["res_bus.vm_pu"]

    return call


def simbench_grid(code: str):
    """A SimBench net, and its year of profiles by element and column."""
    import simbench

    net = simbench.get_simbench_net(code)
    return net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)


def runpp_rows() -> Iterator[Row]:
    for make_net in (pn.case33bw, pn.mv_oberrhein, pn.lv_schutterwald):
        net = make_net()
        host = changing_call(pp.runpp, net, LOAD_AND_LINE_COLUMNS)
        ours = changing_call(runpp, net, LOAD_AND_LINE_COLUMNS)
        yield {"Call": f"`runpp`, {make_net.__name__}", **race(host, ours)}


def runpp_3ph_rows() -> Iterator[Row]:
    net = pn.ieee_european_lv_asymmetric()
    changes = {"new loads": LOAD_COLUMNS, "new loads and lines": LOAD_AND_LINE_COLUMNS}
    for label, columns in changes.items():
        host = changing_call(pp.runpp_3ph, net, columns)
        ours = changing_call(runpp_3ph, net, columns)
        yield {"Call": f"`runpp_3ph`, European LV feeder, {label}", **race(host, ours)}


def week_row(code: str) -> Row:
    net, profiles = simbench_grid(code)
    loading = [("res_line", "loading_percent")]
    host = series_call(timeseries.run_timeseries, net, profiles, 7 * STEPS_A_DAY, loading)
    ours = series_call(run_timeseries, net, profiles, 7 * STEPS_A_DAY, loading)
    np.testing.assert_allclose(host(), ours(), atol=AGREEMENT_PU)
    return {"Call": f"`run_timeseries`, a week of {code}", **race(host, ours, rounds=3)}


def tap_control_row() -> Row:
    net = pn.mv_oberrhein()
    factors = 1 + 0.5 * np.sin(np.arange(STEPS_A_DAY) / 8)
    p_mw = pd.DataFrame(np.outer(factors, net.load.p_mw), columns=net.load.index)
    profiles = {("load", "p_mw"): p_mw}
    host = series_call(timeseries.run_timeseries, net, profiles, STEPS_A_DAY, tap_control=True)
    ours = series_call(run_timeseries, net, profiles, STEPS_A_DAY, tap_control=True)
    label = "`run_timeseries`, a day of mv_oberrhein with tap control"
    return {"Call": label, **race(host, ours, rounds=3)}


def pypower_row(name: str) -> Row:
    ppc = numbered_ppc(fastrlf.case(name))
    options = api.ppoption(VERBOSE=0, OUT_ALL=0)
    host = partial(api.runpf, ppc, options)
    ours = partial(runpf, ppc, options)
    return {"Case": name, **race(host, ours, host="PYPOWER")}


def print_drop_ins() -> None:
    rows = [
        *runpp_rows(),
        *runpp_3ph_rows(),
        week_row("1-LV-rural1--0-sw"),
        week_row("1-MV-urban--0-sw"),
        tap_control_row(),
    ]
    print(table(rows))
    print(table([pypower_row("case33bw"), pypower_row("european_lv")]))


def assert_same_result_tables(net) -> None:
    expected = copy.deepcopy(net)
    actual = copy.deepcopy(net)
    pp.runpp(expected, lightsim2grid=False)
    runpp(actual)
    for key in expected:
        if key.startswith("res_"):
            pd.testing.assert_frame_equal(actual[key], expected[key], obj=key, **TABLE_TOLERANCES)
    assert (actual.res_bus.vm_pu - expected.res_bus.vm_pu).abs().max() < AGREEMENT_PU


def timed_series(call) -> tuple[float, np.ndarray]:
    """The seconds a step of a call that returns voltages, and those of the steps that all solve."""
    started = time.perf_counter()
    vm_pu = call()
    seconds = time.perf_counter() - started
    return seconds / len(vm_pu), vm_pu.to_numpy()[:SIMBENCH_HOST_STEPS].copy()


def simbench_year_row(code: str) -> Row:
    net, profiles = simbench_grid(code)
    assert_same_result_tables(net)
    calls = {
        "host": series_call(timeseries.run_timeseries, net, profiles, SIMBENCH_HOST_STEPS),
        "one thread": lambda: solve_profiles(net, profiles, threads=1).vm_pu,
        "all cores": lambda: solve_profiles(net, profiles, threads=None).vm_pu,
    }
    solve_profiles(net, {key: frame.iloc[:8] for key, frame in profiles.items()})  # to warm up

    samples = {name: [] for name in calls}
    vm_pu = {}
    for _ in range(3):
        for name, call in calls.items():
            seconds, vm_pu[name] = timed_series(call)
            samples[name].append(seconds)
    gap = max(np.abs(vm_pu[name] - vm_pu["host"]).max() for name in ("one thread", "all cores"))
    assert gap < AGREEMENT_PU
    step_us = {name: np.median(seconds) * 1e6 for name, seconds in samples.items()}
    return {
        "Grid": code,
        "Buses": f"{len(net.bus):,}",
        "pandapower, µs a step": figure(step_us["host"]),
        "fastrlf, one thread": figure(step_us["one thread"]),
        "All cores": figure(step_us["all cores"]),
        "Ratio, one thread": figure(step_us["host"] / step_us["one thread"]),
        "Ratio, all cores": figure(step_us["host"] / step_us["all cores"]),
        "Largest difference, p.u.": f"{gap:.0e}",
    }


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if "--simbench" in sys.argv:
        print(table([simbench_year_row(code) for code in SIMBENCH]))
    else:
        print_drop_ins()
    print(machine())


if __name__ == "__main__":
    main()
