"""Results that commit f0792c1 pickled keep their values, and today's hold nothing private."""

import pickle
import pickletools

import numpy as np
import pytest

import fastrlf
from tests.support import DATA


def stored():
    return pickle.loads((DATA / "format1" / "results.pickle").read_bytes())


@pytest.mark.parametrize("again", [False, True])
def test_results_of_format_1_keep_their_values(again):
    objects = pickle.loads(pickle.dumps(stored())) if again else stored()
    with np.load(DATA / "format1" / "results.npz") as expected:
        for key, values in expected.items():
            name, attribute = key.split(".")
            restored = getattr(objects[name], attribute)
            if values.dtype.kind == "f":
                np.testing.assert_allclose(restored, values, rtol=1e-12, atol=1e-12, err_msg=key)
            else:
                np.testing.assert_array_equal(restored, values, key)
    assert len(objects["history"].history.cost) == objects["history"].iterations + 1
    assert objects["error"].result.message == str(objects["error"])
    earlier = objects["reduced"]
    assert fastrlf.solve(earlier.network, init=earlier).iterations == 1


def test_results_pickle_as_public_values():
    texts = {
        text for _, text, _ in pickletools.genops(pickle.dumps(stored())) if isinstance(text, str)
    }
    modules = {text.removeprefix("fastrlf.") for text in texts if text.startswith("fastrlf.")}
    assert modules == {
        "network",
        "result",
        "result.batch",
        "errors",
        "studies.loadability",
        "studies.approximants",
    }
    assert {text for text in texts if text.startswith("_")} <= {
        "_reconstruct",
        "_frombuffer",
        "__dict__",
    }
