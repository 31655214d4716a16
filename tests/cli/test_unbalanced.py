"""The commands on unbalanced networks, and with controls."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastrlf
from tests.nodal.opendss import controlled_circuit

FEEDER = Path(__file__).parents[2] / "examples" / "feeder.dss"


@pytest.mark.parametrize("by", ["voltage", "loading"])
def test_solve_goes_by_phase_and_draws_a_map(command, by):
    code, out, _ = command(
        "solve",
        FEEDER,
        "--unbalanced",
        "-o",
        "all.json",
        "--plot",
        "a.png",
        "--map",
        "b.png",
        "--map-by",
        by,
    )
    expected = fastrlf.solve(fastrlf.read(FEEDER, unbalanced=True))
    assert code == 0
    assert (
        f"{expected.vm_pu[expected.network.node_number == 2].min():.5f} to"
        in out.split("Phase 2")[1]
    )
    nodes = json.loads(Path("all.json").read_text())["nodes"]
    assert_allclose([node["vm_pu"] for node in nodes], expected.vm_pu)
    assert min(Path(name).stat().st_size for name in ("a.png", "b.png")) > 5000


def test_a_converted_circuit_keeps_its_controls(command):
    assert command("convert", "ieee123", "net.npz", "--unbalanced")[0] == 0
    acting, frozen = (
        command("solve", "net.npz", "--load-factor", 0.3, flag)[1]
        for flag in ("--controls", "--no-controls")
    )
    assert "Tap positions" in acting
    assert acting.split("Lowest")[1] != frozen.split("Lowest")[1]


def test_loadability_names_a_node(command):
    net = fastrlf.case("ieee13", unbalanced=True).replace(
        load_model=1, load_vmin_pu=0, load_vlow_pu=0, controls=()
    )
    fastrlf.write(net, "net.npz")
    code, out, _ = command("loadability", "net.npz", "--plot", "a.png")
    assert code == 0
    assert f"Weakest node       {fastrlf.loadability(net).weakest_bus}" in out


def test_profiles_go_by_load_name_and_the_taps_remember(command, monkeypatch):
    monkeypatch.setattr("fastrlf.cli.series._BUS_STEPS_A_CHUNK", 1)
    Path("c.dss").write_text(controlled_circuit())
    kw = 700 + 600 * np.sin(np.arange(30) / 3)
    times = pd.date_range("2025-01-01", periods=30, freq="30min")
    pd.DataFrame({"time": times, "p_kw_E1": kw, "q_kvar_E1": kw / 2}).to_csv("p.csv", index=False)
    code, out, _ = command(
        "timeseries", "c.dss", "p.csv", "--unbalanced", "-o", "s.csv", "--voltages", "v.parquet"
    )
    net = fastrlf.read("c.dss", unbalanced=True)
    steps = fastrlf.solve_series(
        net, {"e1": kw / 1e3}, {"e1": kw / 2e3}, outputs=["voltages", "summary"]
    )
    assert code == 0
    assert_allclose(pd.read_parquet("v.parquet")["vm_pu"], steps.vm_pu.ravel(), atol=2e-6)
    assert_allclose(pd.read_csv("s.csv")["state RegControl.r1"], steps.control_state[:, 1])
    assert f"Operations         {steps.operations.sum()}:" in out
    assert f"{steps.p_source_mw.sum() / 2:.3f} MWh from the sources" in out


def test_a_circuits_shapes_need_no_file(command):
    Path("c.dss").write_text(controlled_circuit())
    code, out, _ = command(
        "timeseries", "c.dss", "--unbalanced", "--shapes", "daily", "-o", "s.csv", "--plot", "a.png"
    )
    assert (code, len(pd.read_csv("s.csv"))) == (0, 8)
    assert "8 of 8 converged" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "case33bw", "--unbalanced"], "has no phases"),
        (["solve", "case33bw", "--map", "a.png"], "needs coordinates"),
        (["timeseries", "case33bw"], "give either"),
        (["timeseries", FEEDER, "--shapes", "daily"], "--unbalanced"),
        (["approximate", "ieee13", "--unbalanced"], "balanced networks only"),
    ],
)
def test_what_cannot_be_done_says_why(command, arguments, message):
    code, _, errors = command(*arguments)
    assert code == 2
    assert message in errors
