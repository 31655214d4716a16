"""Every table and column of pandapower's format has a role, and the reader acts on it."""

import importlib
import inspect
import json
import pkgutil

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.network_structure import get_structure_dict

import fastrlf
from fastrlf import FastrlfWarning
from fastrlf.adapters.pandapower import from_pandapower, runpp
from fastrlf.io.pandapower import fields
from fastrlf.io.pandapower.settings import Settings
from fastrlf.io.pandapower.tables import Tables, major_and_minor
from fastrlf.network.field_roles import Role

CREATORS = {
    **{name: [f"create_{name}"] for name in fields.COLUMNS if hasattr(pp, f"create_{name}")},
    "line": ["create_line", "create_line_from_parameters"],
    "trafo": ["create_transformer", "create_transformer_from_parameters"],
    "trafo3w": ["create_transformer3w", "create_transformer3w_from_parameters"],
}
NO_COLUMNS = {"net", "index", "kwargs", "check", "geodata", "coords"}  # arguments of those


def unlisted(table, columns):
    return {f"{table}.{column}" for column in columns if column not in fields.COLUMNS[table]}


def test_every_entry_of_a_net_has_a_role():
    entries = {*pp.create_empty_network(), *get_structure_dict()}
    public = {name for name in entries if not name.startswith(fields.PRIVATE_PREFIXES)}
    assert public - fields.ENTRIES.keys() == set()
    assert major_and_minor(pp.__format_version__) <= fields.NEWEST_FORMAT


def test_every_column_of_the_structure_has_a_role():
    empty = pp.create_empty_network()
    structure = get_structure_dict()
    for table in fields.COLUMNS:
        assert not unlisted(table, [*empty.get(table, ()), *structure.get(table, ())])


@pytest.mark.parametrize("table", CREATORS)
def test_every_argument_of_a_create_function_has_a_role(table):
    for creator in CREATORS[table]:
        arguments = inspect.signature(getattr(pp, creator)).parameters
        assert not unlisted(table, arguments.keys() - NO_COLUMNS)


def test_every_column_of_the_validation_schemas_has_a_role():
    package = pytest.importorskip("pandapower.network_schema")
    tables = {module.name for module in pkgutil.iter_modules(package.__path__)}
    modelled_tables = tables & fields.COLUMNS.keys()
    assert len(modelled_tables) > 15
    for table in modelled_tables:
        module = importlib.import_module(f"{package.__name__}.{table}")
        assert not unlisted(table, getattr(module, f"{table}_schema").columns)


def test_whatever_is_not_modelled_has_a_reason():
    for roles in (fields.ENTRIES, *fields.COLUMNS.values()):
        assert all(role is Role.MODELLED or reason for role, reason in roles.values())


def test_the_reader_sees_only_modelled_columns():
    loads = Tables(pn.simple_four_bus_system(), Settings())["load"]
    assert "p_mw" in loads
    assert "sn_mva" in loads.all_columns
    assert "sn_mva" not in loads


@pytest.fixture
def net():
    """Four buses, with a transformer whose tap changer is complete."""
    net = pn.simple_four_bus_system()
    pp.create_shunt(net, 3, 0.001)
    return net


@pytest.mark.parametrize("table", fields.EQUIPMENT)
def test_equipment_is_refused_while_it_is_in_service(net, table):
    net[table] = pd.DataFrame({"in_service": [False, True]})
    with pytest.raises(fastrlf.UnsupportedError, match=f"{table} 1 is not modelled"):
        from_pandapower(net)
    net[table]["in_service"] = False
    assert len(from_pandapower(net).bus_ids) == 4


@pytest.mark.parametrize("call", [runpp, from_pandapower])
@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        ("trafo", {"tap_pos": 2, "tap_neutral": np.nan}, "tap_pos of trafo 0 .* tap_neutral"),
        ("trafo", {"tap_pos": 2, "tap_side": None}, "tap_pos of trafo 0"),
        ("trafo", {"tap_pos": 2, "tap_changer_type": "Tabular"}, "tap_pos of trafo 0"),
        ("trafo", {"tap2_pos": 1}, "tap2_pos of trafo 0"),
        ("trafo", {"tap2_dependency_table": True}, "tap2_dependency_table of trafo 0"),
        ("trafo", {"tap_dependent_impedance": True}, "tap_dependency_table has taken its place"),
        ("trafo", {"tap_phase_shifter": True, "tap_changer_type": None}, "tap_phase_shifter of"),
        ("load", {"const_z_percent": 40}, "const_z_percent of load 0, load 1"),
        ("shunt", {"controllable": True}, "controllable of shunt 0 .* holds a voltage"),
    ],
)
def test_a_column_that_is_set_to_no_effect_is_reported(net, call, table, changes, message):
    net[table] = net[table].assign(**changes)
    with pytest.warns(FastrlfWarning, match=message):
        call(net)


def test_a_tabled_tap_on_no_side_is_reported(net):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0], "step": 0, "voltage_ratio": 0.95, "angle_deg": 0}
    ).assign(vk_percent=4, vkr_percent=1)
    net.trafo = net.trafo.assign(
        tap_dependency_table=True, id_characteristic_table=0, tap_side=None
    )
    with pytest.warns(FastrlfWarning, match="tap_pos of trafo 0 has no effect"):
        from_pandapower(net)


def test_a_users_column_is_reported_only_in_a_newer_format(net):
    net.line["owner"] = "the town"
    from_pandapower(net)  # a warning would fail the test
    net["format_version"] = "9.0.0"
    with pytest.warns(FastrlfWarning, match="line.owner"):
        from_pandapower(net)


def test_an_open_switch_of_an_unknown_kind_is_refused(net):
    pp.create_switch(net, 1, 0, "l", closed=False)
    net.switch["et"] = "line"
    with pytest.raises(fastrlf.InputError, match="switch 0: its et must be"):
        from_pandapower(net)


def test_the_costs_of_version_1_are_not_lost_without_a_word(net, tmp_path):
    document = json.loads(pp.to_json(net))
    document["_object"]["polynomial_cost"] = {"element": {"0": 0}, "c": {"0": [[1, 0]]}}
    (tmp_path / "net.json").write_text(json.dumps(document))
    [phrase] = fastrlf.read(tmp_path / "net.json").unmodelled_limits
    assert "polynomial_cost" in phrase
