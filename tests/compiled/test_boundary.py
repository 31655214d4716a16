"""A kernel never reads an array as another type or layout than it has."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastrlf.solving.weighting import add_weighted

PROFILES = np.arange(6.0).reshape(2, 3)
BUSES = np.array([1, 0, 1])
WEIGHTS = np.array([1.0, 2.0, 3.0])
EXPECTED = [[2, 6], [8, 18]]


@pytest.mark.parametrize(
    "profiles",
    [
        np.asfortranarray(PROFILES),
        PROFILES.astype(np.float32),
        PROFILES.astype(int),
        PROFILES.astype(">f8"),
        np.repeat(PROFILES, 2, axis=1)[:, ::2],
        np.ma.MaskedArray(PROFILES),
    ],
)
def test_what_a_kernel_only_reads_is_converted_after_a_plain_call(profiles):
    for argument in (PROFILES, profiles, PROFILES):
        loads = np.zeros((2, 2))
        add_weighted(loads, argument, BUSES, WEIGHTS)
        assert_array_equal(loads, EXPECTED)


@pytest.mark.parametrize("loads", [np.zeros((2, 2), order="F"), np.zeros((2, 2), np.float32)])
def test_what_a_kernel_writes_is_refused_unless_it_fits(loads):
    add_weighted(np.zeros((2, 2)), PROFILES, BUSES, WEIGHTS)
    with pytest.raises(TypeError, match=r"add_weighted\(loads\) may be written to"):
        add_weighted(loads, PROFILES, BUSES, WEIGHTS)
    assert not loads.any()


def test_what_is_no_array_is_refused():
    with pytest.raises(TypeError, match=r"add_weighted\(weights\) must be"):
        add_weighted(np.zeros((2, 2)), PROFILES, BUSES, WEIGHTS.tolist())
