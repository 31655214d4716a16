"""power-grid-model's files, and the table of its components and attributes."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastrlf
from fastrlf import FastrlfWarning, InputError, UnsupportedError
from fastrlf.io.grid_model.components import Component
from fastrlf.io.grid_model.fields import COMPONENTS, WHOLE_NUMBERS, value_shape
from fastrlf.network.field_roles import Role
from tests.adapters.grid_model import pgm, random_grid, small_grid

utils = pytest.importorskip("power_grid_model.utils")


@pytest.mark.parametrize("kind", ["input", "update"])
def test_every_attribute_of_the_host_is_in_the_table(kind):
    for component, meta_data in pgm.power_grid_meta_data[kind].items():
        fields = COMPONENTS[component.value]
        for attribute in meta_data.dtype.names:
            dtype = meta_data.dtype[attribute]
            label = f"{component.value} {attribute}"
            assert attribute in (fields.attributes if kind == "input" else fields.updatable), label
            role, reason = fields.attributes[attribute]
            assert role is Role.MODELLED or reason, label
            assert value_shape(component.value, attribute) == dtype.shape, label
            unset = np.iinfo(dtype).min if dtype.kind == "i" else None
            assert WHOLE_NUMBERS.get(attribute) == unset, label


@pytest.mark.usefixtures("quiet")
def test_every_modelled_attribute_is_read(monkeypatch):
    from fastrlf.adapters.power_grid_model import PowerGridModel

    read = set()
    get = Component.get

    def noting_get(component, attribute, *default):
        read.add((component.name, attribute))
        return get(component, attribute, *default)

    monkeypatch.setattr(Component, "get", noting_get)
    for symmetric in (True, False):
        model = PowerGridModel(random_grid(2, symmetric))
        model.calculate_power_flow(symmetric=symmetric, tap_changing_strategy="any_valid_tap")
    modelled = {
        (name, attribute)
        for name, fields in COMPONENTS.items()
        for attribute, (role, _) in fields.attributes.items()
        if role is Role.MODELLED and fields.role is Role.MODELLED
    }
    assert modelled - read == set()


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_file_gives_the_hosts_voltages(symmetric, compact, tmp_path):
    data = random_grid(2, symmetric)
    path = tmp_path / "input.json"
    path.write_text(utils.json_serialize(data, use_compact_list=compact))
    outputs = pgm.PowerGridModel(data).calculate_power_flow(symmetric=symmetric)
    expected = outputs["node"]["u_pu"].ravel()
    result = fastrlf.solve(fastrlf.read(path, unbalanced=not symmetric))
    assert_allclose(np.nan_to_num(result.vm_pu[: len(expected)]), expected, atol=1e-5)


@pytest.fixture
def file_with(tmp_path):
    """Writes the small grid, with some attributes in the first element of one component."""

    def write(name, attributes):
        data = small_grid()
        del data["transformer_tap_regulator"]
        document = json.loads(utils.json_serialize(data))
        document["data"].setdefault(name, [{}])[0].update(attributes)
        path = tmp_path / "input.json"
        path.write_text(json.dumps(document))
        return path

    return write


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("sym_load", {"id_reference": {"table": "load", "index": 9}}),
        ("node", {"Name": 17, "owner": "town", "place": [5.1, 52.3]}),
        ("transformer", {"tap_pos": -128}),
        ("transformer", {"tap_pos": None}),
        ("asym_voltage_sensor", {"id": 20, "measured_object": 1, "u_measured": [1, 2, 3]}),
        ("fault", {"id": 20, "status": 1, "fault_object": 2}),
    ],
)
def test_extras_and_unset_values_are_taken_as_the_host_takes_them(name, attributes, file_with):
    path = file_with(name, attributes)
    outputs = pgm.PowerGridModel(utils.json_deserialize(path.read_text())).calculate_power_flow()
    assert_allclose(fastrlf.solve(fastrlf.read(path)).vm_pu, outputs["node"]["u_pu"], atol=1e-6)


def test_a_number_under_an_unknown_name_gets_a_warning(file_with):
    with pytest.warns(FastrlfWarning, match="source has no attribute 'Sk'"):
        fastrlf.read(file_with("source", {"Sk": 1e6}))


@pytest.mark.parametrize(
    ("name", "attributes", "error", "message"),
    [
        ("voltage_regulator", {"id": 20, "u_ref": 1}, UnsupportedError, "voltage_regulator 20"),
        ("heat_sensor", {"id": 20}, UnsupportedError, "does not know the component 'heat_sensor'"),
        ("sym_load", {"p_specified": None}, InputError, "sym_load 7: p_specified"),
        ("asym_load", {"q_specified": 5}, InputError, "q_specified of each asym_load.*three"),
        ("line", {"r1": {"value": 1}}, InputError, "r1 of each line must be a number"),
        ("line", {"to_status": 0.5}, InputError, "to_status of line must hold whole numbers"),
        ("source", {"sk": 0}, InputError, "source 6: sk must be a positive number"),
        ("source", {"u_ref": None}, InputError, "source 6: u_ref"),
    ],
)
def test_what_cannot_be_read_is_named(name, attributes, error, message, file_with):
    with pytest.raises(error, match=message):
        fastrlf.read(file_with(name, attributes))
