"""fastrlf's own file: a network's columns as NumPy arrays in a .npz archive, with no pickle.

The array `header` holds JSON with all that is no column. From format 3 on it lists the columns too,
so a column that was lost can be told from one that is newer than the file.
"""

import json
import zipfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import IO

import numpy as np

import fastrlf.network
from fastrlf.errors import FastrlfError, InputError, UnsupportedError, listing
from fastrlf.io import limits
from fastrlf.io.files import require_file
from fastrlf.io.npz import StoredArray, load_array, stored_arrays
from fastrlf.network import Network
from fastrlf.network.controls import Control, as_record, from_record
from fastrlf.network.internal import AnyNetwork, columns_of, from_columns
from fastrlf.network.schema import BALANCED, UNBALANCED

FORMAT = 3  # archives begin with 2, as format 1 had only tables, .m files and pickles

_SCHEMAS = {"balanced": BALANCED, "unbalanced": UNBALANCED}
# The arguments of each kind of network that go into the header as they are.
_SETTINGS = {"balanced": ("name", "base_mva", "unmodelled_limits"), "unbalanced": ("name",)}
_SETTINGS_OF_FORMAT_2 = {"balanced": ("name", "base_mva"), "unbalanced": ("name",)}
# Every archive has these columns. The lists never change.
_COLUMNS_OF_FORMAT_2 = {
    "balanced": (
        "bus_name gen_cost_points bus_ids junction_ids branch_ids from_bus to_bus source_bus "
        "gen_bus p_load_mw q_load_mvar g_shunt_mw b_shunt_mvar base_kv vm_min_pu vm_max_pu "
        "const_i_p const_i_q const_z_p const_z_q junction_base_kv r_pu x_pu r_back_pu x_back_pu "
        "b_pu tap shift_degree in_service g_from_pu b_from_pu g_to_pu b_to_pu rate_mva "
        "rate_from_ka rate_to_ka max_loading_percent source_vm_pu source_va_degree "
        "source_vm_fixed gen_p_mw gen_q_mvar gen_vm_pu gen_q_min_mvar gen_q_max_mvar gen_p_min_mw "
        "gen_p_max_mw gen_rating_mva gen_cost_fixed gen_cost_per_mw gen_cost_per_mw2 "
        "gen_cost_per_mvar gen_cost_per_mvar2 gen_in_service"
    ).split(),
    "unbalanced": (
        "bus_ids base_kv bus_x bus_y node_bus node_number vm_min_pu vm_max_pu branch_ids "
        "branch_size in_service tap tap_terminal is_shunt y_siemens conductor_node "
        "conductor_terminal conductor_is_phase conductor_closed conductor_rate_ka "
        "conductor_shunt_siemens source_ids source_size source_vm_pu source_va_degree source_node "
        "source_emf_kv source_y_siemens load_ids load_size load_legs load_kv load_model "
        "load_vmin_pu load_vmax_pu load_vlow_pu load_outside load_zipv load_cvr p_load_mw "
        "q_load_mvar gen_ids gen_size gen_legs gen_kv gen_model gen_vmin_pu gen_vmax_pu "
        "gen_vlow_pu gen_outside gen_zipv gen_cvr gen_p_mw gen_q_mvar gen_vm_pu gen_q_min_mvar "
        "gen_q_max_mvar"
    ).split(),
}


def write_archive(net: AnyNetwork, path: Path) -> None:
    """Store a network whole."""
    kind = "balanced" if isinstance(net, Network) else "unbalanced"
    state = columns_of(net)
    columns = {name: state[name] for name in _SCHEMAS[kind].columns}
    header = {
        "format": FORMAT,
        "kind": kind,
        "columns": list(columns),
        "controls": [_control_record(control) for control in net.controls],
        **{name: state[name] for name in _SETTINGS[kind]},
    }
    with path.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **columns)
    with zipfile.ZipFile(path) as archive:  # so that nothing is written that cannot be read
        _check_unpacked_size(stored_arrays(archive))


def _control_record(control: Control) -> Mapping[str, object]:
    """A built-in control as plain data. A subclass is refused: it would lose its behaviour."""
    kind: type = type(control)
    base_class: object = Control
    if kind is base_class or kind is not getattr(fastrlf.network, kind.__name__, None):
        raise UnsupportedError(
            f"the control {control.name!r} is of your own class {kind.__name__}, and an archive "
            "holds no code. Pickle the network, or write it without that control and add the "
            "control again after reading"
        )
    return as_record(control)


def read_archive(path: Path) -> AnyNetwork:
    """The network that `write_archive` stored, also in an earlier release."""
    require_file(path)
    with path.open("rb") as file:
        return load_archive(file)


def load_archive(file: IO[bytes]) -> AnyNetwork:
    """As `read_archive`, from an open file."""
    try:
        with zipfile.ZipFile(file) as archive:
            return _network_in(archive)
    except (FastrlfError, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy and the classes raise all kinds for a damaged file
        raise InputError(
            f"this is no network as fastrlf.write stores them ({error!r:.100})"
        ) from None


def _network_in(archive: zipfile.ZipFile) -> AnyNetwork:
    arrays = stored_arrays(archive)
    _check_unpacked_size(arrays)
    header = json.loads(load_array(archive, arrays.pop("header")).item())
    if header["format"] > FORMAT:
        raise UnsupportedError("a later version of fastrlf wrote this file; upgrade to read it")

    kind = header["kind"]
    is_format_2 = header["format"] == 2
    settings = _SETTINGS_OF_FORMAT_2[kind] if is_format_2 else _SETTINGS[kind]
    listed_columns = [] if is_format_2 else header["columns"]
    _require_present([*_COLUMNS_OF_FORMAT_2[kind], *listed_columns], arrays, "the archive")
    _require_present([*settings, "controls"], header, "the archive's header")

    arguments = {name: header[name] for name in _SETTINGS[kind] if name in header}
    arguments["controls"] = [from_record(record) for record in header["controls"]]
    arguments |= {name: load_array(archive, stored) for name, stored in arrays.items()}
    return Network(**arguments) if kind == "balanced" else from_columns(arguments)


def _require_present(names: Iterable[str], present: Collection[str], holder: str) -> None:
    missing = [name for name in dict.fromkeys(names) if name not in present]
    if missing:
        raise InputError(
            f"{holder} lacks {listing(missing, len(missing))}; write it again with fastrlf.write"
        )


def _check_unpacked_size(arrays: Mapping[str, StoredArray]) -> None:
    """Past the usual limit, an archive may unpack only to what so many elements would take."""
    for_elements = min(_element_count(arrays) * limits.ELEMENT_BYTES, limits.ARCHIVE_BYTES)
    limit = max(limits.UNPACKED_BYTES, for_elements)
    size = sum(stored.memory_bytes for stored in arrays.values())
    if size > limit:
        largest = max(arrays, key=lambda name: arrays[name].memory_bytes)
        raise InputError(
            f"the archive unpacks to {size >> 20:,} MiB, and its largest array is {largest!r:.60}; "
            f"the limit is {limit >> 20:,} MiB"
        )


def _element_count(arrays: Mapping[str, StoredArray]) -> int:
    """How many buses, branches and so on there are. A table is as long as its shortest column."""
    schema = UNBALANCED if "node_bus" in arrays else BALANCED
    count = 0
    for table in schema.leading:
        lengths = [arrays[name].row_count for name in schema.columns_of(table) if name in arrays]
        if len(lengths) > 1:  # or one huge array would vouch for its own size
            count += min(lengths)
    return count
