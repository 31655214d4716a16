"""What an inverter supplies at a voltage, for floats or lanes. The rules are OpenDSS's."""

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import Real, larger, magnitude, put, smaller, spread, sqrt, where
from fastrlf.compiled.pairs import get_pair
from fastrlf.compiled.types import Floats
from fastrlf.nodal.kernels.layout import Grid, Priority, Record
from fastrlf.nodal.kernels.phasors import Pair, voltage_between

_TINY = 1e-300  # lets an inverter without available power divide by it


@formula
def sensed_against(grid: Grid, drive: Record, leg: Record) -> int:
    """The place against which a drive measures the first place of one of its legs."""
    earth = len(grid.factors.inverse)
    return earth if drive.to_earth else leg.b


@formula
def sensed_voltage(grid: Grid, work: Floats, drive: Record, leg: Record) -> Pair:
    """The phasor that a drive measures on one of its legs."""
    return voltage_between(work, leg.a, sensed_against(grid, drive, leg))


@formula
def mean_voltage(grid: Grid, work: Floats, drive: Record) -> Real:
    """The voltage that a drive follows, per unit of its own base."""
    unit = grid.demand.units[drive.unit]
    total = spread(work, 0.0)
    for k in range(unit.first, unit.first + unit.legs):
        re, im = sensed_voltage(grid, work, drive, grid.demand.legs[k])
        total = total + sqrt(re * re + im * im)
    return total * drive.per_vm


@formula
def _clip(value: Real, low: Real, high: Real) -> Real:
    return where(value < low, low, where(value > high, high, value))


@formula
def _on_curve(points: Floats, first: int, end: int, x: Real) -> Real:
    """Interpolate `points[first:end]`, as a sum of ramps so that no lane has to branch."""
    y = points[first, 1] + 0.0 * x
    for k in range(first + 1, end):
        width = points[k, 0] - points[k - 1, 0]
        slope = (points[k, 1] - points[k - 1, 1]) / width
        y = y + _clip(x - points[k - 1, 0], 0.0, width) * slope
    return y


@formula
def _room_beside(rating: float, used: Real) -> Real:
    """What a rating leaves for Q beside P, or for P beside Q."""
    left = rating * rating - used * used
    return sqrt(where(left > 0.0, left, 0.0))


@formula
def _within_rating(drive: Record, p: Real, q: Real) -> Pair:
    if drive.priority == Priority.POWER_FACTOR:
        scale = drive.rating / larger(sqrt(p * p + q * q), drive.rating + 0.0 * p)
        return p * scale, q * scale
    if drive.priority == Priority.VAR:
        room = _room_beside(drive.rating, q)
        return _clip(p, -room, room), q
    p = _clip(p, -drive.rating, drive.rating)
    room = _room_beside(drive.rating, p)
    return p, _clip(q, -room, room)


@routine
def respond(drive: Record, points: Floats, p: Real, q: Real, vm: Real) -> Pair:
    """The P and Q that an inverter supplies at the mean voltage vm, if p and q are stated."""
    p_rated = magnitude(p) if drive.p_rated < 0.0 else drive.p_rated + 0.0 * p
    if drive.watt < drive.pf:  # it has a volt-watt curve
        p = smaller(p, p_rated * _on_curve(points, drive.watt, drive.pf, vm))
    if drive.var < drive.watt:  # volt-var
        share = _on_curve(points, drive.var, drive.watt, vm)
        room = _room_beside(drive.rating, p)
        limit = where(share > 0.0, drive.q_max, -drive.q_min)
        q = share * (limit if drive.by_limits else where(room > 0.0, room, limit))
    if drive.pf < drive.end:  # watt-pf, whose points hold how far the power factor lies from 1
        off_unity = _on_curve(points, drive.pf, drive.end, p / (p_rated + _TINY))
        factor = 1.0 - magnitude(off_unity)
        q = p * _room_beside(1.0, factor) / where(off_unity < 0.0, -factor, factor)
    return _within_rating(drive, p, _clip(q, drive.q_min, drive.q_max))


@routine
def follow_curves(grid: Grid, work: Floats) -> Real:
    """Set the inverters' powers for the present voltages. Returns the P that they curtail."""
    demand = grid.demand
    curtailed = spread(work, 0.0)
    for k in range(len(demand.drives)):
        drive = demand.drives[k]
        if not drive.holds:
            unit = demand.units[drive.unit]
            stated_p, stated_q = get_pair(work, grid.slots.available + 2 * k)
            vm = mean_voltage(grid, work, drive)
            p, q = respond(drive, demand.points, stated_p, stated_q, vm)
            share = unit.sign / unit.legs
            put(work, grid.slots.powers + 2 * drive.unit, share * p)
            put(work, grid.slots.powers + 2 * drive.unit + 1, share * q)
            curtailed = curtailed + where(stated_p > 0.0, stated_p - p, 0.0) * -unit.sign
    return curtailed
