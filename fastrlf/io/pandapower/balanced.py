"""A net as a balanced network: true to its elements, or as pandapower's solver would see it."""

from functools import cached_property
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, listing, warn
from fastrlf.io.pandapower.elements import SIGNS, powers, shunts, units_of, zip_factor, zip_shares
from fastrlf.io.pandapower.tables import Tables
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.network import Network
from fastrlf.network.fields import ZIP_FIELDS


class Grid:
    """A net's model. `listed` tells the units that become generators: by default those that run."""

    def __init__(self, tables: Tables, listed: Array | None = None) -> None:
        tables.refuse_unknown()
        self.tables, self.wiring = tables, Wiring(tables)
        self.units, self.shares = units_of(self.wiring), zip_shares(tables)
        self.listed = self.units.on if listed is None else listed
        self.name = name if isinstance(name := tables.net.get("name"), str) else ""
        self.shunts = list(shunts(self.wiring))
        self.drawn = {
            name: powers(tables, name, self.wiring.is_on(name))
            for name in SIGNS
            if tables[name].size
        }
        self.loads = np.zeros((2, self.wiring.bus.size))
        for name, parts in self.drawn.items():
            for total, part in zip(self.loads, parts, strict=True):
                total += SIGNS[name] * np.bincount(self.wiring.at(name), part, len(total))

    def _varying(self, shares: Floats) -> Floats:
        """For each bus, the MW or Mvar of its loads that have each share."""
        at, size = self.wiring.at("load"), self.wiring.bus.size
        weighted = shares * np.tile(self.drawn["load"], (2, 1))
        return np.array([np.bincount(at, each, size) for each in weighted], float)

    def _own_shares(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """The loads of the buses, the shares that give each load its own, and what is left over.

        Where elements nearly cancel, no share of their sum will do, and a generator takes the rest.
        """
        parts, sources = self._varying(shares), self.sources
        sizes = np.abs(parts[:2]) + np.abs(parts[2:])
        loads = np.where(sizes > 9 * np.abs(self.loads), sizes, self.loads)
        rest = loads - self.loads
        for at, vm in zip(self.units.at[sources], self.units.vm[sources], strict=True):
            if rest[:, at].any():  # there the voltage is known
                loads[:, at] = self.loads[:, at] + zip_factor(parts[:2, at], parts[2:, at], vm) - 1
                rest[:, at] = parts[:, at] = 0
        totals = np.tile(loads, (2, 1))
        return (
            loads,
            np.where(totals == 0, self.mean_shares, parts / (totals + (totals == 0))),
            rest,
        )

    @cached_property
    def mean_shares(self) -> Floats:
        """pandapower's: the mean over a bus's loads. Of joined buses, the last one's counts."""
        wiring, size = self.wiring, self.wiring.bus.size
        found = np.zeros((4, size))
        if self.shares is not None:
            at, on = wiring.at("load"), wiring.is_on("load")
            counts = np.bincount(at, on, size)
            means = np.array([np.bincount(at, each * on, size) for each in self.shares])
            # That order is the one of a Python set of the buses' ids.
            rows = dict(zip(wiring.bus.ids[at].tolist(), at.tolist(), strict=True))
            last = {
                wiring.leader[rows[bus]]: rows[bus]
                for bus in set(wiring.bus.ids[at].tolist())
                if counts[rows[bus]]
            }
            used = list(last.values())
            found[:, list(last)] = means[:, used] / counts[used]
        return found[:, wiring.leader[:size]]

    def warn_of_mean_shares(self) -> None:
        if self.shares is None:
            return
        leader = self.wiring.leader[: self.wiring.bus.size]
        errors = self._varying(self.shares) - self.mean_shares * np.tile(self.loads, (2, 1))
        gaps = [np.bincount(leader, each) for each in errors]
        if len(rows := np.flatnonzero(np.abs(gaps).max(axis=0) > 1e-9)):
            warn(
                f"at {listing(map(self.wiring.bus.label, rows), len(rows))}, pandapower applies "
                f"the mean "
                "of the loads' ZIP shares to all elements, and these are its numbers; "
                "from_pandapower gives each load its own"
            )

    @property
    def sources(self) -> Array:
        """For each bus with a slack, the first such unit; in the order of the buses."""
        rows = np.flatnonzero(self.units.on & self.units.is_slack)
        return (
            rows if len(rows) == 1 else rows[np.unique(self.units.at[rows], return_index=True)[1]]
        )

    def _branch_columns(self) -> dict[str, Any]:
        own = self.wiring.branches
        ends = own["y_from"].copy(), own["y_to"].copy()
        for name, _, s in self.shunts:
            if name == "trafo3w":  # a junction has no shunt, so an arm's end takes it
                ends[1][self.wiring.rows[name]][: len(s)] += s.conj() / self.wiring.base
        found = {
            "r_pu": own["z"].real,
            "x_pu": own["z"].imag,
            "in_service": own["on"],
            "tap": own["tap"],
        }
        usually_zero = {
            "b_pu": own["b"],
            "shift_degree": own["shift"],
            "r_back_pu": own["back"].real,
            "x_back_pu": own["back"].imag,
            **{f"g_{end}_pu": y.real for end, y in zip(("from", "to"), ends, strict=True)},
            **{f"b_{end}_pu": y.imag for end, y in zip(("from", "to"), ends, strict=True)},
        }
        return found | {key: values for key, values in usually_zero.items() if values.any()}

    def _labels(self) -> dict[str, Any]:
        bus, own = self.wiring.bus, self.wiring.branches
        return {
            "name": self.name,
            "bus_name": bus.text("name").tolist(),
            "branch_ids": np.array(self.wiring.branch_names(), str),
            "vm_min_pu": bus.number("min_vm_pu", 0),
            "vm_max_pu": bus.number("max_vm_pu", np.inf),
            **{f"rate_{end}_ka": np.nan_to_num(own[f"rate_{end}"]) for end in ("from", "to")},
        }

    def network(self, as_host: bool = False, **changes: Any) -> Network:
        """As the host sees it, its junctions are buses too, and it has no names or limits."""
        wiring, units, sources, listed = self.wiring, self.units, self.sources, self.listed
        size, own, shares = wiring.bus.size, wiring.branches, None
        ids = np.append(wiring.bus.ids, wiring.bus.ids.max() + 1 + np.arange(len(wiring.kv) - size))
        loads, rest = self.loads, np.zeros((2, 0))
        if self.shares is not None and as_host:
            shares = self.mean_shares
        elif self.shares is not None:
            loads, shares, rest = self._own_shares(self.shares)
        buses: dict[str, Any] = dict(zip(("p_load_mw", "q_load_mvar"), loads, strict=True))
        buses |= {} if shares is None else dict(zip(ZIP_FIELDS, shares, strict=True))
        if at_buses := [(at, s) for name, at, s in self.shunts if name != "trafo3w"]:
            at, s = map(np.concatenate, zip(*at_buses, strict=True))
            buses |= {
                "g_shunt_mw": np.bincount(at, s.real, size),
                "b_shunt_mvar": -np.bincount(at, s.imag, size),
            }
        if as_host:
            columns: dict[str, Any] = {
                key: np.append(values, np.zeros(len(ids) - size)) for key, values in buses.items()
            }
            columns |= {"bus_ids": ids, "base_kv": wiring.kv}
        else:
            columns = buses | self._labels() | {"bus_ids": ids[:size], "base_kv": wiring.kv[:size]}
            columns |= {"junction_ids": ids[size:], "junction_base_kv": wiring.kv[size:]}
            is_grid = np.arange(len(listed)) < self.tables["ext_grid"].size
            columns["gen_q_min_mvar"] = np.where(is_grid, -np.inf, units.q_min)[listed]
            columns["gen_q_max_mvar"] = np.where(is_grid, np.inf, units.q_max)[listed]
        at_source = (units.at[:, None] == units.at[sources]).any(axis=1)
        columns |= self._branch_columns() | {
            "from_bus": ids[own["start"]],
            "to_bus": ids[own["end"]],
            "source_bus": ids[units.at[sources]],
            "source_vm_pu": units.vm[sources],
            "source_va_degree": units.va[sources],
            "gen_bus": ids[units.at[listed]],
            "gen_p_mw": units.p[listed],
            "gen_vm_pu": np.where(at_source, np.nan, units.vm)[listed],
            "gen_in_service": units.on[listed],
        }
        if len(at := np.flatnonzero(rest.any(axis=0))):
            columns["gen_q_mvar"] = np.zeros(listed.sum())
            more = {"bus": ids[at], "p_mw": rest[0, at], "q_mvar": rest[1, at], "vm_pu": np.nan}
            more |= {"in_service": True, "q_min_mvar": -np.inf, "q_max_mvar": np.inf}
            for key, values in more.items():
                columns[f"gen_{key}"] = np.append(
                    columns[f"gen_{key}"], np.broadcast_to(values, len(at))
                )
        try:
            return Network(base_mva=wiring.base, **columns | changes)
        except InputError:
            if as_host:
                self.network()  # finds the same fault, and names its element
            raise

    def warn_of_limits(self) -> None:
        units = self.units
        limited = units.on & ~units.is_slack & (np.isfinite(units.q_min) | np.isfinite(units.q_max))
        if self.tables.settings.enforce_q_lims and limited.any():
            warn(
                "enforce_q_lims is set, but a network holds no such option; solve it with "
                "enforce_q_limits=True (--enforce-q-limits)"
            )
