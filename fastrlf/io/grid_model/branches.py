"""The electrical values of branches, per unit on 1 MVA and the nodes' rated voltages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import warn
from fastrlf.io.grid_model.components import Component, FaultyError
from fastrlf.network.matrices import in_phases, pi_section, two_port

LINK = 1 / (1e8 + 1e8j)
_WYE, _WYE_N, _DELTA, _ZIGZAG, _ZIGZAG_N = range(5)


class Section(NamedTuple):
    """A pi behind a complex ratio. `phases` gives the (branches, 6, 6) matrices."""

    z: Array
    y: Array
    ratio: Any
    phases: Callable[[], Array]
    as_host: Callable[[], Any] | None = None  # the section that power-grid-model would use instead


def _pi(z: Array, y: Array, ratio: Any = 1.0) -> Array:
    scale = np.c_[1 / np.abs(ratio) + 0 * z.real, np.ones(len(z))]
    z = np.where(z == 0, LINK, z)
    matrices = two_port(1 / z, 1 / z, y / 2, y / 2, ratio / np.abs(ratio))
    return matrices * scale[:, :, None] * scale[:, None]


def line(own: Component, kv: Floats, hertz: float) -> Section:
    def values(k: int) -> tuple[Array, Array]:
        y = 2 * np.pi * hertz * own.need(f"c{k}") * (1j + own.need(f"tan{k}"))
        return (own.need(f"r{k}") + 1j * own.need(f"x{k}")) / kv[0] ** 2, y * kv[0] ** 2

    z, y = values(1)
    return Section(z, y, 1.0, lambda: in_phases(_pi(*values(0)), _pi(z, y), _pi(z, y)))


def asym_line(own: Component, kv: Floats, hertz: float) -> Section:
    def matrix(prefix: str, wires: str) -> Floats:
        keys = [
            [f"{prefix}_{wires[max(i, j)]}{wires[min(i, j)]}" for i in range(len(wires))]
            for j in range(len(wires))
        ]
        return np.array([[own.get(key) for key in row] for row in keys]).transpose(2, 0, 1)

    def positive(m: Array) -> Array:
        return (3 * np.einsum("kii->k", m) - m.sum(axis=(1, 2))) / 6

    z = matrix("r", "abcn") + 1j * matrix("x", "abcn")
    with np.errstate(invalid="ignore"):
        z = z[:, :3, :3] - np.nan_to_num(z[:, :3, 3:] * z[:, 3:, :3] / z[:, 3:, 3:])
    c0, c1 = own.get("c0")[:, None, None], own.get("c1")[:, None, None]
    c = np.where(np.isnan(c0 + c1), matrix("c", "abc"), (c0 - c1) / 3 + c1 * np.eye(3))
    own.require(
        np.isfinite(z + c).all(axis=(1, 2)),
        "it needs its r and x matrices, and a c matrix or c0 and c1",
    )
    ohms = kv[0, :, None, None] ** 2
    series, y = np.linalg.inv(z / ohms), 2j * np.pi * hertz * c * ohms
    section = Section(1 / positive(series), positive(y), 1.0, lambda: pi_section(series, y))

    def as_host() -> Section:
        """Its mean of the mutual admittances counts one of b-c in place of one of a-c."""
        slip = [(m[:, 0, 2] - m[:, 1, 2]) / 6 for m in (series, y)]
        if (differs := np.abs(slip[0] * section.z) > 1e-6).any():
            warn(
                "power-grid-model weighs the mutual terms of asym_line "
                f"{own.ids[differs.argmax()]} unequally in a symmetric calculation, and these are "
                "its numbers"
            )
        return section._replace(z=1 / (1 / section.z + slip[0]), y=section.y + slip[1])

    return section._replace(as_host=as_host)


def link(own: Component, kv: Floats, hertz: float) -> Section:
    z = np.full(own.size, LINK)
    return Section(z, 0 * z, 1.0, lambda: in_phases(*[_pi(z, 0 * z)] * 3))


def generic_branch(own: Component, kv: Floats, hertz: float) -> Section:
    def refuse() -> Array:
        raise FaultyError(
            f"generic_branch {own.ids[0]} has no zero sequence; use a line or a transformer",
            "PowerGridNotImplementedError",
        )

    z, y = own.need("r1") + 1j * own.need("x1"), own.need("g1") + 1j * own.need("b1")
    return Section(
        z / kv[1] ** 2, y * kv[1] ** 2, own.get("k", 1) * np.exp(1j * own.get("theta", 0)), refuse
    )


def tap_range(own: Component) -> Floats:
    return np.sort([own.need("tap_min"), own.need("tap_max")], axis=0)


def tap_position(own: Component) -> Floats:
    return np.clip(own.get("tap_pos", own.get("tap_nom", 0)), *tap_range(own))


def _tapped(own: Component, side: int) -> Floats:
    """The voltage of a winding, in kV."""
    direction = np.where(own.get("tap_max") > own.get("tap_min"), 1, -1)
    added = direction * (tap_position(own) - own.get("tap_nom", 0)) * own.get("tap_size", 0)
    return (own.need(f"u{side + 1}", positive=True) + (own.get("tap_side") == side) * added) / 1e3


def _at_tap(own: Component, key: str) -> Floats:
    """uk or pk, which run on a line from the nominal tap to each last one."""
    nominal, value = own.get("tap_nom", 0), own.need(key)
    moved, up = tap_position(own) - nominal, own.get("tap_max") - nominal
    is_up = moved * up > 0
    span = np.where(is_up, up, own.get("tap_min") - nominal)
    last = np.where(is_up, own.get(f"{key}_max", value), own.get(f"{key}_min", value))
    return value + (last - value) * moved / np.where(span == 0, np.inf, span)


def _with_real_part(size: Floats, real: Floats) -> Array:
    return real + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - real**2, 0))


def _grounding(own: Component, side: object) -> Array:
    return own.get(f"r_grounding_{side}", 0) + 1j * own.get(f"x_grounding_{side}", 0)


class _Unit(NamedTuple):
    """Two windings. Arrays of two rows are for the from and the to side."""

    kv: Floats
    mva: Floats
    uk: Floats
    pk_mw: Floats
    cores: Array  # in MVA: the positive and the zero sequence
    kinds: Floats
    clock: Floats
    grounding: Array


def _section(unit: _Unit, kv: Floats) -> Section:
    scale, k = (unit.kv[1] / kv[1]) ** 2, unit.kv[0] / unit.kv[1] * kv[1] / kv[0]
    z = _with_real_part(unit.uk, unit.pk_mw / unit.mva) * scale / unit.mva
    (y, y0) = unit.cores / scale
    ratio = k * np.exp(1j * np.pi / 6 * unit.clock)

    def phases() -> Array:
        earthing = 3 * unit.grounding / kv**2 / [k * k, np.ones(len(k))]  # as seen from the to side
        through = (unit.kinds == _WYE_N).all(axis=0)
        sign = np.where(unit.clock % 4 == 2, -1, 1)
        zero = _pi(z + earthing.sum(axis=0), y0, k * sign) * through[:, None, None]
        for side, (own, other) in enumerate((unit.kinds, unit.kinds[::-1])):
            inner = np.where(
                own == _ZIGZAG_N, 10 / z, (own == _WYE_N) * ((other == _DELTA) / z + ~through * y0)
            )
            # A side with no path to earth gets a trace of one, as in power-grid-model.
            trace = -1e-8j * unit.mva / unit.uk * ((inner == 0) & ~through)
            zero[:, side, side] += (
                inner / (1 + inner * earthing[side]) / (1 if side else k * k) + trace
            )
        return in_phases(zero, _pi(z, y, ratio), _pi(z, y, ratio.conj()))

    return Section(z, y, ratio, phases)


def _core(own: Component, mva: Floats, suffix: str = "") -> Array:
    i0, p0 = (own.get(key + suffix, own.need(key)) for key in ("i0", "p0"))
    return _with_real_part(i0 * mva, p0 / 1e6).conj()


def _clock(own: Component, key: str, first: Floats, second: Floats) -> Floats:
    clock, is_odd = own.need(key), (first <= _WYE_N) != (second <= _WYE_N)
    own.require(
        (np.abs(clock) <= 12) & (clock % 2 == is_odd),
        f"its windings cannot have this {key}; add or take 1",
        "InvalidTransformerClock",
    )
    return clock


def transformer(own: Component, kv: Floats, hertz: float) -> Section:
    mva = own.need("sn", positive=True) / 1e6
    kinds = np.array([own.need("winding_from"), own.need("winding_to")])
    unit = _Unit(
        kv=np.array([_tapped(own, 0), _tapped(own, 1)]),
        mva=mva,
        uk=_at_tap(own, "uk"),
        pk_mw=_at_tap(own, "pk") / 1e6,
        cores=np.array([_core(own, mva), _core(own, mva, "_zero_sequence")]),
        kinds=kinds,
        clock=_clock(own, "clock", *kinds),
        grounding=np.array([_grounding(own, "from"), _grounding(own, "to")]),
    )
    return _section(unit, kv)


def three_winding(own: Component, kv: Floats) -> Section:
    """The arms of side 1, then of 2, then of 3. Each runs to a star point at side 1's voltage."""
    mva, kinds = (np.array([own.need(f"{key}_{k}") for k in "123"]) for key in ("sn", "winding"))
    mva, pairs, first = mva / 1e6, ((1, 2), (0, 2), (0, 1)), np.full(own.size, _WYE_N)

    def arms(key: str, power: int) -> Floats:
        between = np.array(
            [
                _at_tap(own, f"{key}_{a + 1}{b + 1}") / np.minimum(mva[a], mva[b]) ** power
                for a, b in pairs
            ]
        )
        return ((between.sum(axis=0) / 2 - between) * mva**power).ravel()

    windings, none = [_tapped(own, side) for side in range(3)], np.zeros(own.size)
    unit = _Unit(
        kv=np.array([np.concatenate(windings), np.tile(windings[0], 3)]),
        mva=mva.ravel(),
        uk=arms("uk", 1),
        pk_mw=arms("pk", 2) / 1e6,
        cores=np.tile(np.r_[_core(own, mva[0]), none, none], (2, 1)),
        kinds=np.array([np.r_[first, kinds[1], kinds[2]], np.r_[first, kinds[0], kinds[0]]]),
        clock=np.r_[none, *(-_clock(own, f"clock_1{k + 1}", kinds[0], kinds[k]) for k in (1, 2))],
        grounding=np.array([np.concatenate([_grounding(own, k) for k in "123"]), np.tile(none, 3)]),
    )
    return _section(unit, kv)
