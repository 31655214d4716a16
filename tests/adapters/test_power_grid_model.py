"""The drop-in against power-grid-model itself, on random grids."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf

pgm = pytest.importorskip("power_grid_model")

from power_grid_model import errors  # noqa: E402
from power_grid_model.utils import json_serialize  # noqa: E402

from fastrlf.adapters.power_grid_model import PowerGridModel  # noqa: E402

pytestmark = pytest.mark.usefixtures("quiet")
GROUPS = [
    (2, 1, 5),
    (1, 1, 0),
    (1, 1, 6),
    (0, 4, 11),
    (1, 2, 1),
    (2, 4, 0),
    (4, 1, 1),
    (0, 1, 0),
    (2, 2, 0),
]


def rows(kind, name, shape, **columns):
    found = pgm.initialize_array(kind, name, shape)
    for key, values in columns.items():
        found[key] = values
    return found


def random_grid(seed, symmetric):
    """A ring at 10 kV behind a three-winding transformer, and one transformer down to 400 V."""
    rng, data, ids = np.random.default_rng(seed), {}, iter(range(100, 999))

    def add(name, count, **columns):
        data[name] = rows(
            "input", name, count, **{"id": [next(ids) for _ in range(count)]} | columns
        )

    def ends(start, end, chance=0.9):
        status = rng.random((2, len(start))) < chance
        return {
            "from_node": start,
            "to_node": end,
            "from_status": status[0],
            "to_status": status[1],
        }

    def tap(sides, size):
        reach = rng.choice([-4, 4])
        return {
            "tap_side": rng.integers(sides),
            "tap_pos": rng.integers(-5, 6),
            "tap_min": -reach,
            "tap_max": reach,
            "tap_nom": 0,
            "tap_size": size,
        }

    add("node", 9, id=range(9), u_rated=[50e3, *[10e3] * 6, 20e3, 400])
    add(
        "source",
        2,
        node=[0, rng.choice([0, 7])],
        status=[1, rng.random() < 0.3],
        u_ref=1.02,
        sk=[rng.choice([1e9, 1e10]), 1e7],
        z01_ratio=2,
    )
    windings = {
        "u1": 51e3,
        "u2": 10.2e3,
        "u3": 20e3,
        "sn_1": 2e7,
        "sn_2": 1.5e7,
        "sn_3": 5e6,
        "i0": 0.002,
        "p0": 1e4,
    }
    windings |= {
        "uk_12": 0.1,
        "uk_13": 0.06,
        "uk_23": 0.05,
        "uk_12_max": 0.11,
        "pk_12": 5e4,
        "pk_13": 2e4,
        "pk_23": 2e4,
    }
    windings |= {
        "winding_1": 1,
        "winding_2": 1,
        "winding_3": 2,
        "clock_12": 0,
        "clock_13": 1,
        "r_grounding_2": 1,
    }
    add(
        "three_winding_transformer",
        1,
        node_1=0,
        node_2=1,
        node_3=7,
        status_1=1,
        status_2=1,
        status_3=rng.random() < 0.8,
        **windings,
        **tap(3, 150),
    )
    ohms = {
        "r1": 0.5,
        "x1": 0.4,
        "c1": 3e-7,
        "tan1": 0.002,
        "r0": 1.4,
        "x0": 1.1,
        "c0": 2e-7,
        "tan0": 0,
    }
    add("line", 4, **ends([1, 2, 4, 5], [2, 3, 3, 1]), **ohms, i_n=300)
    matrix = {
        f"{k}_{a}{b}": rng.uniform(0.9, 1.1) * (0.7 if a == b else 0.2)
        for k in "rx"
        for n, a in enumerate("abcn")
        for b in "abcn"[: n + 1]
    }
    add("asym_line", 1, **ends([4], [5]), **matrix, c0=1e-7, c1=2e-7, i_n=200)
    add("link", 1, **ends([2], [6]))
    high, low, clock = GROUPS[rng.integers(len(GROUPS))]
    windings = {
        "u1": 10.2e3,
        "u2": 410,
        "sn": 4e5,
        "uk": 0.05,
        "uk_min": 0.045,
        "pk": 4e3,
        "pk_max": 5e3,
        "i0": 0.01,
        "p0": 500,
    }
    windings |= {
        "winding_from": high,
        "winding_to": low,
        "clock": clock,
        "r_grounding_to": 0.01,
        "x_grounding_from": 2,
    }
    add(
        "transformer",
        1,
        **ends([3], [8], 0.95),
        **windings,
        **(own := tap(2, 0)) | {"tap_size": (200, 8)[own["tap_side"]]},
    )
    if symmetric:
        add(
            "generic_branch",
            1,
            **ends([1], [4]),
            r1=1,
            x1=2,
            g1=1e-6,
            b1=1e-5,
            k=1.01,
            theta=0.01,
            sn=1e6,
        )
    add("shunt", 1, node=5, status=1, g1=1e-5, b1=2e-3, g0=0, b0=1e-3)
    for name in ("sym_load", "sym_gen", "asym_load", "asym_gen"):
        at = np.append(rng.integers(1, 7, 2), 8 if low in (1, 4) and high != 0 else 3)
        shape = (3, 3)[: 1 + name.startswith("a")]
        size = np.where(at == 8, 3e4, 3e5).reshape(3, *[1] * (len(shape) - 1))
        powers = {
            "p_specified": size * rng.random(shape),
            "q_specified": size * rng.random(shape) / 3,
        }
        add(name, 3, node=at, status=rng.random(3) < 0.9, type=rng.integers(3, size=3), **powers)
    band = {
        "u_set": rng.uniform(385, 415),
        "u_band": rng.uniform(10, 30),
        "line_drop_compensation_r": 0.02,
        "line_drop_compensation_x": 0.01,
    }
    add(
        "transformer_tap_regulator",
        1,
        regulated_object=data["transformer"]["id"],
        status=1,
        control_side=1,
        **band,
    )
    return data


def updates_for(data, rng):
    load, line = data["asym_load"], data["line"]
    powers = load["p_specified"] * rng.choice([np.nan, 0.5, 1.2], (4, 3, 3))
    sparse = rows("update", "line", 2, id=line["id"][[3, 0]], to_status=[0, 1])
    return {
        "asym_load": rows("update", "asym_load", (4, 3), id=load["id"], p_specified=powers),
        "sym_gen": {"status": rng.integers(2, size=(4, 3), dtype=np.int8)},
        "source": rows(
            "update",
            "source",
            (4, 1),
            id=data["source"]["id"][0],
            u_ref=rng.uniform(1, 1.03, (4, 1)),
        ),
        "transformer": {
            "id": np.tile(data["transformer"]["id"], (4, 1)),
            "tap_pos": np.array([[1], [-128], [1], [9]], np.int8),
        },
        "line": {"indptr": np.array([0, 0, 2, 2, 2]), "data": sparse},
    }


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, table in expected.items():
        for key in table if isinstance(table, dict) else table.dtype.names:
            ours, theirs = found[name][key], table[key]
            if key == "u_angle":
                ours, theirs = np.exp(1j * ours), np.exp(1j * theirs)
            elif key == "pf":  # which is noise where nothing flows
                ours, theirs = (each * (table["s"] > 1e3) for each in (ours, theirs))
            atol = {"p": 2, "q": 2, "s": 2, "i": 1e-3}.get(key.partition("_")[0], 1e-5)
            assert_allclose(ours, theirs, rtol=1e-5, atol=atol, err_msg=f"{name} {key}")


@given(
    seed=st.integers(0, 2**32),
    symmetric=st.booleans(),
    batch=st.booleans(),
    strategy=st.sampled_from(list(pgm.TapChangingStrategy)),
)
def test_random_grids_give_the_hosts_outputs(seed, symmetric, batch, strategy):
    data = random_grid(seed, symmetric)
    update = updates_for(data, np.random.default_rng(seed)) if batch else None
    options = {"symmetric": symmetric, "update_data": update, "tap_changing_strategy": strategy}
    try:
        expected = pgm.PowerGridModel(data).calculate_power_flow(**options)
    except errors.PowerGridError:
        assume(False)
    live = expected["node"]["u_pu"][expected["node"]["energized"] > 0]
    assume(np.abs(live - 1).max() < 0.2)  # it returns false voltages behind an unearthed winding
    if strategy != pgm.TapChangingStrategy.disabled:  # it can overlook a regulator that is fed
        acts = expected["transformer_tap_regulator"]["energized"][..., 0]
        assume(np.array_equal(acts, expected["node"]["energized"][..., 8]))
    assert_same(PowerGridModel(data).calculate_power_flow(**options), expected)


@pytest.mark.parametrize(
    "wanted",
    [
        ["node"],
        {"node": ["u_pu", "p"], "line": None},
        pgm.ComponentAttributeFilterOptions.everything,
    ],
    ids=str,
)
def test_outputs_updates_and_products_take_the_hosts_forms(wanted):
    data = random_grid(2, True)
    columnar = {
        name: {key: own[key].copy() for key in own.dtype.names} for name, own in data.items()
    }
    update, found = updates_for(data, np.random.default_rng(0)), []
    parts = [{"asym_load": update["asym_load"]}, {key: update[key] for key in ("source", "line")}]
    for model in (PowerGridModel(columnar), pgm.PowerGridModel(columnar)):
        other = model.copy()
        other.update(
            update_data={
                "sym_load": rows(
                    "update", "sym_load", 1, id=data["sym_load"]["id"][1], q_specified=9e4
                )
            }
        )
        found.append(
            [
                each.calculate_power_flow(
                    update_data=parts, output_component_types=wanted, threading=2
                )
                for each in (model, other)
            ]
        )
    for ours, theirs in zip(*found, strict=True):
        assert_same(ours, theirs)


def test_failed_scenarios_are_nan_and_raise_the_hosts_errors():
    data = random_grid(2, True)
    data["sym_load"][["node", "status", "type"]] = (1, 1, 0)
    model, own = PowerGridModel(data), data["sym_load"]["id"][0]
    update = {
        "sym_load": rows(
            "update",
            "sym_load",
            (3, 1),
            id=[[own], [own], [5000]],
            p_specified=[[1e5], [1e11], [0]],
        )
    }
    with pytest.raises(errors.PowerGridBatchError) as caught:
        model.calculate_power_flow(update_data=update)
    assert [type(each).__name__ for each in caught.value.errors] == [
        "IterationDiverge",
        "IDNotFound",
    ]
    found = model.calculate_power_flow(update_data=update, continue_on_batch_error=True)
    assert_array_equal(np.isnan(found["node"]["u"]).all(axis=1), [False, True, True])
    assert model.batch_error.failed_scenarios.tolist() == [1, 2]
    for call, name in (
        (model.calculate_state_estimation, "state estimation"),
        (model.calculate_short_circuit, "short circuit"),
    ):
        with pytest.raises(fastrlf.UnsupportedError, match=name):
            call()


@pytest.mark.parametrize(
    ("name", "key", "value", "kind"),
    [
        ("line", "id", 0, "ConflictID"),
        ("line", "to_node", 77, "IDNotFound"),
        ("line", "to_node", 8, "ConflictVoltage"),
        ("three_winding_transformer", "clock_12", 1, "InvalidTransformerClock"),
    ],
)
def test_a_faulty_input_raises_what_the_host_raises(name, key, value, kind):
    data = random_grid(2, True)
    data[name][key][0] = value
    for make in (pgm.PowerGridModel, PowerGridModel):
        with pytest.raises(getattr(errors, kind)):
            make(data)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_read_opens_its_files(symmetric, compact, tmp_path):
    data = random_grid(2, symmetric)
    (tmp_path / "input.json").write_text(json_serialize(data, use_compact_list=compact))
    expected = (
        pgm.PowerGridModel(data).calculate_power_flow(symmetric=symmetric)["node"]["u_pu"].ravel()
    )
    result = fastrlf.solve(fastrlf.read(tmp_path / "input.json", unbalanced=not symmetric))
    assert_allclose(np.nan_to_num(result.vm_pu[: len(expected)]), expected, atol=1e-5)
