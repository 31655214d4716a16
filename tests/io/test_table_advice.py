"""No state, load or branch of a table is left out quietly, or on the advice of an error."""

import re
import warnings
from pathlib import Path

import pytest

import fastrlf
from fastrlf import FastrlfWarning, InputError

LINES = "from,to,r_ohm,x_ohm\n1,2,2,1\n2,3,3,1.5\n"
LOADS = "bus,p_kw,q_kvar\n2,400,100\n3,900,300\n"
RING = "1,2,2,1,400,100,{closed}\n2,3,3,1.5,900,300,{closed}\n1,3,1,0.5,0,0,{open}\n"
STATES = [("1", "0"), ("closed", "open"), ("ok", "normally open"), ("zu", "offen"), ("", "N.O.")]
ADVICE_TO_DROP = re.compile("skip|ignore|leave .*out|remove|delete")


@pytest.fixture(autouse=True)
def scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def read(files, **options):
    """Read one text as a file, or several by their names as a folder."""
    path = Path("feeder.csv" if isinstance(files, str) else "feeder")
    if isinstance(files, str):
        path.write_text(files)
    else:
        path.mkdir(exist_ok=True)
        for name, text in files.items():
            (path / name).write_text(text)
    return fastrlf.read(path, base_kv=10, source=1, **options)


def refusal(files):
    """The last error that someone gets who pastes every list of columns that errors offer."""
    options = {}
    for _ in range(3):
        with pytest.raises(InputError) as caught:
            read(files, **options)
        message = str(caught.value)
        assert not ADVICE_TO_DROP.search(message), message
        offered = re.search(r"\(--columns (?:(\w+)=)?([^)]*)\)", message)
        if offered is None:
            return message
        table, columns = offered.groups()
        options = {"columns": {table: columns} if table else columns}
    raise AssertionError(f"the advice goes round in circles: {message}")


@pytest.mark.parametrize(("closed", "open_"), STATES)
@pytest.mark.parametrize(
    "header",
    [
        "from,to,r_ohm,x_ohm,p_kw,q_kvar,sw\n",
        "from,to,R,X,P,Q,Schalter\n",
        "from,to,r_ohm,x_ohm,p_kw,q_kvar,Unnamed: 6\n",
        "from,to,r_ohm,x_ohm,p_kw,q_kvar\n",
        "Anfang,Ende,Wirk,Blind,Last,Blindlast,Schalter\n",
        "",
    ],
)
def test_no_advice_closes_an_open_line(header, closed, open_):
    assert refusal(header + RING.format(closed=closed, open=open_))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,r_ohm,x_ohm,NO\n1,2,1,1,0\n2,3,1,1,0\n1,3,1,1,1\n", "normally open"),
        ("from,to,r_ohm,x_ohm,Switch\n1,2,1,1,A\n2,3,1,1,B\n", "'Switch' is not understood"),
        ("from,to,r_ohm,x_ohm,status,closed\n1,2,1,1,1,0\n", "merge them"),
        ("from,to,r_ohm,x_ohm,p_kw,load_mw,q_kvar\n1,2,1,1,5,1,0\n", "merge them"),
        ("from,to,r_ohm,x_ohm,Last\n1,2,1,1,250 kW\n", "'Last' is not understood"),
        ("A,B,P (kW),Q (kvar),Wirk,Blind\n1,2,400,100,2,1\n", "name all the columns"),
        ("1,2,2,1,1\n2,3,3,1.5,1\n1,3,1,0.5,0\n", "name all the columns"),
        ("Anfang,Ende,Last\n1,2,5\n", r"headers \['Anfang', 'Ende', 'Last'\] are not understood"),
    ],
)
def test_doubtful_columns_are_refused(text, message):
    assert re.search(message, refusal(text))


def test_a_line_is_open_if_either_end_is():
    header = "from_node,to_node,from_status,to_status,r1,x1,p_kw,q_kvar\n"
    text = header + "1,2,1,1,2,1,400,100\n2,3,1,1,3,1.5,900,300\n1,3,1,0,1,0.5,0,0\n3,1,0,1,1,1,0,0"
    with pytest.raises(InputError, match="'r1' states no unit") as caught:
        read(text)
    net = read(text, columns=re.search('columns="([^"]*)"', str(caught.value))[1])
    assert net.in_service.tolist() == [True, True, False, False]
    assert fastrlf.solve(net).vm_pu.min() == pytest.approx(0.934, abs=5e-4)
    charged = "from,to,r_ohm,x_ohm,b_us,to_status\n1,2,1,1,90,0\n"
    assert "row 2: 'to_status' opens one end" in refusal(charged)


def test_an_open_line_in_a_remark_is_announced():
    text = "from,to,r_ohm,x_ohm,p_kw,q_kvar,Remarks\n" + RING.format(closed="", open="Tie")
    with pytest.warns(FastrlfWarning, match="row 4 .* says 'Tie' under 'Remarks'"):
        read(text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("loads.csv", "id,node,p_specified,q_specified\n11,2,250000,40000\n"),
        ("loads.csv", "Knotenpunkt,Leistung\nA,250\n"),
        ("loads.csv", "bus,customers\n2,14\n"),
        ("loads.csv", "2,400,100,1\n3,900,300,0\n"),
        ("load_info.csv", "id,node,p_specified\n11,2,250000\n"),
        ("customers.csv", "node,consumption,date\n2,250,2020-01-31\n"),
        ("kunden.csv", "Kunde,Strasse,Leistung\nA,Weg,250\nB,Weg,130\n"),
        ("gens.csv", "id,node,p_specified\n11,2,250000\n"),
        ("switches.csv", "name,position\ns1,open\n"),
        ("schalter.csv", "Name,Stellung\ns1,offen\n"),
        ("transformers.csv", "name,hv,lv\nt,1,2\n"),
        ("other.csv", "at,kvar\n2,300\n"),
        ("ties.csv", "one,other\nMill,Farm\n"),
        ("more_lines.csv", "from,to,r_ohm,x_ohm\n1,3,1,1\n"),
        ("load_costs.csv", "at,kw,eur\n2,5,7\n"),
        ("loads.xlsx", ""),
    ],
)
def test_no_table_of_equipment_is_left_out(name, text):
    assert name in refusal({"lines.csv": LINES, name: text})


def test_named_columns_drop_no_numbers_quietly():
    columns = "from,to,r_ohm,x_ohm,p_kw,q_kvar"
    with pytest.warns(FastrlfWarning, match="row 1 is too short for data"):
        read("3 1 4\n1 2 2 1 400 100\n", columns=columns)
    with pytest.raises(InputError, match="no row has numbers for the 6 columns"):
        read("1 2 2\n2 3 3\n", columns=columns)


def test_a_column_of_dates_does_not_make_a_profile():
    loads = "bus,p_kw,q_kvar,date\n2,400,100,2020-01-31\n"
    with warnings.catch_warnings(action="ignore"):
        assert read({"lines.csv": LINES, "loads.csv": loads}).p_load_mw.sum() == 0.4


def test_loads_in_a_file_that_is_no_table_are_announced():
    with pytest.warns(FastrlfWarning) as caught:
        read({"lines.csv": LINES, "loads.m": "x = [2 400 100];"})
    assert "loads.m is left out" in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("README.txt", "Feeder 7 of 2024\nIt has 3 buses and 2 lines, 11 kV.\n"),
        ("survey.txt", "Drawn up in the spring of 2024\nby the planning office\n"),
        ("load_coordinates.csv", "bus,x,y\n2,40,25\n"),
        ("day.csv", "time,p_kw_2,q_kvar_2\n00:00,4,1\n"),
        ("bus_results.csv", "bus,vm_pu\n2,0.98\n"),
    ],
)
def test_what_plainly_is_no_equipment_is_left_out(name, text):
    with pytest.warns(FastrlfWarning, match=f"{name} holds no table of the network"):
        net = read({"lines.csv": LINES, "loads.csv": LOADS, name: text})
    assert net.p_load_mw.sum() == pytest.approx(1.3)
