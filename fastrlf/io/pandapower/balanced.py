"""A net as a balanced network: true to its elements, or as pandapower's solver would see it."""

from functools import cached_property
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, listing, warn
from fastrlf.io.pandapower.dispatch import FLEXIBLE, flexible_columns, unit_columns, usual_columns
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

    def _own_shares(self, shares: Floats, given: Floats) -> tuple[Floats, Floats, Floats]:
        """The loads of the buses, the shares that give each load its own, and what is left over.

        Where elements nearly cancel, no share of their sum will do, and a generator takes the rest.
        """
        parts, sources = self._varying(shares), self.sources
        sizes = np.abs(parts[:2]) + np.abs(parts[2:])
        loads = np.where(sizes > 9 * np.abs(given), sizes, given)
        rest = loads - given
        for at, vm in zip(self.units.at[sources], self.units.vm[sources], strict=True):
            if rest[:, at].any():  # there the voltage is known
                loads[:, at] = given[:, at] + zip_factor(parts[:2, at], parts[2:, at], vm) - 1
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
                "the mean of the loads' ZIP shares to all elements, and these are its numbers; "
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
        allowed = np.full(self.wiring.count, 100.0)
        for name in self.wiring.rows.keys() & {"line", "trafo", "trafo3w"}:
            given = self.tables[name].number("max_loading_percent", 100)
            allowed[self.wiring.rows[name]] = np.tile(
                np.where(given > 0, given, 100), 3 if name == "trafo3w" else 1
            )
        return {
            "max_loading_percent": allowed,
            "name": self.name,
            "bus_name": bus.text("name").tolist(),
            "branch_ids": np.array(self.wiring.branch_names(), str),
            "vm_min_pu": bus.number("min_vm_pu", 0),
            "vm_max_pu": bus.number("max_vm_pu", np.inf),
            **{f"rate_{end}_ka": np.nan_to_num(own[f"rate_{end}"]) for end in ("from", "to")},
        }

    def _flexible(self) -> list[tuple[Array, dict[str, Array]]]:
        """Controllable elements of constant power become generators: their buses and columns."""
        found = []
        for name in FLEXIBLE:
            chosen = self.tables[name].flag("controllable") & self.wiring.is_on(name)
            if name == "load" and self.shares is not None:
                chosen &= ~self.shares.any(axis=0)
            chosen &= (
                ~np.isin(self.wiring.at(name), self.units.at[self.sources])
                if chosen.any()
                else False
            )
            if chosen.any():
                columns = flexible_columns(self.tables, name, self.drawn[name])
                found.append(
                    (self.wiring.at(name)[chosen], {k: v[chosen] for k, v in columns.items()})
                )
        return found

    def _true_columns(self, ids: Array, generators: dict[str, Array]) -> dict[str, Any]:
        """What differs from the host's view. Further generators follow those of the units."""
        size = self.wiring.bus.size
        loads = self.loads.copy()
        more = self._flexible()
        found = dict[str, Any]()
        for at, own in more:
            loads += [np.bincount(at, own[key], size) for key in ("gen_p_mw", "gen_q_mvar")]
        if self.shares is not None:
            loads, shares, rest = self._own_shares(self.shares, loads)
            found, at = dict(zip(ZIP_FIELDS, shares, strict=True)), np.flatnonzero(rest.any(axis=0))
            more.append(
                (at, usual_columns(len(at)) | {"gen_p_mw": rest[0, at], "gen_q_mvar": rest[1, at]})
            )
        first = {
            key: own[self.listed] for key, own in unit_columns(self.tables, self.units).items()
        }
        for key, values in (first | generators).items():
            found[key] = np.concatenate(
                [values, *(ids[at] if key == "gen_bus" else own[key] for at, own in more)]
            )
        grids = self.tables["ext_grid"]
        is_fixed = np.append(
            ~grids.flag("controllable"), np.zeros(len(self.units.at) - grids.size, bool)
        )
        limited = np.isfinite(self.wiring.bus.number("max_vm_pu")[self.units.at[self.sources]])
        found |= {
            "source_vm_fixed": is_fixed[self.sources] & limited,
            "p_load_mw": loads[0],
            "q_load_mvar": loads[1],
        }
        found |= {
            "bus_ids": ids[:size],
            "base_kv": self.wiring.kv[:size],
            "junction_ids": ids[size:],
        }
        return found | self._labels() | {"junction_base_kv": self.wiring.kv[size:]}

    def network(self, as_host: bool = False, **changes: Any) -> Network:
        """As the host sees it, its junctions are buses too, and it has no names or limits."""
        wiring, units, sources, listed = self.wiring, self.units, self.sources, self.listed
        size, own = wiring.bus.size, wiring.branches
        ids = np.append(wiring.bus.ids, wiring.bus.ids.max() + 1 + np.arange(len(wiring.kv) - size))
        at_source = (units.at[:, None] == units.at[sources]).any(axis=1)
        generators = {
            "gen_bus": ids[units.at[listed]],
            "gen_p_mw": units.p[listed],
            "gen_vm_pu": np.where(at_source, np.nan, units.vm)[listed],
            "gen_in_service": units.on[listed],
        }
        columns: dict[str, Any] = {}
        if at_buses := [(at, s) for name, at, s in self.shunts if name != "trafo3w"]:
            at, s = map(np.concatenate, zip(*at_buses, strict=True))
            columns = {
                "g_shunt_mw": np.bincount(at, s.real, size),
                "b_shunt_mvar": -np.bincount(at, s.imag, size),
            }
        if as_host:
            columns |= dict(zip(("p_load_mw", "q_load_mvar"), self.loads, strict=True))
            if self.shares is not None:
                columns |= dict(zip(ZIP_FIELDS, self.mean_shares, strict=True))
            columns = {
                key: np.append(each, np.zeros(len(ids) - size)) for key, each in columns.items()
            }
            columns |= generators | {"bus_ids": ids, "base_kv": wiring.kv}
        else:
            columns |= self._true_columns(ids, generators)
        columns |= self._branch_columns() | {
            "from_bus": ids[own["start"]],
            "to_bus": ids[own["end"]],
            "source_bus": ids[units.at[sources]],
            "source_vm_pu": units.vm[sources],
            "source_va_degree": units.va[sources],
        }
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
