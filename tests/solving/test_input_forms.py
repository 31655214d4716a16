"""Every public call gives the same answer for any layout, type and labelling of its arrays.

The forms come in a drawn order, as a kernel once kept the layout of its first call.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastrlf
from fastrlf import InputError, solve, solve_batch, solve_series
from fastrlf.manifolds import QE
from fastrlf.network import Generator, Storage

# Whole numbers, which every form holds exactly.
BALANCED = fastrlf.Network(
    base_mva=100,
    bus_ids=[30, 10, 20, 40],
    from_bus=[30, 10, 10],
    to_bus=[10, 20, 40],
    r_pu=0.02,
    x_pu=0.03,
    source_bus=30,
    vm_min_pu=0.8,
    vm_max_pu=1.1,
    gen_bus=[20, 40],
    gen_p_mw=[1, 2],
)
STORING = BALANCED.add(Storage("cell", 0, 100, 50))
UNBALANCED = fastrlf.UnbalancedNetwork(
    [
        fastrlf.network.Source("grid", "a", 66),
        fastrlf.network.Line("line", "a", "b", z1_ohm=1 + 2j, z0_ohm=3 + 6j),
        *(fastrlf.network.Load(name, f"b.{k}", kw=1) for k, name in enumerate("zyx", 1)),
        fastrlf.network.Load("w", "b", kw=1),
        Generator("v", "b.1", kw=1),
        Generator("u", "b.2", kw=1),
    ]
).replace(vm_max_pu=1.1)
LOADS = np.array([[0.0, 3, 5, 2], [1, 4, 0, 7], [2, 1, 6, 3]])
GENERATION = np.array([[1.0, 4], [3, 0], [2, 5]])


def strided(values, ids):
    return np.repeat(values, 2, axis=-1)[..., ::2]


def read_only(values, ids):
    copy = values.copy()
    copy.setflags(write=False)
    return copy


def unaligned(values, ids):
    copy = np.zeros(values.nbytes + 1, np.uint8)[1:].view(float).reshape(values.shape)
    copy[:] = values
    return copy


def shuffled_pandas(values, ids):
    if values.ndim == 1:
        return pd.Series(values, ids).iloc[::-1]
    return pd.DataFrame(values, columns=ids).iloc[:, ::-1]


FORMS = [
    lambda values, ids: np.asfortranarray(values),
    lambda values, ids: values[..., ::-1].copy()[..., ::-1],
    lambda values, ids: values.astype(np.float32),
    lambda values, ids: values.astype(np.int16, order="F"),
    lambda values, ids: values.astype(">f8"),
    lambda values, ids: values.tolist(),
    strided,
    read_only,
    unaligned,
    shuffled_pandas,
]


def calls(net):
    """For each public call, a function of a form that returns some of its numbers."""
    is_balanced = isinstance(net, fastrlf.Network)
    load_ids = net.bus_ids if is_balanced else net.load_ids
    gen_ids = np.arange(2) if is_balanced else net.gen_ids

    def one(form):
        return form(LOADS[1], load_ids)

    def many(form):
        return {
            "p_load_mw": form(LOADS, load_ids),
            "q_load_mvar": form(LOADS[::-1].copy(), load_ids),
        }

    def generating(form):
        return many(form) | {"gen_p_mw": form(GENERATION, gen_ids)}

    def gradient(form):
        ids = net.bus_ids if is_balanced else net.node_ids
        weights = form(np.arange(len(ids), dtype=float), ids)
        return fastrlf.sensitivities(solve(net)).gradient(weights)

    yield lambda form: solve(net, one(form), one(form)).vm_pu
    yield lambda form: solve(net.replace(p_load_mw=one(form))).p_from_mw
    yield lambda form: solve_batch(net, **many(form)).vm_pu
    yield lambda form: solve_batch(net, **generating(form), outputs="flows").p_from_mw
    yield lambda form: solve_series(net, **many(form), step_hours=1).vm_pu
    yield lambda form: solve_series(net, **generating(form), step_hours=1).vm_pu
    yield lambda form: fastrlf.loadability(net, one(form)).factor
    yield lambda form: fastrlf.hosting_capacity(net, **many(form)).p_mw
    yield gradient
    if is_balanced and not net.controls:
        yield lambda form: solve(net, one(form), method="newton").vm_pu
        yield lambda form: fastrlf.approximate(net, p_load_mw=one(form)).vm_pu
        yield lambda form: fastrlf.optimize(net.replace(p_load_mw=one(form))).objective
        yield lambda form: QE(net.replace(p_load_mw=one(form))).start()


CALLS = [call for net in (BALANCED, STORING, UNBALANCED) for call in calls(net)]


@settings(max_examples=2)
@given(rng=st.randoms(use_true_random=False))
def test_every_call_takes_every_form_in_any_order(rng):
    expected = [np.array(call(lambda values, ids: values.copy())) for call in CALLS]
    pairs = [(number, form) for number in range(len(CALLS)) for form in FORMS]
    for position in np.random.default_rng(rng.randrange(2**32)).permutation(len(pairs)):
        number, form = pairs[position]
        assert_allclose(np.array(CALLS[number](form)), expected[number], rtol=1e-12, atol=1e-12)


class InMemory:
    """As an xarray.DataArray: it has labels, and Dask's method without being lazy."""

    def __init__(self, values, **indexes):
        self.values = values
        self.dims = ("time", "bus")
        self.indexes = indexes

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __dask_graph__(self):
        return None


REVERSED = pd.DataFrame(LOADS, columns=BALANCED.bus_ids).iloc[:, ::-1]


@pytest.mark.parametrize(
    "loads",
    [
        InMemory(LOADS),
        InMemory(REVERSED.to_numpy(), bus=REVERSED.columns),
        pa.table({str(bus): column for bus, column in REVERSED.items()}),
        dict(REVERSED.items()),
        [row for _, row in REVERSED.iterrows()],
        [pd.Series(row) for row in LOADS],
    ],
    ids=["no labels", "xarray", "arrow", "dict of Series", "list of Series", "counted Series"],
)
def test_other_labelled_tables_go_by_id(loads):
    assert_allclose(solve_batch(BALANCED, loads).vm_pu, solve_batch(BALANCED, LOADS).vm_pu)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"p_load_mw": {10: REVERSED[10], 20: REVERSED[20].iloc[::-1]}}, "another index"),
        ({"p_load_mw": REVERSED, "q_load_mvar": {20: REVERSED[20].iloc[::-1]}}, "another index"),
        ({"p_load_mw": REVERSED, "q_load_mvar": InMemory(LOADS, time=[2, 1, 0])}, "another index"),
        ({"p_load_mw": [REVERSED.iloc[0], REVERSED.iloc[1, ::-1]]}, "different labels"),
        ({"p_load_mw": InMemory(LOADS, bus=[1, 2, 3, 4])}, "unknown bus 1"),
        ({"p_load_mw": LOADS[:, :2], "buses": {10, 20}}, "list of ids, in the order"),
        ({"p_load_mw": SimpleNamespace()}, "real numbers"),
    ],
)
def test_labels_that_cannot_be_followed_are_refused(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        solve_batch(BALANCED, **arguments)
