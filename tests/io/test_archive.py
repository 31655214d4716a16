"""fastrlf's own .npz files hold a network whole, and a damaged one is refused unloaded."""

import dataclasses
import io
import json
import os
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

import fastrlf
from fastrlf import InputError, UnsupportedError
from fastrlf.io import limits
from fastrlf.network import Generator, Load, TapRegulator
from fastrlf.network.internal import columns_of
from tests.support import DATA, two_buses

NET = two_buses(
    base_kv=10, angle_min_degree=-3, angle_max_degree=4, unmodelled_limits=["the reserves"]
).add(Load("ev", 2, kw=90, kvar=20), Generator("pv", 2, kw=40))
NET = NET.replace(gen_capability_points="0 -1 1; 1 -0.5 0.5")


@pytest.fixture(autouse=True)
def scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    fastrlf.write(NET, "whole.npz")


def test_an_archive_holds_every_column_and_setting():
    np.testing.assert_equal(columns_of(fastrlf.read("whole.npz")), columns_of(NET))


@pytest.mark.parametrize(
    "path", ["whole.npz", DATA / "format2/balanced.npz", DATA / "format2/unbalanced.npz"]
)
def test_any_missing_array_is_named(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    for lost in arrays:
        np.savez("edited.npz", **{name: arrays[name] for name in arrays if name != lost})
        with pytest.raises(InputError, match=f"edited.npz.*{lost}"):
            fastrlf.read("edited.npz")


@pytest.mark.parametrize("lost", ["name", "base_mva", "unmodelled_limits", "controls", "columns"])
def test_a_missing_setting_is_named(lost):
    with np.load("whole.npz") as stored:
        arrays = dict(stored)
    header = json.loads(arrays.pop("header").item())
    del header[lost]
    np.savez("edited.npz", header=json.dumps(header), **arrays)
    with pytest.raises(InputError, match=lost):
        fastrlf.read("edited.npz")


def write_with_array(name, dtype, shape, byte_count, compression=zipfile.ZIP_DEFLATED):
    """Copy the archive, with zeros in place of one array. That one's entry comes last."""
    header = io.BytesIO()
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile("whole.npz") as old, zipfile.ZipFile("edited.npz", "w") as new:
        for entry in set(old.namelist()) - {f"{name}.npy"}:
            new.writestr(entry, old.read(entry))
        new.writestr(f"{name}.npy", header.getvalue() + bytes(byte_count), compression, 1)
    return len(header.getvalue())


def assert_cheaply_refused(message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            fastrlf.read("edited.npz")
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 2**22


@pytest.mark.parametrize(
    ("name", "dtype", "shape", "byte_count", "message"),
    [
        ("r_pu", "<f8", (2**21,), 2**24, "'r_pu'; the limit is 8 MiB"),
        ("bus_ids", "<i8", (2**21,), 2**24, "limit"),
        ("bus_name", f"<U{2**21}", (2,), 2**24, "limit"),
        ("header", f"<U{2**22}", (), 2**24, "limit"),
        ("extra", "<f8", (2**21,), 2**24, "limit"),
        ("r_pu", "|b1", (2**21,), 2**21, "limit"),
        ("bus_name", "<U0", (10**12,), 0, "limit"),
        ("r_pu", "<f8", (10**12, 0), 0, "limit"),
        ("r_pu", "<f8", (10**12,), 8, "'r_pu' claims 8,000,000,000,000 bytes, but has 8"),
        ("r_pu", "<f8", (1,), 2**24, "'r_pu' claims 8 bytes"),
        ("r_pu", "|O", (1,), 8, "pickled"),
    ],
)
def test_sizes_are_checked_before_loading(name, dtype, shape, byte_count, message, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**23)
    write_with_array(name, dtype, shape, byte_count)
    assert_cheaply_refused(message)


def test_an_entry_that_understates_its_size_is_not_unpacked():
    header_bytes = write_with_array("r_pu", "<f8", (2**10,), 2**25)
    with open("edited.npz", "r+b") as file:
        unpacked_size_field = file.read().rindex(b"PK\x01\x02") + 24
        file.seek(unpacked_size_field)
        file.write(struct.pack("<I", header_bytes + 2**13))
    assert_cheaply_refused("CRC")


def test_a_compression_that_cannot_be_bounded_is_refused():
    write_with_array("r_pu", "<f8", (1,), 8, zipfile.ZIP_BZIP2)
    assert_cheaply_refused("not packed as NumPy packs it")


@pytest.mark.parametrize("unbalanced", [False, True])
def test_a_network_may_pass_the_usual_limit_by_its_real_size(unbalanced, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1000)
    net = fastrlf.case("ieee123", unbalanced=unbalanced)
    fastrlf.write(net, "large.npz")
    assert fastrlf.read("large.npz").bus_ids.tolist() == net.bus_ids.tolist()


@pytest.mark.parametrize("class_name", ["Lazy", "TapRegulator"])
def test_a_control_of_the_users_own_class_is_refused(class_name):
    own_class = dataclasses.make_dataclass(class_name, [], bases=(TapRegulator,), frozen=True)
    net = NET.replace(controls=[own_class("mine", 0, vm_pu=1.0, band_pu=0.02)])
    with pytest.raises(UnsupportedError, match=f"'mine' is of your own class {class_name}"):
        fastrlf.write(net, "own.npz")
    assert os.listdir() == ["whole.npz"]


def test_an_empty_folder_is_replaced_also_as_windows_renames(monkeypatch):
    def replace_as_on_windows(source, target):
        if os.path.isdir(target):
            raise PermissionError(13, "Access is denied")
        os.rename(source, target)

    monkeypatch.setattr(os, "replace", replace_as_on_windows)
    os.mkdir("tables")
    fastrlf.write(two_buses(), "tables")
    assert fastrlf.read("tables").p_load_mw.tolist() == [0, 1]
