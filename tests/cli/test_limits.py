"""The commands report the violations that OpenDSS's own voltages and currents show."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.cli.opendss_limits import Circuit
from tests.support import SHARED

pytestmark = pytest.mark.usefixtures("quiet")

LANE = """new circuit.lane basekv=0.4 pu=1.03 bus1=kiosk
new line.drop bus1=kiosk bus2=barn r1=0.3 x1=0.1 r0=0.9 x0=0.3 length=1 normamps=40
new load.house phases=1 bus1=barn.1 kv=0.23 kw=11 vminpu=0.5
new load.pump phases=1 bus1=barn.2 kv=0.23 kw=1 vmaxpu=2
set voltagebases=[0.4]
calcvoltagebases
"""
CIRCUITS = {
    "lane": (None, "lane.dss", 0.95, 1.02),
    "European LV": (SHARED / "opendss" / "LVTestCase", "Master.dss", 1.03, 1.045),
    "8500 nodes": (SHARED / "opendss" / "8500-Node", "Master.dss", 0.95, 1.05),
}


@pytest.fixture(params=CIRCUITS)
def circuit(request, tmp_path):
    """A copy of a script, and voltage limits that it breaks."""
    folder, name, *limits = CIRCUITS[request.param]
    if folder is None:
        (tmp_path / name).write_text(LANE)
        return tmp_path / name, limits
    if not folder.is_dir():
        pytest.skip("the reference folder ../shared is absent")
    return shutil.copytree(folder, tmp_path / "circuit") / name, limits


def flags(limits):
    return "--unbalanced", "--tol", 1e-9, "--vm-min-pu", limits[0], "--vm-max-pu", limits[1]


def test_solve_lists_every_violation(command, circuit):
    script, limits = circuit
    expected = Circuit(script).solve(*limits)
    document = json.loads(command("solve", script, *flags(limits), "--json")[1])
    assert any(expected.values())
    for kind, values in expected.items():
        listed = [entry for entry in document["violation_details"] if entry["kind"] == kind]
        by_name = {entry["element"].split()[1]: entry["value"] for entry in listed}
        assert by_name == pytest.approx(values, rel=1e-4)


def test_timeseries_counts_the_steps_and_finds_the_worst(command, circuit):
    script, limits = circuit
    factors = [1, 0.3, 1.1]
    engine = Circuit(script)
    engine.run("batchedit load..* status=variable")  # a load factor scales the fixed ones too
    steps = []
    for factor in factors:
        engine.run(f"set loadmult={factor}")
        steps.append(engine.solve(*limits))
    pd.DataFrame({"load_factor": factors}).to_csv("steps.csv", index=False)
    out = command("timeseries", script, "steps.csv", *flags(limits))[1]
    for kind, worst_of in (("undervoltage", min), ("overvoltage", max), ("overload", max)):
        values = [value for step in steps for value in step[kind].values()]
        report = re.search(rf"{kind} at (.*?):.*\n +in (\d) of 3 steps; worst ([\d.]+)", out)
        assert bool(report) == bool(values)
        if values:
            counts = [int(count.replace(",", "")) for count in re.findall(r"[\d,]+", report[1])]
            assert sum(counts) == len({name for step in steps for name in step[kind]})
            assert int(report[2]) == sum(bool(step[kind]) for step in steps)
            assert float(report[3]) == pytest.approx(worst_of(values), rel=1e-3)


@pytest.mark.parametrize("name", ["solve", "timeseries", "hosting-capacity", "optimize"])
def test_every_command_says_what_it_could_not_check(command, name):
    pd.DataFrame({"from": [1], "to": [2], "r_ohm": 1, "x_ohm": 1, "p_kw": 9, "q_kvar": 1}).to_csv(
        "net.csv", index=False
    )
    pd.DataFrame({"load_factor": [1, 2]}).to_csv("steps.csv", index=False)
    arguments = [name, "net.csv", *["steps.csv"] * (name == "timeseries"), "--base-kv", 11]
    unchecked = command(*arguments, "--source", 1)[1].split("Not checked")[1]
    assert all(kind in unchecked for kind in ("undervoltage", "overvoltage", "overload"))
    limited = command(*arguments, "--source", 1, "--vm-min-pu", 0.9, "--vm-max-pu", 1.1)[1]
    assert "voltage" not in limited.split("Not checked")[1].split("Binding")[0]


def test_unsupplied_load_is_a_violation_of_the_steps_that_have_it(command):
    lines = {"from": [1, 2], "to": [2, 3], "r_ohm": 1, "x_ohm": 1, "in_service": [1, 0]}
    pd.DataFrame(lines | {"p_kw": [9, 40], "q_kvar": 0}).to_csv("net.csv", index=False)
    pd.DataFrame({"load_factor": [1, 0, 2]}).to_csv("steps.csv", index=False)
    arguments = "net.csv", "steps.csv", "--base-kv", 11, "--source", 1, "--out", "out.csv"
    out = command("timeseries", *arguments)[1]
    assert "unsupplied at 1 bus: 3" in out
    assert "in 2 of 3 steps; worst 80.000 kW at bus 3, step 3" in out
    np.testing.assert_allclose(pd.read_csv("out.csv").unsupplied_mw, [0.04, 0, 0.08])
