"""The electrical values of transformers, as power-grid-model works them out.

They are per unit on 1 MVA and the nodes' rated voltages. An impedance lies on the to side.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Complexes, Floats, Integers
from fastrlf.io.grid_model.branches import Sections, sequence_matrices
from fastrlf.io.grid_model.components import Component, HostError
from fastrlf.network.matrices import in_phases
from fastrlf.network.transformers import (
    DEGREES_PER_CLOCK,
    star_arms,
    with_real_part,
    zero_sequence_sign,
)

_ZIGZAG_ZERO_SEQUENCE = 0.1  # the host's share of the leakage impedance
# A side with no path to earth gets this share of its short-circuit admittance, as in the host.
_TRACE_OF_EARTH = -1e-8j


class Winding(IntEnum):
    WYE = 0
    EARTHED_WYE = 1
    DELTA = 2
    ZIGZAG = 3
    EARTHED_ZIGZAG = 4


class _Units(NamedTuple):
    """Transformers of two windings. Arrays of two rows are for the from and the to side."""

    kv: Floats  # (2, units), at the present tap
    windings: Integers  # (2, units)
    grounding_ohm: Complexes  # (2, units)
    mva: Floats
    uk: Floats
    pk_mw: Floats
    core_mva: Complexes  # the magnetising admittance on the units' own voltage
    zero_core_mva: Complexes  # likewise in the zero sequence
    clock: Floats


def transformer_sections(transformers: Component, kv: Floats, frequency_hz: float) -> Sections:
    """The sections of two-winding transformers. `kv` is (2, transformers), of their nodes."""
    mva = transformers.need("sn", positive=True) / 1e6
    sides = ("from", "to")
    windings = np.array([transformers.need_code(f"winding_{side}", len(Winding)) for side in sides])
    units = _Units(
        kv=_tapped_kv(transformers, side_count=2),
        windings=windings,
        grounding_ohm=np.array([_grounding_ohm(transformers, side) for side in sides]),
        mva=mva,
        uk=_at_tap(transformers, "uk"),
        pk_mw=_at_tap(transformers, "pk") / 1e6,
        core_mva=_core_mva(transformers, mva),
        zero_core_mva=_core_mva(transformers, mva, "_zero_sequence"),
        clock=_clock(transformers, "clock", windings[0], windings[1]),
    )
    return _sections(units, kv)


def three_winding_sections(transformers: Component, kv: Floats) -> Sections:
    """The arms of all sides 1, then of all sides 2, then of all sides 3.

    Each arm is a transformer from its node to a star point at the voltage of side 1. `kv` has the
    rated voltages of those, as (2, arms).
    """
    mva = np.array([transformers.need(f"sn_{side}", positive=True) for side in "123"]) / 1e6
    first, second, third = (transformers.need_code(f"winding_{k}", len(Winding)) for k in "123")
    tapped_kv = _tapped_kv(transformers, side_count=3)
    none = np.zeros(transformers.size)

    # The first arm is YNyn0 and has the core. The others take side 1's winding at the star point.
    earthed = np.full(transformers.size, Winding.EARTHED_WYE)
    outer_windings = np.concatenate([earthed, second, third])
    inner_windings = np.concatenate([earthed, first, first])
    clock_12 = _clock(transformers, "clock_12", first, second)
    clock_13 = _clock(transformers, "clock_13", first, third)
    core_mva: Array = np.concatenate([_core_mva(transformers, mva[0]), none, none])
    grounding_ohm = np.concatenate([_grounding_ohm(transformers, side) for side in "123"])

    arms = _Units(
        kv=np.array([tapped_kv.ravel(), np.tile(tapped_kv[0], 3)]),
        windings=np.array([outer_windings, inner_windings]),
        grounding_ohm=np.array([grounding_ohm, np.zeros_like(grounding_ohm)]),
        mva=mva.ravel(),
        uk=_arm_values(transformers, "uk", mva),
        pk_mw=_arm_values(transformers, "pk", mva**2) / 1e6,
        core_mva=core_mva,
        zero_core_mva=core_mva,
        clock=np.concatenate([none, -clock_12, -clock_13]),
    )
    return _sections(arms, kv)


def _arm_values(transformers: Component, quantity: str, bases: Floats) -> Floats:
    """uk or pk of each arm, from those of the pairs of sides.

    `bases` is (3, transformers): what the quantity is proportional to on each side's rating. A
    pair's value is stated on the smaller of its two.
    """

    def on_common_base(first: int, second: int) -> Floats:
        stated = _at_tap(transformers, f"{quantity}_{first}{second}")
        return stated / np.minimum(bases[first - 1], bases[second - 1])

    arms = star_arms(on_common_base(1, 2), on_common_base(1, 3), on_common_base(2, 3))
    return (arms * bases).ravel()


def tap_range(transformers: Component) -> Floats:
    """The lowest and the highest position, as (2, transformers). tap_min may be the higher."""
    return np.sort([transformers.need("tap_min"), transformers.need("tap_max")], axis=0)


def tap_direction(transformers: Component) -> Integers:
    """1 where a higher position adds turns, and -1 where it takes them away."""
    return np.where(transformers.get("tap_max") > transformers.get("tap_min"), 1, -1)


def _steps_from_nominal(transformers: Component) -> Floats:
    nominal = transformers.get("tap_nom", 0)
    return np.clip(transformers.get("tap_pos", nominal), *tap_range(transformers)) - nominal


def _tapped_kv(transformers: Component, side_count: int) -> Floats:
    """The voltage of each winding at the present tap, as (sides, transformers)."""
    steps = _steps_from_nominal(transformers)
    transformers.require(
        np.isfinite(transformers.get("tap_size")) | (steps == 0),
        "its tap is off the nominal position, so tap_size must be a number",
    )
    added_volts = tap_direction(transformers) * steps * transformers.get("tap_size", 0)
    is_tapped = transformers.get("tap_side") == np.arange(side_count)[:, None]
    transformers.require(
        is_tapped.any(axis=0) | (added_volts == 0),
        f"its tap is off the nominal position, so tap_side must be from 0 to {side_count - 1}",
    )
    volts = [transformers.need(f"u{side + 1}", positive=True) for side in range(side_count)]
    return (np.array(volts) + is_tapped * added_volts) / 1e3


def _at_tap(transformers: Component, quantity: str) -> Floats:
    """uk or pk at the present tap. They run on a line from the nominal tap to each last one."""
    at_nominal = transformers.need(quantity)
    steps = _steps_from_nominal(transformers)
    steps_to_max = transformers.get("tap_max") - transformers.get("tap_nom", 0)
    steps_to_min = transformers.get("tap_min") - transformers.get("tap_nom", 0)
    is_towards_max = steps * steps_to_max > 0
    steps_to_last = np.where(is_towards_max, steps_to_max, steps_to_min)
    at_last = np.where(
        is_towards_max,
        transformers.get(f"{quantity}_max", at_nominal),
        transformers.get(f"{quantity}_min", at_nominal),
    )
    share = steps / np.where(steps_to_last == 0, np.inf, steps_to_last)
    return at_nominal + (at_last - at_nominal) * share


def _grounding_ohm(transformers: Component, side: str) -> Complexes:
    resistance = transformers.get(f"r_grounding_{side}", 0)
    return resistance + 1j * transformers.get(f"x_grounding_{side}", 0)


def _core_mva(transformers: Component, mva: Floats, sequence: str = "") -> Complexes:
    """The core's admittance from the no-load test. A sequence defaults to the positive one."""
    current = transformers.get(f"i0{sequence}", transformers.need("i0"))
    loss_watts = transformers.get(f"p0{sequence}", transformers.need("p0"))
    return with_real_part(current * mva, loss_watts / 1e6).conj()


def _clock(transformers: Component, attribute: str, first: Integers, second: Integers) -> Floats:
    """A clock number, which must be odd if just one of the two windings is a wye."""
    clock = transformers.need(attribute)
    must_be_odd = (first <= Winding.EARTHED_WYE) != (second <= Winding.EARTHED_WYE)
    transformers.require(
        np.abs(clock) <= 12, f"{attribute} must be from -12 to 12", HostError.INVALID_CLOCK
    )
    transformers.require(
        clock % 2 == must_be_odd,
        f"its windings cannot have this {attribute}; correct it or them",
        HostError.INVALID_CLOCK,
    )
    return clock


def _sections(units: _Units, node_kv: Floats) -> Sections:
    to_node_base = (units.kv[1] / node_kv[1]) ** 2
    z = with_real_part(units.uk, units.pk_mw / units.mva) * to_node_base / units.mva
    y = units.core_mva / to_node_base
    tap = units.kv[0] / units.kv[1] * node_kv[1] / node_kv[0]
    ratio = tap * np.exp(1j * np.radians(DEGREES_PER_CLOCK) * units.clock)

    def phase_matrices() -> Complexes:
        zero = _zero_sequence(units, node_kv, z, units.zero_core_mva / to_node_base, tap)
        positive = sequence_matrices(z, y, ratio)
        negative = sequence_matrices(z, y, ratio.conj())
        return in_phases(zero, positive, negative)

    return Sections(z, y, ratio, phase_matrices)


def _zero_sequence(
    units: _Units, node_kv: Floats, z: Complexes, y_core: Array, tap: Floats
) -> Complexes:
    """The (units, 2, 2) admittances in the zero sequence."""
    turns_squared = np.array([tap**2, np.ones(len(tap))])
    grounding = 3 * units.grounding_ohm / node_kv**2 / turns_squared  # as seen from the to side

    # Only two earthed wyes pass it from one side to the other.
    passes = (units.windings == Winding.EARTHED_WYE).all(axis=0)
    ratio = tap * zero_sequence_sign(units.clock)
    matrices = sequence_matrices(z + grounding.sum(axis=0), y_core, ratio) * passes[:, None, None]

    # Otherwise an earthed side leads it to earth, through the core and any delta opposite.
    for side, winding in enumerate(units.windings):
        faces_delta = units.windings[1 - side] == Winding.DELTA
        y_inside = np.select(
            [winding == Winding.EARTHED_ZIGZAG, (winding == Winding.EARTHED_WYE) & ~passes],
            [1 / (_ZIGZAG_ZERO_SEQUENCE * z), faces_delta / z + y_core],
        )
        y_to_earth = y_inside / (1 + y_inside * grounding[side]) / turns_squared[side]
        is_floating = (y_inside == 0) & ~passes
        trace = is_floating * _TRACE_OF_EARTH * units.mva / units.uk
        matrices[:, side, side] += y_to_earth + trace
    return matrices
