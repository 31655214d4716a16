"""The drop-in against power-grid-model itself."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf
from tests.adapters.grid_model import (
    LOW_VOLTAGE_NODE,
    assert_same_outputs,
    pgm,
    random_grid,
    random_updates,
    records,
    small_grid,
    update_of,
)

errors = pytest.importorskip("power_grid_model.errors")
PowerGridModel = pytest.importorskip("fastrlf.adapters.power_grid_model").PowerGridModel

pytestmark = pytest.mark.usefixtures("quiet")
REGULATOR = "transformer_tap_regulator"
UNSET = -128


def assert_as_host(data, **options):
    expected = pgm.PowerGridModel(data).calculate_power_flow(**options)
    assert_same_outputs(PowerGridModel(data).calculate_power_flow(**options), expected)


@given(
    seed=st.integers(0, 2**32),
    symmetric=st.booleans(),
    batch=st.booleans(),
    strategy=st.sampled_from(list(pgm.TapChangingStrategy)),
)
def test_random_grids_give_the_hosts_outputs(seed, symmetric, batch, strategy):
    data = random_grid(seed, symmetric)
    update = random_updates(data, seed) if batch else None
    options = {"symmetric": symmetric, "update_data": update, "tap_changing_strategy": strategy}
    try:
        expected = pgm.PowerGridModel(data).calculate_power_flow(**options)
    except errors.PowerGridError:
        assume(False)
    nodes = expected["node"]
    live_vm = nodes["u_pu"][nodes["energized"] > 0]
    assume(np.abs(live_vm - 1).max() < 0.2)  # it returns false voltages behind an unearthed winding
    if strategy != pgm.TapChangingStrategy.disabled:  # it can overlook a regulator that is fed
        is_acting = expected[REGULATOR]["energized"][..., 0]
        assume(np.array_equal(is_acting, nodes["energized"][..., LOW_VOLTAGE_NODE]))
    assert_same_outputs(PowerGridModel(data).calculate_power_flow(**options), expected)


@pytest.mark.parametrize(
    "wanted",
    [
        ["node"],
        {"node": ["u_pu", "p"], "line": None},
        pgm.ComponentAttributeFilterOptions.everything,
    ],
    ids=str,
)
def test_columnar_data_and_products_take_the_hosts_forms(wanted):
    data = random_grid(2, True)
    columnar = {
        name: {attribute: table[attribute].copy() for attribute in table.dtype.names}
        for name, table in data.items()
    }
    update = random_updates(data, 0)
    batches = [
        {"asym_load": update["asym_load"]},
        {"source": update["source"], "line": update["line"]},
    ]
    assert_as_host(columnar, update_data=batches, output_component_types=wanted, threading=2)


def test_an_update_changes_only_its_own_copy():
    def original_and_updated(model_class):
        model = model_class(small_grid())
        other = model.copy()
        update = update_of("sym_load", 2, q_specified=[np.nan, 9e4])
        other.update(update_data=update)
        update["sym_load"]["q_specified"] = 0
        return model.calculate_power_flow(), other.calculate_power_flow()

    outputs = original_and_updated(PowerGridModel)
    for actual, expected in zip(outputs, original_and_updated(pgm.PowerGridModel), strict=True):
        assert_same_outputs(actual, expected)


@pytest.mark.parametrize(
    ("name", "element", "attribute", "earlier", "later"),
    [  # the later batch gives the input's value again, and then nothing
        ("sym_load", 7, "status", 0, [1, UNSET]),
        ("sym_load", 7, "p_specified", 1e5, [8e5, np.nan]),
        ("asym_load", 9, "p_specified", 5e3, [[1e4, np.nan, 3e4], [np.nan] * 3]),
        ("transformer", 5, "tap_pos", 3, [1, UNSET]),
        ("line", 4, "to_status", 0, [1, UNSET]),
        ("source", 6, "u_ref", 1.04, [1.0, np.nan]),
    ],
)
def test_the_last_batch_that_gives_a_value_counts(name, element, attribute, earlier, later):
    batches = [
        update_of(name, (1, 1), id=element, **{attribute: earlier}),
        update_of(name, (2, 1), id=element, **{attribute: np.array(later)[:, None]}),
    ]
    assert_as_host(small_grid(), update_data=batches)


def test_an_input_may_leave_set_points_to_the_updates():
    data = small_grid()
    data["source"]["u_ref"] = np.nan
    data["sym_load"]["p_specified"] = np.nan
    update = update_of("source", (2, 1), u_ref=1.02)
    update |= update_of("sym_load", (2, 2), p_specified=[1e5, np.nan], status=[1, 0])
    assert_as_host(data, update_data=update)


def test_a_power_that_nothing_gives_fails_its_scenario():
    data = small_grid()
    data["sym_load"]["p_specified"][0] = np.nan
    model = PowerGridModel(data)
    update = update_of("sym_load", (2, 1), id=7, p_specified=[[1e5], [np.nan]])
    with pytest.raises(errors.PowerGridBatchError, match="sym_load 7: p_specified") as caught:
        model.calculate_power_flow(update_data=update)
    assert caught.value.failed_scenarios.tolist() == [1]

    model.update(update_data=update_of("sym_load", 1, id=8, p_specified=1e5))
    with pytest.raises(errors.PowerGridError, match="sym_load 7: p_specified"):
        model.calculate_power_flow()


def test_an_unset_code_is_no_change_in_a_column_of_any_type():
    model = PowerGridModel(small_grid())
    update = {"transformer": {"tap_pos": np.array([[UNSET]], np.int64)}}
    updated = model.calculate_power_flow(update_data=update)
    assert_allclose(updated["node"]["u"][0], model.calculate_power_flow()["node"]["u"])


def test_updates_of_the_sources_impedance_count():
    """The host takes these from version 1.13 on."""
    data = small_grid()
    update = {"source": {"sk": np.array([[2e7]]), "rx_ratio": np.array([[0.4]])}}
    updated = PowerGridModel(data).calculate_power_flow(update_data=update)
    data["source"][["sk", "rx_ratio"]] = (2e7, 0.4)
    expected = pgm.PowerGridModel(data).calculate_power_flow()
    assert_allclose(updated["node"]["u"][0], expected["node"]["u"])


def test_options_may_be_the_numbers_of_the_hosts_enums():
    assert_as_host(small_grid(), calculation_method=1, tap_changing_strategy=2)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ({"sym_load": {"p_spec": np.ones((1, 2))}}, "sym_load has no attribute 'p_spec'"),
        ({"sym_load": {"type": np.ones((1, 2), np.int8)}}, "cannot change type of sym_load"),
        ({"sym_load": {"status": np.full((1, 2), 0.5)}}, "status of sym_load must hold whole"),
        ({"asym_load": {"p_specified": np.ones((2, 1))}}, "three phases in p_specified"),
        ({"sym_load": {"p_specified": np.ones((2, 2)), "status": np.ones((3, 2))}}, "one shape"),
        ({"line": {"indptr": [0, 1, 5], "data": records("update", "line", 2, id=4)}}, "indptr"),
        ({"voltage_regulator": {"id": [[3]], "u_ref": [[1.0]]}}, "voltage_regulator 3 holds"),
    ],
)
def test_no_part_of_an_update_is_passed_over(update, message):
    with pytest.raises(errors.PowerGridError, match=message):
        PowerGridModel(small_grid()).calculate_power_flow(update_data=update)


def test_failed_scenarios_are_nan_and_raise_the_hosts_errors():
    model = PowerGridModel(small_grid())
    update = update_of("sym_load", (3, 1), id=[[7], [7], [5000]], p_specified=[[1e5], [1e11], [0]])
    with pytest.raises(errors.PowerGridBatchError) as caught:
        model.calculate_power_flow(update_data=update)
    reasons = [type(error).__name__ for error in caught.value.errors]
    assert reasons == ["IterationDiverge", "IDNotFound"]

    outputs = model.calculate_power_flow(update_data=update, continue_on_batch_error=True)
    assert_array_equal(np.isnan(outputs["node"]["u"]).all(axis=1), [False, True, True])
    assert model.batch_error.failed_scenarios.tolist() == [1, 2]


@pytest.mark.parametrize("calculation", ["state estimation", "short circuit"])
def test_other_calculations_are_refused_by_name(calculation):
    calculate = getattr(PowerGridModel(small_grid()), f"calculate_{calculation.replace(' ', '_')}")
    with pytest.raises(fastrlf.UnsupportedError, match=calculation):
        calculate()


@pytest.mark.parametrize(
    ("name", "attribute", "value", "error"),
    [
        ("line", "id", 1, "ConflictID"),
        ("line", "to_node", 77, "IDNotFound"),
        ("line", "to_node", 3, "ConflictVoltage"),
        ("transformer", "clock", 0, "InvalidTransformerClock"),
        (REGULATOR, "regulated_object", 4, "InvalidRegulatedObject"),
        (REGULATOR, "control_side", 2, "MissingCaseForEnumError"),
        (REGULATOR, "control_side", 0, "AutomaticTapInputError"),
        (REGULATOR, "u_band", 0.01, "MaxIterationReached"),
    ],
)
@pytest.mark.parametrize("model_class", [pgm.PowerGridModel, PowerGridModel])
def test_a_faulty_input_raises_what_the_host_raises(model_class, name, attribute, value, error):
    data = small_grid()
    data[name][attribute] = value
    with pytest.raises(getattr(errors, error)):
        model_class(data).calculate_power_flow(tap_changing_strategy="any_valid_tap")


@pytest.mark.parametrize("tap_side", range(3))
def test_a_regulator_of_three_windings_needs_a_tap_that_moves_its_voltage(tap_side):
    data = random_grid(2, True)
    unit = data["three_winding_transformer"]
    unit[["tap_side", "status_3"]] = (tap_side, 1)
    settings = ["regulated_object", "control_side", "u_set", "u_band"]
    data[REGULATOR][settings] = (unit["id"][0], 1, 10e3, 400)
    data["source"] = data["source"][:1]
    if tap_side < 2:
        assert_as_host(data, tap_changing_strategy="any_valid_tap")
        return
    for model_class in (pgm.PowerGridModel, PowerGridModel):
        with pytest.raises(errors.AutomaticTapInputError):
            model_class(data).calculate_power_flow(tap_changing_strategy="any_valid_tap")


@pytest.mark.parametrize(
    ("attribute", "value"), [("tap_side", UNSET), ("tap_side", 2), ("tap_size", np.nan)]
)
def test_a_tap_is_never_dropped_for_want_of_a_setting(attribute, value):
    data = small_grid()
    data["transformer"][attribute] = value
    with pytest.raises(errors.PowerGridError, match=f"transformer 5: .*{attribute}"):
        PowerGridModel(data)
