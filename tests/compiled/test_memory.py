"""Large results reuse memory, but never that of an array which someone still holds."""

import numpy as np
import pytest

from fastrlf import case, solve_batch
from fastrlf.compiled import memory

NET = case("case141")
P = np.outer(np.linspace(0.2, 1, 600), NET.p_load_mw)


@pytest.mark.parametrize(
    "hold", [lambda a: a, lambda a: a[3:].T[5], lambda a: np.asarray(memoryview(a[7]))]
)
def test_any_view_keeps_its_values(hold):
    held = hold(solve_batch(NET, P).vm_pu)
    before = held.copy()
    for factor in (0.5, 2):
        assert not np.shares_memory(solve_batch(NET, factor * P).vm_pu, held)
    np.testing.assert_array_equal(held, before)


def test_memory_comes_back_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(memory, "_SPARE", {})
    monkeypatch.setattr(memory, "_MOST_SPARE", 3 * 2**20)
    arrays = [memory.result_array((2**17,)) for _ in range(5)]
    addresses = {each.ctypes.data for each in arrays}
    del arrays
    assert len(memory._SPARE) == 3
    assert memory.result_array((2**10, 2**7)).ctypes.data in addresses


def test_a_failed_scenario_shows_nothing_of_an_earlier_batch():
    outputs = ["voltages", "flows"]
    solve_batch(NET, P, outputs=outputs)
    found = solve_batch(NET, 100 * P, outputs=outputs, check=False)
    assert np.isnan(found.vm_pu).all()
    assert np.isnan(found.p_from_mw).all()
