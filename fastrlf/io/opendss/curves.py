"""A circuit's XYCurves, as points between which fastrlf interpolates."""

from fastrlf.io.opendss.engine import Engine

Point = tuple[float, float]

_LEAST_STEP = 1e-6  # OpenDSS allows two points at one x, but a curve's must rise


def curve_points(engine: Engine, name: str, reach: tuple[float, float] | None) -> list[Point]:
    """The points of a curve.

    OpenDSS carries the end segments on, while fastrlf's curves are flat beyond their ends. So the
    segments are drawn out to the lowest and the highest x of `reach`.
    """
    curve = engine.XYCurves
    curve.Name(name)
    points: list[Point] = []
    for x, y in zip(curve.XArray(), curve.YArray(), strict=True):
        points.append((max(x, points[-1][0] + _LEAST_STEP) if points else x, y))
    if reach is None or len(points) < 2:
        return points
    before = _extension(points[1], points[0], reach[0])
    after = _extension(points[-2], points[-1], reach[1])
    return before + points + after


def _extension(inner: Point, outer: Point, x: float) -> list[Point]:
    """The point at `x` on the line from `inner` through `outer`, if it slopes and `x` is beyond."""
    run = outer[0] - inner[0]
    rise = outer[1] - inner[1]
    beyond = x - outer[0]
    return [(x, outer[1] + rise / run * beyond)] if rise and beyond * run > 0 else []
