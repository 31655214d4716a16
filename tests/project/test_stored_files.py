"""What users stored with commit c0c5e70 opens whole. data/format2/make.py wrote the samples."""

import json
import pickle

import numpy as np
import pytest

import fastrlf
from tests.support import DATA

FOLDER = DATA / "format2"
NETWORK_VALUES = json.loads((FOLDER / "networks.json").read_text())
RESULT_VALUES = json.loads((FOLDER / "results.json").read_text())


def unpickled(name, again=False):
    objects = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    return pickle.loads(pickle.dumps(objects)) if again else objects


def names_in(values):
    return sorted({path.partition(".")[0] for path in values})


def value_at(stored, steps):
    for step in steps:
        if step in ("real", "imag"):
            stored = np.asarray(stored)
        stored = stored[int(step)] if step.isdigit() else getattr(stored, step)
    return np.asarray(stored)


def assert_has_values(stored, name, values):
    paths = [path for path in values if path.startswith(f"{name}.")]
    assert paths
    for path in paths:
        actual = value_at(stored, path.split(".")[1:])
        if actual.dtype.kind == "f":
            np.testing.assert_allclose(actual, values[path], rtol=1e-12, atol=1e-14, err_msg=path)
        elif actual.dtype.kind in "biu":
            assert actual.tolist() == values[path], path
        else:
            assert actual.astype(str).tolist() == values[path], path


@pytest.mark.parametrize("again", [False, True], ids=["stored", "pickled again"])
@pytest.mark.parametrize("name", names_in(NETWORK_VALUES))
def test_pickled_networks_keep_their_values(name, again):
    assert_has_values(unpickled("networks", again)[name], name, NETWORK_VALUES)


@pytest.mark.parametrize("again", [False, True], ids=["stored", "pickled again"])
@pytest.mark.parametrize("name", names_in(RESULT_VALUES))
def test_pickled_results_keep_their_values(name, again):
    assert_has_values(unpickled("results", again)[name], name, RESULT_VALUES)


def test_pickled_results_show_themselves_and_give_their_tables():
    results = unpickled("results")
    assert all(type(result).__name__ in repr(result) for result in results.values())
    assert str(results["error"]) == results["error"].result.message
    for name in ("balanced_single", "unbalanced_single", "optimum"):
        result = results[name]
        assert result.bus_table().index.tolist() == result.network.bus_ids.tolist()
        assert len(result.branch_table()) == len(result.network.branch_ids)
        assert len(result.generator_table()) == len(result.p_gen_mw)
        assert len(result.control_table()) == len(result.network.controls)
    assert results["balanced_hosting"].table().index.tolist() == [30, 40]


@pytest.mark.parametrize("name", ["costs", "balanced", "unbalanced"])
def test_archives_keep_their_values(name):
    assert_has_values(fastrlf.read(FOLDER / f"{name}.npz"), name, NETWORK_VALUES)


@pytest.mark.parametrize("file", ["costs", "costs.xlsx"])
def test_tables_keep_their_values(file):
    assert_has_values(fastrlf.read(FOLDER / file), "costs", NETWORK_VALUES)


@pytest.mark.parametrize("name", ["balanced", "unbalanced"])
def test_stored_networks_solve_as_they_did(name):
    for net in (unpickled("networks")[name], fastrlf.read(FOLDER / f"{name}.npz")):
        result = fastrlf.solve(net)
        for key in ("vm_pu", "control_state", "p_gen_mw", "q_gen_mvar"):
            expected = RESULT_VALUES[f"{name}_single.{key}"]
            np.testing.assert_allclose(getattr(result, key), expected, atol=1e-6, err_msg=key)


def test_pickled_elements_build_their_network():
    networks = unpickled("networks")
    built = fastrlf.UnbalancedNetwork(networks["elements"])
    stored = fastrlf.solve(networks["unbalanced"], controls=False)
    np.testing.assert_allclose(fastrlf.solve(built).vm_pu, stored.vm_pu, atol=1e-9)
