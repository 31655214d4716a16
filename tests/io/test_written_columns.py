"""Each writer stores every column of a network, or says that it does not."""

import warnings

import numpy as np
import pytest

import fastrlf
from fastrlf import FastrlfWarning, Network, UnsupportedError
from fastrlf.network import Load
from fastrlf.network.schema import BALANCED

PLAIN = Network(
    base_mva=10,
    bus_ids=[1, 2, 3],
    base_kv=20,
    p_load_mw=[0, 1, 2],
    from_bus=[1, 2],
    to_bus=[2, 3],
    r_pu=0.02,
    x_pu=0.04,
    rate_mva=9,
    source_bus=1,
    gen_bus=[1, 3],
)
# Every other column is tried with 0.25.
SPECIAL_VALUES = {
    "bus_name": ["Sub", "", "O'Hare"],
    "gen_name": ["", "=roof"],
    "gen_cost_points": ["", "0 0; 1 20; 2 50"],
    "gen_capability_points": ["", "0 -1 1; 1 -0.5 0.5"],
    "gen_in_service": [True, False],
    "gen_vm_pu": [np.nan, 1.01],
    "gen_q_min_mvar": -0.25,
    "angle_min_degree": -3,
    "in_service": [True, False],
    "source_vm_fixed": True,
    "unmodelled_limits": ("the reserves", "a; b"),
}
VALUE_COLUMNS = [
    name
    for name, column in BALANCED.columns.items()
    if column.default is not None and column.table not in ("junction", "added element")
]
CURRENT_RATINGS = ("rate_from_ka", "rate_to_ka")


def written_and_read(net, path):
    fastrlf.write(net, path)
    with warnings.catch_warnings(action="ignore"):
        return fastrlf.read(path)


def numbers_in(text):
    return [float(word) for word in text.replace(";", " ").split()]


def assert_same_column(copy, net, name):
    before = np.asarray(getattr(net, name))
    after = np.asarray(getattr(copy, name))
    if name.endswith("_points"):  # a case holds their numbers, and not their spelling
        assert list(map(numbers_in, after)) == list(map(numbers_in, before))
    elif before.dtype.kind == "f":
        np.testing.assert_allclose(after, before, rtol=1e-14)
    else:
        assert after.tolist() == before.tolist()


@pytest.mark.parametrize("suffix", ["", ".xlsx", ".npz"])
@pytest.mark.parametrize("name", [*VALUE_COLUMNS, "unmodelled_limits"])
def test_tables_and_archives_hold_every_column(name, suffix, tmp_path):
    net = PLAIN.replace(**{name: SPECIAL_VALUES.get(name, 0.25)})
    assert_same_column(written_and_read(net, tmp_path / f"net{suffix}"), net, name)


@pytest.mark.parametrize("name", [*VALUE_COLUMNS, "unmodelled_limits"])
def test_a_case_holds_or_reports_every_column(name, tmp_path):
    net = PLAIN.replace(**{name: SPECIAL_VALUES.get(name, 0.25)})
    try:
        with warnings.catch_warnings(action="error", category=FastrlfWarning):
            copy = written_and_read(net, tmp_path / "net.m")
    except (FastrlfWarning, UnsupportedError):
        assert name.startswith("const_") or name in (
            "r_back_pu",
            "x_back_pu",
            "max_loading_percent",
            "gen_rating_mva",
            "unmodelled_limits",
        )
        return
    if name in CURRENT_RATINGS:
        assert copy.rate_mva == pytest.approx([3**0.5 * 20 * 0.25] * 2)
    elif name == "source_vm_fixed":
        assert copy.vm_min_pu[0] == copy.vm_max_pu[0] == 1
    else:
        assert_same_column(copy, net, name)


def test_a_case_labels_its_branches_and_reports_lost_bus_names(tmp_path):
    named = PLAIN.replace(branch_ids=["north", "south"], bus_name=["Sub", "Mill", "Farm"])
    fastrlf.write(named, tmp_path / "net.m")
    assert "mpc.branch_name = {\n\t'north';\n\t'south';" in (tmp_path / "net.m").read_text()
    from_zero = named.replace(bus_ids=[1, 0, 3], from_bus=[1, 0], to_bus=[0, 3])
    with pytest.warns(FastrlfWarning, match="lacks the network's bus_name"):
        fastrlf.write(from_zero, tmp_path / "net.m")


@pytest.mark.parametrize("suffix", ["", ".xlsx", ".m"])
def test_an_added_load_is_written_and_the_loss_of_its_name_reported(suffix, tmp_path):
    with pytest.warns(FastrlfWarning, match=r"without their names \(ev\)"):
        copy = written_and_read(PLAIN.add(Load("ev", 2, kw=90, kvar=0)), tmp_path / f"net{suffix}")
    assert copy.p_load_mw == pytest.approx([0, 1.09, 2])
