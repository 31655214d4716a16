"""pandapower's JSON files, decoded without pandapower's decoder."""

import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import SplineCharacteristic

import fastrlf
from tests.support import two_bus_voltages


def solved():
    net = pn.simple_four_bus_system()
    pp.runpp(net, numba=False)
    return net


def voltages(document, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(document))
    return fastrlf.solve(fastrlf.read(tmp_path / "net.json")).vm_pu


@pytest.mark.parametrize("way", ["entry", "cell", "escaped cell", "eval", "table in a file"])
def test_a_file_runs_imports_and_opens_nothing(way, tmp_path, monkeypatch):
    marker, net = tmp_path / "marker", solved()
    code = f"open({str(marker)!r}, 'w').close()"
    (tmp_path / "planted.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(net))
    entries, tag = document["_object"], {"_module": "planted", "_class": "X", "_object": "{}"}
    if way == "table in a file":
        (tmp_path / "table.json").write_text(entries["bus"]["_object"])
        entries["bus"]["_object"] = str(tmp_path / "table.json")
        with pytest.raises(fastrlf.InputError, match="the entry 'bus' is not as"):
            voltages(document, tmp_path)
        return
    if way.endswith("cell"):
        cell = json.dumps(tag).replace("_module", r"_modul\u0065" if way != "cell" else "_module")
        entries["bus"]["_object"] = entries["bus"]["_object"].replace('"bus2"', cell)
        assert cell in entries["bus"]["_object"]
    else:
        entries["name"] = (
            tag if way == "entry" else {"_module": "builtins", "_class": "eval", "_object": code}
        )
    np.testing.assert_allclose(voltages(document, tmp_path), net.res_bus.vm_pu, atol=1e-8)
    assert not marker.exists()
    assert "planted" not in sys.modules


def test_a_net_inside_a_string(tmp_path):
    net = solved()
    document = json.loads(pp.to_json(net))
    document["_object"] = json.dumps(document["_object"])
    np.testing.assert_allclose(voltages(document, tmp_path), net.res_bus.vm_pu, atol=1e-8)


def test_version_1_with_its_kilowatts_and_signs(tmp_path):
    def table(**columns):
        return {name: dict(enumerate(cells)) for name, cells in columns.items()}

    unit = {"bus": [1], "scaling": [1.0], "in_service": [True]}
    document = {
        "version": 1.6,
        "sn_kva": 1000,
        "bus": table(name=["a", "b"], vn_kv=[10, 10], type=["b", "b"], in_service=[True, True]),
        "line": table(
            from_bus=[0], to_bus=[1], length_km=[2], r_ohm_per_km=[1], x_ohm_per_km=[2], df=[1],
            c_nf_per_km=[0], max_i_ka=[1], parallel=[1], in_service=[True],
        ),
        "ext_grid": table(bus=[0], vm_pu=[1], va_degree=[0], in_service=[True]),
        "load": table(p_kw=[1300], q_kvar=[500], **unit),
        "sgen": table(p_kw=[-300], q_kvar=[0], type=["PV"], **unit),
        "gen": table(p_kw=[], vm_pu=[], bus=[], scaling=[], in_service=[]),
    }  # fmt: skip
    assert voltages(document, tmp_path)[1] == pytest.approx(two_bus_voltages(1, 0.5, 0.02, 0.04)[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_characteristics_stay_data_and_still_count(tmp_path):
    net = solved()
    before = net.res_bus.vm_pu.copy()
    SplineCharacteristic(net, [-2, 0, 2], [5, 8, 9])
    net.trafo = net.trafo.drop(columns="tap_dependency_table").assign(
        tap_dependent_impedance=True,
        vk_percent_characteristic=0,
        vkr_percent_characteristic=np.nan,
        tap_pos=1,
    )
    net.pop("trafo_characteristic_table", None)
    pp.runpp(net, numba=False)
    assert not np.allclose(before, net.res_bus.vm_pu)
    np.testing.assert_allclose(
        voltages(json.loads(pp.to_json(net)), tmp_path), net.res_bus.vm_pu, atol=1e-8
    )


@pytest.mark.parametrize("text", ["[1]", '"x"', "{", '{"bus": 3, "line": 4}', "[" * 10**5])
def test_other_json_is_refused(text, tmp_path):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(fastrlf.InputError, match="net.json"):
        fastrlf.read(tmp_path / "net.json")


def test_pandapowers_workbook_is_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "net.xlsx") as book:
        for name, frame in pp.io_utils.to_dict_of_dfs(solved()).items():
            frame.to_excel(book, sheet_name=name[:31])
    with pytest.raises(fastrlf.UnsupportedError, match="tables of a pandapower net.*to_json"):
        fastrlf.read(tmp_path / "net.xlsx")
