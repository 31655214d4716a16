"""A circuit's own daily or yearly shapes, as the inputs of a series."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError, warn
from fastrlf.io.files import naming
from fastrlf.io.opendss.controls import curve_points
from fastrlf.io.opendss.engine import Properties
from fastrlf.io.opendss.script import circuit_as_left
from fastrlf.io.profiles.times import Times
from fastrlf.network import UnbalancedNetwork

_FIXED, _EXEMPT = 1, 2  # a load's status


class _Shape(NamedTuple):
    p: Floats
    q: Floats  # empty if it has none
    interval: float  # in hours, or 0 if it lists them
    hours: Floats
    is_actual: bool = False

    @property
    def period(self) -> float:
        return self.interval * len(self.p) or float(self.hours[-1])

    def at(self, values: Floats, hours: Floats) -> Floats:
        if self.interval:
            return values[(np.rint(hours / self.interval).astype(int) - 1) % len(values)]
        return np.interp(
            np.where(hours > self.period, hours % self.period, hours), self.hours, values
        )


class _Solar:
    """What a PV system makes of its sunshine and temperature."""

    def __init__(self, engine: Any, name: str, temperature: _Shape | None) -> None:
        own = Properties(engine, name)
        keys = "pmpp irradiance temperature kva %pmpp %cutin %cutout pf kvar kvarmax kvarmaxabs"
        self._own, self._temperature = {key: own[key] for key in keys.split()}, temperature
        self._flags = {
            key: own.flag(key) for key in ("wattpriority", "pfpriority", "varfollowinverter")
        }
        curves = {key: own.text(key) for key in ("p-tcurve", "effcurve")}
        # The engine does not say which of pf and kvar was set, but its Q at half the sun does.
        engine.Text.Command(f"{name}.irradiance={self._own['irradiance'] * 0.7 + 0.01}")
        self._keeps_q = (
            abs(Properties(engine, name)["kvar"] - self._own["kvar"])
            < 1e-9
            < abs(self._own["kvar"])
        )
        self._curves = {
            key: np.transpose(curve_points(engine, curve, (-1e3, 1e3)) if curve else [(0.0, 1.0)])
            for key, curve in curves.items()
        }

    def power(self, sun: Floats, hours: Floats | None, is_on: bool) -> tuple[Floats, Floats, bool]:
        """In kW and kvar, and whether its inverter is on at the end."""
        own, shape, kva = self._own, self._temperature, self._own["kva"]
        heat = own["temperature"] if shape is None or hours is None else shape.at(shape.p, hours)
        direct = own["pmpp"] * own["irradiance"] * sun * np.interp(heat, *self._curves["p-tcurve"])
        starts, stops = direct >= own["%cutin"] * kva / 100, direct < own["%cutout"] * kva / 100
        last = np.maximum.accumulate(np.where(starts | stops, np.arange(len(sun)), -1))
        on = np.where(last < 0, is_on, ~stops[last])
        p = on * direct * np.interp(direct / kva, *self._curves["effcurve"])
        p = np.minimum(p, own["pmpp"] * own["%pmpp"] / 100)
        ratio = np.sign(own["pf"]) * np.tan(np.arccos(abs(own["pf"])))
        q = np.clip(
            own["kvar"] + 0 * p if self._keeps_q else p * ratio, -own["kvarmaxabs"], own["kvarmax"]
        )
        q = np.clip(q * (on | (not self._flags["varfollowinverter"])), -kva, kva)
        if self._flags["pfpriority"]:
            scale = kva / np.maximum(np.hypot(p, q), kva)
            return p * scale, q * scale, bool(on[-1])
        if self._flags["wattpriority"]:
            room = np.sqrt(np.maximum(kva**2 - p**2, 0))
            return np.minimum(p, kva), np.clip(q, -room, room), bool(on[-1])
        return np.minimum(p, np.sqrt(kva**2 - q**2)), q, bool(on[-1])


class Shapes:
    """It steps by the shortest interval of the shapes in use, through the longest of them.

    Each input is a weight times a series. Series 0 is 1, and each shape has one for P and for Q.
    """

    def __init__(self, path: Path, net: UnbalancedNetwork, kind: str, encoding: str | None) -> None:
        self._net, self._kind = net, kind
        self._shapes: dict[str, _Shape] = {}
        self._solar: dict[int, _Solar] = {}
        names = ("p_load_mw", "q_load_mvar", "gen_p_mw", "gen_q_mvar", "source_vm_pu")
        self._weights = {key: np.array(getattr(net, key)) for key in names}
        self._series = {key: np.zeros(len(own), int) for key, own in self._weights.items()}
        with naming(path), circuit_as_left(path, encoding) as (engine, _):
            for row, name in enumerate(net.load_ids.tolist()):
                self._load(engine, row, name)
            for row, name in enumerate(net.gen_ids.tolist()):
                self._generator(engine, row, name)
            for row, name in enumerate(net.source_ids.tolist()):
                self._source(engine, row, name)
            if not self._shapes:
                raise InputError(f"nothing in it has a {kind} shape; give a file of profiles")
        shapes = self._shapes.values()
        step = min(s.interval or np.diff(s.hours, prepend=0)[s.hours > 0].min() for s in shapes)
        self._hours: Array = step * np.arange(1, round(max(s.period for s in shapes) / step) + 1)
        self.times = Times(np.rint(self._hours * 3.6e9).astype("m8[us]"))
        self.step_hours = float(step)

    def _name(self, own: Properties, prefix: str = "") -> str:
        name = own.text(prefix + self._kind) or own.text(f"{prefix}daily")
        return "" if name == "none" else name

    def _shape(self, engine: Any, name: str) -> tuple[_Shape, int]:
        """And the number of its series for P."""
        if name not in self._shapes:
            api = engine.LoadShape
            api.Name(name)
            count, interval = api.Npts(), api.HrInterval()
            if not count:
                raise InputError(f"LoadShape.{name} has no points; give it some")
            p, q, hours = (
                np.array(each(), float) for each in (api.PMult, api.QMult, api.TimeArray)
            )
            has_q = len(q) > 1 or q.any()  # the engine gives a lone 0 for none
            self._shapes[name] = _Shape(
                p, q[: count * has_q], interval, hours, bool(api.UseActual())
            )
        return self._shapes[name], 1 + 2 * list(self._shapes).index(name)

    def _follow(self, key: str, row: int, series: int, weight: float | None = None) -> None:
        self._series[key][row] = series
        if weight is not None:
            self._weights[key][row] = weight

    def _powers(
        self, engine: Any, keys: tuple[str, str], row: int, name: str, ratio: float
    ) -> None:
        """`ratio` is the Q for each P of a shape in kW that has no Q."""
        shape, series = self._shape(engine, name)
        self._follow(keys[0], row, series, 1e-3 if shape.is_actual else None)
        per_kw = 1e-3 if len(shape.q) else 1e-3 * ratio
        self._follow(keys[1], row, series + 1, per_kw if shape.is_actual else None)

    def _load(self, engine: Any, row: int, name: str) -> None:
        own, api = Properties(engine, f"Load.{name}"), engine.Loads
        shape, is_open = self._name(own), engine.CktElement.IsOpen(1, 1)
        api.Name(name)
        status, model, pf = api.Status(), api.Model(), api.PF()
        if status == _FIXED or is_open:
            return
        keys, stated_q = ("p_load_mw", "q_load_mvar"), self._weights["q_load_mvar"][row]
        if status == _EXEMPT and self._kind == "yearly":
            for key in keys:
                self._weights[key][row] *= engine.Solution.LoadMult()
        if shape:
            is_by_pf = '"pf"' in engine.Element.ToJSON().lower()  # it lists what the script set
            self._powers(
                engine, keys, row, shape, is_by_pf * np.sign(pf) * np.tan(np.arccos(abs(pf)))
            )
        if model in (6, 7):
            self._follow(keys[1], row, 0, stated_q)

    def _generator(self, engine: Any, row: int, name: str) -> None:
        own, kind = Properties(engine, name), name.partition(".")[0].lower()
        shape, keys = self._name(own), ("gen_p_mw", "gen_q_mvar")
        if engine.CktElement.IsOpen(1, 1):
            return
        if kind == "generator":
            shape = own.text(self._kind)  # only here, yearly does not fall back on daily
            model, stated_q = own["model"], self._weights[keys[1]][row]
            if own["dispvalue"] > 0:
                raise UnsupportedError(
                    f"{name} is dispatched by a trigger, which fastrlf does not model"
                )
            if shape and own.text("status") != "fixed":
                self._powers(engine, keys, row, shape, 0.0)
            if model in (4, 5):
                self._follow(keys[1], row, 0, stated_q)
        elif kind == "storage":
            if own["chargetrigger"] or own["dischargetrigger"]:
                raise UnsupportedError(f"{name} is dispatched by triggers; give it dispmode=follow")
            if shape and own.text("dispmode") == "follow":
                rated = own["kwrated"] / 1e3
                self._follow(keys[0], row, self._shape(engine, shape)[1], rated)
        elif (heat := self._name(own, "t")) or shape:
            self._follow(keys[0], row, self._shape(engine, shape)[1] if shape else 0, 1.0)
            self._solar[row] = solar = _Solar(engine, name, _temperatures(engine, heat))
            p, q, _ = solar.power(np.ones(1), None, True)
            stated = complex(self._net.gen_p_mw[row], self._net.gen_q_mvar[row])
            if abs(complex(p[0], q[0]) / 1e3 - stated) > 1e-5 * abs(stated) + 1e-9:
                warn(
                    f"{name} gives {p[0]:.6g} kW in full sun here, and {1e3 * stated.real:.6g} kW "
                    "in OpenDSS, or their Q differs"
                )

    def _source(self, engine: Any, row: int, name: str) -> None:
        own = Properties(engine, name)
        kv = own["basekv"]
        if name := self._name(own):
            shape, series = self._shape(engine, name)
            self._follow("source_vm_pu", row, series, 1 / kv if shape.is_actual else 1.0)

    def steps(self, height: int) -> Iterator[tuple[Array, dict[str, Floats]]]:
        """Times from the start, and the arguments of `solve_series` for them."""
        is_on = dict.fromkeys(self._solar, True)
        for start in range(0, len(self._hours), height):
            hours = self._hours[start : start + height]
            series = [np.ones(len(hours))]
            for shape in self._shapes.values():
                series += [
                    shape.at(shape.p, hours),
                    shape.at(shape.q if len(shape.q) else shape.p, hours),
                ]
            table = np.column_stack(series)
            found = {key: table[:, self._series[key]] * own for key, own in self._weights.items()}
            for row, solar in self._solar.items():
                p, q, is_on[row] = solar.power(found["gen_p_mw"][:, row], hours, is_on[row])
                found["gen_p_mw"][:, row], found["gen_q_mvar"][:, row] = p / 1e3, q / 1e3
            yield self.times.values[start : start + height], found


def _temperatures(engine: Any, name: str) -> _Shape | None:
    if not name:
        return None
    found = []
    for key in ("temp", "interval", "hour"):
        engine.Text.Command(f"? TShape.{name}.{key}")
        found.append(np.array(engine.Text.Result().strip("[] ").split(), float))
    return _Shape(found[0], np.zeros(0), found[1].item(), found[2])
