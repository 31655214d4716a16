"""Every field of MATPOWER's format is modelled, of no bearing, or reported."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower import api, idx_brch, idx_bus, idx_gen
from pypower.makeApq import makeApq
from scipy.io import savemat
from scipy.sparse import csc_matrix

import fastrlf
from fastrlf import FastrlfWarning, Network, UnsupportedError
from fastrlf.network import ppc as mp
from fastrlf.network.costs import points_of
from fastrlf.network.field_roles import Role
from fastrlf.network.internal import columns_of
from fastrlf.network.ppc import fields
from tests.support import MATPOWER, two_buses

LIBRARY = MATPOWER.parent / "lib"
TABLES = {
    "idx_bus": fields.BUS,
    "idx_gen": fields.GEN,
    "idx_brch": fields.BRANCH,
    "idx_cost": fields.GENCOST,
}
PAIR = """function mpc = pair
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 66 1 1.06 0.94; 2 2 70 10 0 0 1 1 0 66 1 1.06 0.94];
mpc.gen = [1 0 0 90 -90 1 100 1 150 0; 2 0 0 90 -90 1 100 1 150 0];
mpc.branch = [1 2 0.02 0.2 0 0 0 0 0 0 1 -3 4];
"""


def read_text(text, folder):
    (folder / "case.m").write_text(text)
    return fastrlf.read(folder / "case.m")


def written_and_read(net, folder):
    fastrlf.write(net, folder / "written.m")
    return fastrlf.read(folder / "written.m")


def full_case():
    """PYPOWER's case9 with every column of the format, a capability curve and angle limits."""
    case = api.case9()
    for key, columns in fields.MATRICES.items():
        missing = len(columns) - case[key].shape[1]
        case[key] = np.pad(case[key].astype(float), ((0, 0), (0, missing)))
    case["gen"][1, mp.PC1 : mp.QC2MAX + 1] = 10, 200, -80, 90, -20, 30
    case["branch"][:, [mp.ANGMIN, mp.ANGMAX]] = -20, 30
    case["gencost"] = np.pad(case["gencost"], ((0, 0), (0, 1)))
    return case


def is_same_network(first, second):
    theirs = columns_of(second)
    return all(repr(value) == repr(theirs[key]) for key, value in columns_of(first).items())


@pytest.mark.parametrize("function", TABLES)
def test_every_column_of_matpower_has_a_role_and_its_place(function):
    source = (LIBRARY / f"{function}.m").read_text()
    columns = source.partition("define the indices")[2]
    numbers = dict(re.findall(r"^(\w+)\s*=\s*(\d+);", columns, re.MULTILINE))
    places = {name: int(number) - 1 for name, number in numbers.items()}
    assert places == {name: place for place, name in enumerate(TABLES[function])}
    assert places == {name: getattr(mp, name) for name in places}


@pytest.mark.parametrize("module", [idx_bus, idx_gen, idx_brch])
def test_every_column_of_pypower_has_a_role(module):
    names = {name for name in vars(module) if name.isupper()} - {"PQ", "PV", "REF", "NONE"}
    assert names == TABLES[module.__name__.rpartition(".")[2]].keys()


def test_every_field_that_matpower_reads_or_saves_has_a_role():
    names = "loadcase savecase opf_args opf_setup ext2int runpf"
    files = [LIBRARY / f"{name}.m" for name in names.split()] + list(LIBRARY.glob("toggle_*.m"))
    code = "\n".join(file.read_text() for file in files)
    used = set(re.findall(r"\bmpc\.(\w+)", code)) | set(re.findall(r"isfield\(mpc, '(\w+)'", code))
    assert {"reserves", "if", "softlims", "bus3p", "A"} <= used
    assert used - fields.CASE.keys() == set()


def test_every_field_of_pypowers_results_has_a_role():
    quiet = api.ppoption(VERBOSE=0, OUT_ALL=0)
    results = api.runpf(api.case30(), quiet)[0] | api.runopf(api.case30(), quiet)
    assert results.keys() - fields.CASE.keys() == set()


@pytest.mark.parametrize(
    ("matrix", "name"),
    [(key, name) for key, table in fields.MATRICES.items() for name in table]
    + [("gencost", name) for name in fields.GENCOST],
)
def test_a_column_changes_the_network_only_if_it_is_modelled(matrix, name):
    case = full_case()
    before = Network.from_ppc(case)
    if name == "BUS_I":
        case["bus"][[3, 4], mp.BUS_I] = 5, 4
    else:
        row = 0 if name == "VA" else 1  # an angle counts only at the source
        step = 4 if name in ("F_BUS", "T_BUS") else -1
        step = 0.5 if name in ("RATE_A", "TAP", "VG") else step
        case[matrix][row, getattr(mp, name)] += step
    table = fields.GENCOST if matrix == "gencost" else fields.MATRICES[matrix]
    assert is_same_network(before, Network.from_ppc(case)) == (table[name].role is Role.NO_BEARING)


@pytest.mark.parametrize("field", fields.EQUIPMENT)
def test_equipment_that_is_not_modelled_is_refused(field):
    with pytest.raises(UnsupportedError, match=f"{field} rows"):
        Network.from_ppc(api.case9() | {field: [[1, 2, 1, 5]]})
    assert len(Network.from_ppc(api.case9() | {field: []}).bus_ids) == 9


@pytest.mark.parametrize("field", fields.OPF_EXTENSIONS)
@pytest.mark.parametrize("value", ["[1 2]", "sparse(1, 2, 1)", "struct('lims', [1 2 3])"])
def test_extensions_of_the_opf_travel_with_the_network(field, value, tmp_path):
    (phrase,) = read_text(f"{PAIR}mpc.{field} = {value};", tmp_path).unmodelled_limits
    assert phrase.endswith(f"in mpc.{field}")
    assert read_text(f"{PAIR}mpc.{field} = [];", tmp_path).unmodelled_limits == ()


def test_extensions_in_a_mat_file_travel_too(tmp_path):
    extensions = {"A": csc_matrix((1, 24)), "u": [0.0], "reserves": {"req": 10.0}, "N": []}
    savemat(tmp_path / "case.mat", {"mpc": api.case9() | extensions})
    assert fastrlf.read(tmp_path / "case.mat").unmodelled_limits == (
        "the user's linear constraints in mpc.A, mpc.u",
        "the reserve requirements in mpc.reserves",
    )


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("mpc.switch = [1 2 0 0 1];", "switch"),
        ("mpc.storage = batteries(2);", "storage"),
        ("mpc.bus(2, 19) = 0.5;", "bus past column 17"),
    ],
)
def test_what_the_format_does_not_define_is_named(statement, named, tmp_path):
    with pytest.warns(FastrlfWarning, match=f"does not define: {named}"):
        read_text(PAIR + statement, tmp_path)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ("-3 4", (-3, 4)),
        ("0 0", (-np.inf, np.inf)),
        ("-360 360", (-np.inf, np.inf)),
        ("NaN 5", (-np.inf, 5)),
        ("0 30", (0, 30)),
        ("-400 0", (-np.inf, 0)),
        ("", (-np.inf, np.inf)),
    ],
)
def test_angle_limits_are_read_and_written(stated, expected, tmp_path):
    net = read_text(PAIR.replace("-3 4", stated), tmp_path)
    for copy in (net, written_and_read(net, tmp_path)):
        assert (copy.angle_min_degree[0], copy.angle_max_degree[0]) == expected


def test_a_case_of_version_1_has_costs_and_its_flows_are_no_angle_limits(tmp_path):
    body = PAIR.split("\n", 2)[2].replace("mpc.", "").replace("-3 4", "35 5 -34 -4")
    header = "function [baseMVA, bus, gen, branch, areas, gencost] = old\n"
    net = read_text(
        f"{header}{body}areas = [1 1]; gencost = [2 0 0 2 12 0; 2 0 0 2 45 0];", tmp_path
    )
    assert net.angle_max_degree.tolist() == [np.inf]
    assert net.gen_cost_per_mw.tolist() == [12, 45]


def test_a_cost_that_is_not_evaluated_is_unknown_and_not_zero(tmp_path):
    assert np.isnan(read_text(PAIR + "mpc.gencost = tariffs(2);", tmp_path).gen_cost_per_mw).all()


@given(st.lists(st.integers(1, 80), min_size=4, max_size=4))
def test_a_capability_curve_is_pypowers_constraint(tmp_path_factory, sizes):
    case = full_case()
    case["gen"][1, mp.QC1MIN : mp.QC2MAX + 1] = -sizes[0] - 80, sizes[1] + 80, -sizes[2], sizes[3]
    upper, upper_bound, lower, lower_bound, _ = makeApq(1.0, case["gen"])
    net = written_and_read(Network.from_ppc(case), tmp_path_factory.getbasetemp())
    assert net.gen_capability_points[[0, 2]].tolist() == ["", ""]
    for p, q_min, q_max in points_of(net.gen_capability_points[1], width=3):
        assert upper @ [0, p, 0, 0, q_max, 0] == pytest.approx(upper_bound)
        assert lower @ [0, p, 0, 0, q_min, 0] == pytest.approx(lower_bound)


def test_a_dispatchable_load_and_a_faulty_curve_are_named(tmp_path):
    case = full_case()
    case["gen"][1, mp.PC2] = case["gen"][1, mp.PC1]
    case["gen"][2, [mp.PMIN, mp.PMAX, mp.QMIN, mp.QMAX]] = -30, 0, -10, 0
    net = Network.from_ppc(case)
    curve, load = net.unmodelled_limits
    assert "capability curve in gen row 2" in curve
    assert "dispatchable load in gen row 3" in load
    with pytest.warns(FastrlfWarning, match="lacks the capability curve in gen row 2"):
        assert set(written_and_read(net, tmp_path).unmodelled_limits) == {curve, load}


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"gen_rating_mva": 2}, "gen_rating_mva"),
        ({"rate_mva": 2, "max_loading_percent": 80}, "max_loading_percent"),
        ({"gen_capability_points": "0 -1 1; 1 -1 1; 2 0 0.5"}, "capability curves"),
        ({"unmodelled_limits": ["the 'wind'\ncap"]}, "the 'wind' cap"),
        ({"gen_p_min_mw": -1, "gen_p_max_mw": 0, "gen_q_max_mvar": 0}, "constant power factor"),
    ],
)
def test_what_writing_changes_is_said_and_stays_known(columns, named, tmp_path):
    with pytest.warns(FastrlfWarning, match=named):
        (phrase,) = written_and_read(two_buses(gen_bus=[2], **columns), tmp_path).unmodelled_limits
    assert named in phrase
