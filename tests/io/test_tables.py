"""Networks as text tables and workbooks, read and written."""

import csv
import pickle

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrlf
from fastrlf import FastrlfError, FastrlfWarning, InputError, Network, read, solve, write
from tests.support import (
    DATA,
    assert_same_solution,
    random_network,
    seeds,
    two_buses,
    voltages_by_bus,
)

pytestmark = pytest.mark.usefixtures("quiet")

ROWS = "1,2,0.5,0.25,1200,300\n2,3,1.5,0.75,-40.5,0\n2,4,2,1,600,250\n"
HEADER = "from,to,r_ohm,x_ohm,p_kw,q_kvar\n"
TABLE = HEADER + ROWS
FEEDER = Network(
    bus_ids=[1, 2, 3, 4], from_bus=[1, 2, 2], to_bus=[2, 3, 4], source_bus=1, base_mva=1,
    r_pu=[0.005, 0.015, 0.02], x_pu=[0.0025, 0.0075, 0.01],
    p_load_mw=[0, 1.2, -0.0405, 0.6], q_load_mvar=[0, 0.3, 0, 0.25],
)  # fmt: skip


@pytest.fixture
def table(tmp_path):
    def read_table(text, encoded="utf-8", **options):
        (tmp_path / "feeder.csv").write_bytes(text.encode(encoded))
        return read(tmp_path / "feeder.csv", **{"base_kv": 10} | options)

    return read_table


def european(text):
    return text.replace(",", ";").replace(".", ",")


def assert_is_the_feeder(net):
    assert voltages_by_bus(net) == pytest.approx(voltages_by_bus(FEEDER), abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        european(TABLE),
        european(TABLE).replace("1200", "1.200"),
        european(TABLE).replace("1200", "1\u202f200").replace("-", "\u2212"),
        TABLE.replace("1200", '"1,200"'),
        "sep=|\n" + TABLE.replace(",", "|"),
        TABLE.replace(",", "\t").upper(),
        TABLE.replace(",", " "),
        TABLE.replace("-40.5", "(40.5)"),
        TABLE.replace("-40.5", "40.5-"),
        "p_kw,q_kvar,from,to,r_ohm,x_ohm\n1200,300,1,2,.5,.25\n-40.5,0,2,3,1.5,.75\n"
        "600,250,2,4,2,1\n1759.5,550,TOTAL\n",
        "line,"
        + HEADER
        + "".join(f"L,{row}\n" for row in ROWS.split())
        + "Sum,5,9,4,2,1759.5,550\n",
        TABLE.replace(",", " , ").replace("\n", ",,\r\n"),
        "From Bus   To Bus   R (Ω)   X (Ω)   P [kW]   Q [kVAr]\n" + ROWS.replace(",", "      "),
        "Sending node,Receiving node,Resistance in ohms,Reactance (Ohm),kW,kVAr\n" + ROWS,
        "from,to,R,X,P,Q\n,,ohm,ohm,kW,kvar\n" + ROWS,
        "Départ 7, 2025\n\n,,,\n" + TABLE.replace("\n", "\n,,,,,\n") + "Total,,4,2,1759.5,550\n",
        TABLE + ",,4,2,1759.5,550\nSource: survey of 2024\n",
        TABLE.replace("2,4,", "# 3,4,1,1,1,1\n" + HEADER + "2.0,4.0,").replace(",0\n", ",\n"),
        ",Q (Mvar),P (MW),x (ohm/km),r (ohm/km),Length (m),TO,FROM,Notes\n"
        "0,.3,1.2,.5,1,500,2,1,new\n1,0,-.0405,.5,1,1500,3,2,\n2,.25,.6,.5,1,2000,4,2,7\n",
        "fbus,tbus,r_pu,x_pu,p_pu,q_pu,base_mva,status\n1,2,.05,.025,.12,.03,10,closed\n"
        "2,3,.15,.075,-.00405,0,10,1\n2,4,.2,.1,.06,.025,10,TRUE\n3,4,1,1,0,0,10,open\n",
    ],
)
@pytest.mark.parametrize("encoded", ["utf-8-sig", "utf-16"])
def test_every_spelling_gives_the_same_network(text, encoded, table):
    assert_is_the_feeder(table(text, encoded))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE, {"base_kv": None}, "base_kv="),
        (ROWS, {}, "column order"),
        (TABLE.replace("r_ohm", "R"), {}, "'R' states no unit"),
        (TABLE.replace("p_kw", "P"), {}, "'P' states no unit"),
        (TABLE.replace("q_kvar", "Bus"), {}, "'Bus' is not understood"),
        (TABLE.replace("q_kvar", "RATE_A"), {}, "'RATE_A' states no unit"),
        (TABLE.replace("_ohm", "_pu"), {}, "base_mva="),
        (TABLE.replace("r_ohm", "r_ohm_per_km"), {}, "length_km"),
        (TABLE.replace("q_kvar", "Qc (kvar)"), {}, "not understood"),
        (TABLE.replace("q_kvar", "note"), {}, "both P and Q"),
        (TABLE.replace("q_kvar", "p_mw"), {}, "the same thing"),
        (TABLE.replace("1.5", ""), {}, "row 3: 'r_ohm' is empty"),
        (TABLE.replace("600", "6OO"), {}, "row 4: 'p_kw' is '6OO'"),
        (TABLE.replace("600", "nan"), {}, "row 4"),
        (TABLE.replace("1.5", "1,5"), {}, "row 3: there are 7 cells"),
        (TABLE.replace("2,4,", ",4,"), {}, "row 4: 'from' is empty"),
        (TABLE + "#3,4,1,1,0,0\n", {}, "row 5: this may be a comment"),
        (TABLE + "3,4,1,1,600,250\n", {}, "load from two lines"),
        (TABLE.replace("2,4,", "5,4,"), {}, "buses 1, 5; name it with source="),
        (TABLE, {"source": 9}, "source 9"),
        ("1,2,1,1,1,1\n" + TABLE, {}, "above the header"),
        (european(HEADER) + "1;2;1;1;1.200;3\n", {}, "two ways; give decimal="),
        (HEADER.replace("\n", ",c_nf\n") + "1,2,1,1,1,1,200\n", {}, "frequency_hz="),
    ],
)
def test_what_is_missing_is_asked_for(text, options, message, table):
    with pytest.raises(InputError, match=f"feeder.csv.*{message}"):
        table(text, **options)


def test_options_answer_those_questions(table):
    columns = "from,to,r_ohm,x_ohm,p_kw,q_kvar"
    assert_is_the_feeder(table(ROWS.replace(",", " \t"), columns=columns))
    assert_is_the_feeder(table("a,b,c,d,e,f\n" + ROWS, columns=columns.split(",")))
    assert_is_the_feeder(
        table(TABLE.replace("\n", ",7\n").replace("kvar,7", "kvar,Age"), ignore="age")
    )
    assert table(european(HEADER) + "1;2;1;1;1.200;3\n", decimal=",").p_load_mw[1] == 1.2
    assert table(TABLE, source="3", source_vm_pu=1.02).source_bus.tolist() == [3]
    cable = table(HEADER.replace("\n", ",c_nf,imax_a\n") + "1,2,1,1,1,1,200,150\n", frequency_hz=50)
    assert (cable.b_pu[0], cable.rate_to_ka[0]) == pytest.approx((100 * np.pi * 200e-9 * 100, 0.15))
    factor = table("from,to,r_ohm,x_ohm,s_kva,pf\n1,2,1,1,1000,0.8\n")
    assert (factor.p_load_mw[1], factor.q_load_mvar[1]) == pytest.approx((0.8, 0.6))


def test_an_unmarked_source_is_announced_and_names_may_be_text(table):
    text = HEADER + "Подстанция,007,1,1,5,1\n007,Total,1,1,5,1\nTOTAL,7,1,1,5,1\n"
    with pytest.warns(FastrlfWarning) as caught:
        net = table(text, "cp1251", encoding="cp1251")
    assert net.bus_ids.tolist() == ["Подстанция", "007", "Total", "7"]
    assert "same bus" in str(caught[0].message)
    assert "taking bus Подстанция" in str(caught[1].message)


def test_doubtful_readings_are_announced(table):
    with pytest.warns(FastrlfWarning, match="'Mühle' are read as cp1252"):
        table(HEADER + "A,Mühle,1,1,5,1\n", "cp1252", source="A")
    with pytest.warns(FastrlfWarning, match="column for Q of the line table is empty"):
        table(HEADER + "A,B,1,1,5,\n", source="A")


SHEETS = {
    "Nodes": [
        ["Feeder 7"],
        ["Node", "Vn (kV)", "Type"],
        [4, 10, "PQ"],
        [3, 10, "PQ"],
        [2, 10, "PQ"],
        [1, 10, "Slack"],
    ],
    "LineData": [
        ["from_bus", "to_bus", "r_ohm", "x_ohm"],
        [2, 1, 0.5, 0.25],
        [3, 2, 1.5, 0.75],
        [2, 4, "2", 1],
    ],
    "Loads": [
        ["bus", "P (kW)", "Q (kvar)"],
        [2, 1000, 300],
        [2, 200, None],
        [3, -40.5, 0],
        [4, 600, 250],
        ["Sum", 1759.5],
    ],
    "About": [["Drawn up in 2024"]],
}


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def folder(path, sheets):
    for name, rows in sheets.items():
        with (path / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return path


@pytest.mark.parametrize("make", [workbook, folder])
def test_several_tables(make, tmp_path):
    assert_is_the_feeder(read(make(tmp_path, SHEETS)))
    turned = [[*row, None][:3][::-1] for row in SHEETS["Loads"]]  # the total's label comes last
    assert_is_the_feeder(read(make(tmp_path, SHEETS | {"Loads": turned})))
    for sheets, message in (
        (
            {"Loads": [*SHEETS["Loads"][:2], [8, 1, 1]]},
            "Loads.*row 3: 'bus' names the unknown bus '8'",
        ),
        ({"Shunts": [["bus", "q_kvar"], [2, 300]]}, "Shunts.*unknown kind of table"),
    ):
        with pytest.raises(InputError, match=message):
            read(make(tmp_path, SHEETS | sheets))


def test_a_formula_without_a_value_is_no_zero(tmp_path):
    with pytest.raises(InputError, match="row 2: the formula =2.500 has no stored value"):
        read(workbook(tmp_path, SHEETS | {"Loads": [SHEETS["Loads"][0], [2, "=2*500", 1]]}))


@pytest.mark.parametrize("suffix", [".m", ".xlsx", ""])
@given(seed=seeds)
def test_what_is_written_reads_back_to_the_same_solution(suffix, tmp_path_factory, seed):
    net = random_network(
        seed, loops=seed % 2, pv=seed % 3, sources=1 + seed % 2, zip_loads=suffix != ".m"
    )
    net = net.replace(
        g_to_pu=1e-4, b_from_pu=-2e-4, rate_mva=7, gen_q_max_mvar=0.5, in_service={0: seed % 5 > 0}
    )
    path = tmp_path_factory.mktemp("written") / f"net{suffix}"
    write(net, path)
    before = solve(net, enforce_q_limits=True)
    after = solve(read(path), enforce_q_limits=True)
    assert_same_solution(after, before, 1e-12)
    assert after.network.bus_ids.tolist() == net.bus_ids.tolist()
    np.testing.assert_allclose(after.loading_percent, before.loading_percent, atol=1e-9)


@pytest.mark.parametrize("suffix", [".m", ".xlsx", ""])
def test_junctions_and_text_names_survive(suffix, tmp_path):
    net = fastrlf.case("ieee123")
    write(net, tmp_path / f"net{suffix}")
    copy = read(tmp_path / f"net{suffix}")
    np.testing.assert_allclose(solve(copy).vm_pu[:130], solve(net).vm_pu, atol=1e-12)
    assert suffix == ".m" or copy.bus_ids.tolist() == net.bus_ids.tolist()


def test_names_never_become_formulas_or_code(tmp_path):
    names = [
        "=1+1",
        "+x",
        "-x",
        "@x",
        "'=y",
        "# z",
        "x'}; system('ls'); {'",
        "Total",
        "% 5",
        "// a",
        "'12",
    ]
    net = Network(
        bus_ids=names, from_bus=names[:-1], to_bus=names[1:], branch_ids=names[1:],
        r_pu=0.01, x_pu=0.01, base_mva=1, source_bus="=1+1", p_load_mw=0.1,
    )  # fmt: skip
    for name in ("net", "net.xlsx", "1; x.m"):
        write(net, tmp_path / name)
        copy = read(tmp_path / name)
        assert_same_solution(solve(copy), solve(net))
        assert name.endswith(".m") or copy.bus_ids.tolist() == names
    assert (tmp_path / "1; x.m").read_text().startswith("function mpc = case_1__x\n")
    cells = [
        cell
        for sheet in openpyxl.load_workbook(tmp_path / "net.xlsx")
        for row in sheet
        for cell in row
    ]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    rows = csv.reader((tmp_path / "net" / "line.csv").read_text().splitlines())
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]


@pytest.mark.parametrize(
    ("net", "name", "message"),
    [
        (two_buses(const_z_p=0.5), "net.m", "voltage-dependent"),
        (two_buses(gen_bus=[2, 2], gen_vm_pu=[1, np.nan]), "net.m", "holds the voltage"),
        (two_buses(bus_ids=["1", "a\nb"], to_bus=["a\nb"]), "net.m", "control characters"),
        (two_buses(bus_ids=["1", "a\nb"], to_bus=["a\nb"]), "net", "cannot hold the name"),
        (two_buses(), "net.csv", "folder of CSV"),
        (two_buses(), "nowhere/net.m", "cannot write"),
    ],
)
def test_what_a_target_cannot_hold_leaves_no_file(net, name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write(net, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_folder_with_other_files_is_not_replaced(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="cannot write"):
        write(FEEDER, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


@pytest.mark.parametrize("name", ["stored.m", "stored.xlsx", "stored", "stored.pickle"])
def test_files_of_format_1_open_whole(name):
    path = DATA / "format1" / name
    net = pickle.loads(path.read_bytes()) if name.endswith("pickle") else read(path)
    result = solve(net)
    expected = np.loadtxt(DATA / "format1" / "solution.txt")
    np.testing.assert_allclose(
        [*result.vm_pu[:4], result.loss_mw, *result.q_gen_mvar[:1]], expected, atol=1e-10
    )


TOKENS = [
    *",;\t |\"\n.-#'",
    "",
    "0",
    "1e999",
    "inf",
    "total",
    "from",
    "r_pu",
    "kv",
    "pf",
    "status",
    "٣",
    "²",
    "\ufeff",
    "9" * 30,
]


@given(
    st.sampled_from([TABLE, european(TABLE), ROWS]),
    st.lists(
        st.tuples(
            st.integers(0, len(TABLE)),
            st.integers(0, 8),
            st.sampled_from(TOKENS) | st.text(max_size=3),
        ),
        max_size=5,
    ),
    st.sampled_from([None, HEADER.strip()]),
    st.binary(max_size=40),
)
def test_fuzzed_tables_give_a_network_or_an_error(tmp_path_factory, text, edits, columns, noise):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    for start, length, token in edits:
        text = text[:start] + token + text[start + length :]
    for content in (text.encode(), noise, text.encode() + noise):
        path.write_bytes(content)
        try:
            assert len(read(path, base_kv=10, columns=columns).bus_ids) > 0
        except FastrlfError as error:
            assert "fuzzed.csv" in str(error)  # noqa: PT017
