"""The bundled feeders that have phases, against OpenDSS."""

import numpy as np
import pytest

import fastrlf
from fastrlf.cases import UNBALANCED
from fastrlf.cases.make import CIRCUITS
from tests.support import DATA

pytestmark = pytest.mark.usefixtures("quiet")


def stored_phasors(name, net):
    """OpenDSS's voltage of each node, per unit. `opendss_voltages.py` computes them."""
    with np.load(DATA / "opendss_voltages.npz") as stored:
        volts = dict(zip(stored[f"{name}_nodes"].astype(str), stored[f"{name}_volts"], strict=True))
    base_volts = 1e3 * net.base_kv[net.node_bus] / 3**0.5
    return np.array([volts[node] for node in net.node_ids]) / base_volts


@pytest.mark.parametrize("name", UNBALANCED)
def test_voltages_are_those_of_opendss(name):
    net = fastrlf.case(name, unbalanced=True)
    result = fastrlf.solve(net)
    phasors = np.nan_to_num(result.vm_pu * np.exp(1j * np.radians(result.va_degree)))
    error = phasors - stored_phasors(name, net)

    # The 480 V generator buses of ieee9500 have no earth, so only their phases' differences count.
    for bus in np.flatnonzero(np.isclose(net.base_kv, 0.48) & (name == "ieee9500")):
        error[net.node_bus == bus] -= error[net.node_bus == bus].mean()
    assert np.abs(error).max() < 1e-6


@pytest.mark.parametrize("unbalanced", [False, True])
@pytest.mark.parametrize("name", CIRCUITS)
def test_feeders_from_circuits_have_their_normal_voltage_limits(name, unbalanced):
    net = fastrlf.case(name, unbalanced=unbalanced)
    assert set(net.vm_min_pu) == {0.95}
    assert set(net.vm_max_pu) == {1.05}
