"""Tables as people have them: each is read rightly, or its message leads to that."""

import re
import shlex

import pandas as pd
import pytest

import fastrlf
from fastrlf import FastrlfWarning, InputError
from tests.io.test_tables import FEEDER, HEADER, ROWS, TABLE

LINES = "1,2,0.5,0.25\n2,3,1.5,0.75\n2,4,2,1\n"
LOADS = "2,1200,300\n3,-40.5,0\n4,600,250\n"
PAIR = {"f/lines.csv": "from,to,r_ohm,x_ohm\n" + LINES, "f/loads.csv": "bus,p_kw,q_kvar\n" + LOADS}
NUMBERED = "".join(f"{k} {row.replace(',', ' ')}\n" for k, row in enumerate(ROWS.split(), 1))
SCRIPT = f"clear; clc;\nlinedata = [\n{LINES}];\nbusdata = [1 0 0\n{LOADS}];\nn = 4;\n"


def coded(*codes):
    """The feeder as tables of lines and buses, with these codes for the types of the buses."""
    rows = zip(codes, ["1,0,0", *LOADS.split()], strict=True)
    text = "type,bus,p_kw,q_kvar\n" + "".join(f"{code},{row}\n" for code, row in rows)
    return {"f/lines.csv": PAIR["f/lines.csv"], "f/buses.csv": text}


@pytest.fixture
def run(command, tmp_path):
    """Writes files by their paths, and solves the first, or the folder that holds it."""

    def solve_files(files, *options):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, "utf-8")
        return command("solve", next(iter(files)).partition("/")[0], "-o", "out.csv", *options)

    return solve_files


def assert_right():
    vm_pu = pd.read_csv("out.csv").vm_pu
    assert sorted(vm_pu) == pytest.approx(sorted(fastrlf.solve(FEEDER).vm_pu), abs=1e-12)


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": TABLE.replace("from,to", "bus0,bus1")},
        {"a.csv": TABLE.replace("from,to", "bus1,bus2")},
        {"a.csv": HEADER + re.sub(r"(?m)^(\d),(\d)", r"# \1,# \2", ROWS).replace("# 1", "Sub")},
        {"a.csv": HEADER + re.sub(r"(?m)^(\d),(\d)", r"#\1,#\2", ROWS).replace("#1", "Sub")},
        {
            "a.csv": "From Bus Name,To Bus Name,"
            + TABLE.replace("from,to", "From Bus Number,To Bus No")
            .replace("\n1", "\na,b,1")
            .replace("\n2", "\nb,,2")
        },
        {
            "f/lines.csv": PAIR["f/lines.csv"],
            "f/nodes.csv": "Nodes,P (kW),Q (kvar)\n1,0,0\n" + LOADS,
        },
        {name: re.sub(r"(?m)(^|(?<=^\d,))4,", "% 4,", text) for name, text in PAIR.items()},
        {
            "a.csv": "From Bus Number\tTo Bus Number\tR (ohm)\tX (ohm)\tP (kW)\tQ (kvar)\n"
            + ROWS.replace(",", "\t")
        },
        coded(3, 1, 1, 1),
        {name: f"```csv\n{text}```\n" for name, text in coded(3, 1, 1, 1).items()},
        {"a.csv": TABLE.replace("2,4,", "\uff12,4,")},
    ],
)
def test_read_rightly(files, run):
    code, _, errors = run(files, "--base-kv", 10)
    assert code == 0, errors
    assert_right()


@pytest.mark.parametrize(
    "extra",
    [
        {"f/coordinates.csv": "id,x,y\n1,0,0\n2,40,25\n"},
        {"f/bus_geodata.csv": "bus,x,y\n1,0,0\n2,40,25\n"},
        {"f/Buscoords.dat": "1 0 0\n2 40 25\n"},
        {"f/load_profile.csv": "time,load_factor\n1,0.5\n"},
        {"f/results.csv": "bus,vm_pu,va_degree\n2,0.9,0\n"},
    ],
)
def test_an_unrelated_table_is_left_out_with_a_warning(extra, run):
    code, _, errors = run(PAIR | extra, "--base-kv", 10)
    (path,) = extra
    assert code == 0
    assert f"{path.removeprefix('f/')} holds no table of the network" in errors
    assert_right()


ANSWERS = {
    "--base-kv": "10",
    "--base-mva": "1",
    "--source": "1",
    "--decimal": ",",
    "--ignore": "Age",
    "--frequency-hz": "50",
}


@pytest.mark.parametrize(
    "files",
    [
        {"a.txt": ROWS},
        {"a.csv": "From,To,R,X,P,Q\n" + ROWS},
        {"a.csv": "a,b,c,d,e,f\n" + ROWS},
        {"a.csv": TABLE.replace("\n", ",7\n").replace("kvar,7", "kvar,Age")},
        {"a.csv": TABLE.replace("\n", ",1e-9\n").replace("kvar,1e-9", "kvar,c_nf")},
        {
            "a.csv": TABLE.replace("p_kw", "p_pu")
            .replace("1200", "1.2")
            .replace("-40.5", "-.0405")
            .replace("600", ".6")
        },
        {"f/linedata.txt": LINES, "f/loaddata.txt": LOADS},
        {"f/my lines.csv": "From,To,R,X\n" + LINES, "f/loads.csv": "Bus,P,Q\n" + LOADS},
        {"linedata.m": "% no from to r x p q\n" + NUMBERED},
        {"f/linedata.m": LINES.replace(",", " "), "f/loaddata.m": f"x = [{LOADS}];"},
        {"script.m": SCRIPT},
        PAIR | {"f/costs.csv": "item,eur_per_kw\n1,20\n2,30\n"},
        coded(1, 3, 3, 3),
        coded(1, 0, 0, 0),
    ],
)
def test_following_the_advice_leads_to_the_answer(files, run):
    options = []
    for _ in range(5):
        code, _, errors = run(files, *options)
        if code == 0:
            break
        assert "(--" in errors, errors
        flag, *value = shlex.split(re.findall(r"\((--[^)]*)\)", errors)[-1])
        options += [flag, *(value or [ANSWERS[flag]])]
    assert code == 0, errors
    assert len(options) > 2  # it took more than --base-kv
    assert_right()


def test_columns_by_name_in_python(tmp_path):
    (tmp_path / "s.m").write_text(SCRIPT)
    columns = {"LineData": "from,to,r_ohm,x_ohm", "buses": ["bus", "p_kw", "q_kvar"]}
    net = fastrlf.read(tmp_path / "s.m", base_kv=10, source=1, columns=columns)
    assert net.p_load_mw == pytest.approx(FEEDER.p_load_mw)
    with pytest.raises(InputError, match="names the table 'cables2'.*linedata, busdata"):
        fastrlf.read(tmp_path / "s.m", columns=columns | {"cables2": "from"})


@pytest.mark.parametrize(
    ("files", "kv", "message"),
    [
        ({"lines.csv": PAIR["f/lines.csv"]}, 10, "no load was read.*read the folder"),
        ({"a.csv": TABLE}, 11000, "looks like volts; give it in kV, as 11"),
        (
            {"a.csv": HEADER + "1,2,0.08,0.02,60,20\n"},
            400,
            "looks like volts; give it in kV, as 0.4",
        ),
        (
            {"a.csv": TABLE.replace("_kw", "_w").replace("_kvar", "_var")},
            20,
            "next to no voltage drop",
        ),
        (coded("slack", "slack", "slack", "pq"), 10, "3 of the 4 buses are sources"),
        ({"a.csv": TABLE + "# 9,4,1,1,5,5\n"}, 10, "row 5, '# 9'.* taken for a comment"),
        ({"a.csv": HEADER + "1,2,1,1,0,0\n3,2,1,1,500,5\n"}, 10, "row 3 runs from 3 to 2, towards"),
    ],
)
def test_the_implausible_gets_a_warning(files, kv, message, run):
    code, _, errors = run(files, "--base-kv", kv, *(["--source", 1] if len(files) == 1 else []))
    assert code == 0
    assert re.search(f"Warning: .*{message}", errors), errors


def test_a_reversed_line_is_named(run):
    errors = run({"a.csv": TABLE.replace("2,4,", "4,2,")}, "--base-kv", 10, "--source", 1)[2]
    assert "bus 2 gets its load from two lines, in rows 2 and 4; row 4 runs from 4 to 2" in errors


@pytest.mark.parametrize("suffix", [".m", ".xlsx", ""])
def test_bus_names_are_stored_and_shown(suffix, command):
    names = ["Sub", "O'Hare", "=Farm", ""]
    fastrlf.write(FEEDER.replace(bus_name=names), f"net{suffix}")
    net = fastrlf.read(f"net{suffix}")
    assert (net.bus_ids.tolist(), net.bus_name.tolist()) == ([1, 2, 3, 4], names)
    assert "at bus 1 (Sub)" in command("solve", f"net{suffix}")[1]
    by_name, by_id = (fastrlf.solve(net, pd.Series({key: 2.0})).vm_pu for key in ("O'Hare", 2))
    assert by_name.tolist() == by_id.tolist()


def test_the_source_voltage_can_be_given_for_any_network(command):
    fastrlf.write(FEEDER, "net.m")
    for name in ("net.m", "case33bw"):
        assert "Highest voltage    1.04000" in command("solve", name, "--source-vm-pu", 1.04)[1]


def test_a_matpower_case_without_load_is_announced(tmp_path):
    fastrlf.write(FEEDER.replace(p_load_mw=0, q_load_mvar=0), tmp_path / "net.m")
    with pytest.warns(FastrlfWarning, match="no load was read"):
        fastrlf.read(tmp_path / "net.m")


@pytest.mark.parametrize("title", ["bus", "Bus #", "BUS."])
def test_a_column_of_buses_is_not_taken_for_microsiemens(title, tmp_path):
    path = tmp_path / "lines.csv"
    path.write_text(f"from,to,r_ohm,x_ohm,p_kw,q_kvar,{title}\n1,2,1,1,100,50,2\n")
    with pytest.raises(InputError, match=f"the column '{title}' is not understood"):
        fastrlf.read(path, base_kv=11, source=1)
