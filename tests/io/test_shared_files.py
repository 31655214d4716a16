"""Files that are kept outside the repository, with their solutions from MATPOWER 8.1.

These tests add to tests/solving/test_reference.py, and run only beside the folder ../shared.
"""

import numpy as np
import pytest

import fastrlf
from tests.support import MATPOWER, SHARED, assert_agrees_with_matpower, needs_shared

pytestmark = [needs_shared, pytest.mark.usefixtures("quiet")]

LOADING_LIMITS = {
    "ieee13": 3.4268,
    "ieee37": 2.5528,
    "ieee123": 4.4747,
    "ieee906": 17.312,
    "ieee2500": 1.5345,
}
OPTIONS_OF_INPUTS = {
    "lines_with_loads.csv": {"base_kv": 11},
    "excel_export.csv": {"base_kv": 11},
    "three_tables": {},
    "workbook.xlsx": {},
    "balanced.dss": {},
    "no_header.txt": {"base_kv": 11, "columns": "from,to,p_kw,q_kvar,r_ohm,x_ohm"},
}
REFUSALS = {
    "lines_with_loads.csv": "base_kv",
    "no_header.txt": "column order",
    "needs_matlab.m": "line 31",
    "forgot_units.m": "look like kW and ohms",
}


def read_case(name):
    paths = [folder / f"{name}.m" for folder in (MATPOWER, SHARED / "feeders", SHARED / "inputs")]
    return fastrlf.read(next(path for path in paths if path.exists()))


def expected(name, table):
    return np.loadtxt(SHARED / "expected" / f"{name}.{table}.csv", delimiter=",", skiprows=1)


def test_cases_agree_with_matpower():
    names = [path.name.removesuffix(".bus.csv") for path in SHARED.glob("expected/*.bus.csv")]
    assert names
    for name in names:
        flows = expected(name, "branch")[:, 2:]
        assert_agrees_with_matpower(read_case(name), expected(name, "bus"), flows)

    result = fastrlf.solve(read_case("generators"))
    generated = np.c_[result.p_gen_mw, result.q_gen_mvar]
    np.testing.assert_allclose(generated, expected("generators", "gen")[:, 1:], rtol=0, atol=1e-5)


def test_loading_limits():
    limits = {name: fastrlf.loadability(read_case(name)).factor for name in LOADING_LIMITS}
    assert limits == pytest.approx(LOADING_LIMITS, 5e-5)


def test_inputs_give_the_typed_network_or_the_right_error():
    typed_vm_pu = dict(expected("typed_by_hand", "bus")[:, :2].tolist())
    for name, options in OPTIONS_OF_INPUTS.items():
        net = fastrlf.read(SHARED / "inputs" / name, **options)
        vm_pu = dict(zip(net.bus_ids.tolist(), fastrlf.solve(net).vm_pu, strict=True))
        assert vm_pu == pytest.approx(typed_vm_pu, abs=1e-5 if "dss" in name else 1e-9), name
    for name, message in REFUSALS.items():
        with pytest.raises(fastrlf.FastrlfError, match=message):
            fastrlf.solve(fastrlf.read(SHARED / "inputs" / name))
