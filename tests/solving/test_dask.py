import os

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from fastrlf import ConvergenceError, InputError, Network, case, solve, solve_batch

NET = case("case69")
P = np.outer(np.linspace(0.2, 2, 50), NET.p_load_mw)
Q = np.outer(np.linspace(0.5, 1, 50), NET.q_load_mvar)


def test_results_are_lazy_and_the_network_is_in_the_graph_once():
    blocks_read = []

    def note_reading(block):
        blocks_read.append(block)
        return block

    p = da.from_array(P, (12, 30)).map_blocks(note_reading, meta=P[:0, :0])
    options = {
        "source_vm_pu": np.linspace(1, 1.05, 50),
        "outputs": ["voltages", "flows", "summary"],
    }
    lazy = solve_batch(NET, p, Q, **options)
    assert isinstance(lazy.vm_pu, da.Array)
    assert not blocks_read
    values = [getattr(task, "value", task) for task in dict(lazy.vm_pu.dask).values()]
    assert sum(isinstance(value, Network) for value in values) == 1
    computed = lazy.compute()
    expected = solve_batch(NET, P, Q, **options)
    for key in expected._arrays:
        np.testing.assert_array_equal(computed._arrays[key], expected._arrays[key])
    assert lazy.status.compute().tolist() == expected.status.tolist()


def test_failures_are_numbered_across_blocks():
    p = P.copy()
    p[31] *= 50
    with pytest.raises(ConvergenceError, match="converge: 31"):
        solve_batch(NET, da.from_array(p, (10, -1))).vm_pu.compute()
    assert solve_batch(NET, da.from_array(p, (10, -1)), check=False).failed.tolist() == [31]
    with pytest.raises(InputError, match="scenarios, buses"):
        solve_batch(NET, da.zeros((5, 3)))


def test_a_cluster_survives_the_loss_of_a_worker(tmp_path):
    marker = str(tmp_path / "lost")

    def fatal_once(block, block_id=None):
        if block_id[0] == 6 and not os.path.exists(marker):
            os.mkdir(marker)
            os._exit(1)
        return block

    expected = solve_batch(NET, P, Q).vm_pu
    p = da.from_array(P, (5, -1))
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster):
        np.testing.assert_array_equal(solve_batch(NET, p, Q).vm_pu.compute(), expected)
        lazy = solve_batch(NET, p.map_blocks(fatal_once, meta=P[:0, :0]), Q)
        np.testing.assert_array_equal(lazy.vm_pu.compute(), expected)
    assert os.path.exists(marker)


def test_loads_of_some_buses_stay_lazy():
    net = case("case33bw")
    loads = np.linspace(0, 0.4, 24).reshape(12, 2)
    lazy = solve_batch(net, da.from_array(loads, (5, -1)), buses=[18, 33])
    expected = [solve(net.replace(p_load_mw={18: a, 33: b})).vm_pu for a, b in loads]
    np.testing.assert_allclose(lazy.vm_pu.compute(), expected, atol=1e-8)
