"""The figures that Heidarifar, Andrianesis and Caramanis report, by their feeder's node count.

A table gives each feeder a row, with (iterations, milliseconds) for each of its columns.
"""

SMALL = (13, 18, 22, 33, 37, 69, 85, 123, 141)


def _pairs(iterations, milliseconds):
    return list(zip(iterations, milliseconds, strict=True))


def _by_feeder(*columns):
    """The rows of a table, from columns that run over the SMALL feeders."""
    rows = zip(*columns, strict=True)
    return dict(zip(SMALL, rows, strict=True))


# fmt: off
# The iterations that several methods share, from a warm and from a flat start.
_WARM = (3, 3, 2, 3, 2, 3, 3, 3, 3)
_FLAT = (4, 4, 3, 4, 3, 4, 4, 4, 4)
# Table I: GD(BFM), P(BFM), GD(QE), N(QE) and P(QE), from a warm start.
BASE = _by_feeder(
    _pairs((162, 22221, 151, 2201, 363, 1232, 4383, 3622, 9709),
           (130, 21600, 180, 3800, 720, 4380, 19200, 23500, 69300)),
    _pairs(_WARM, (1.39, 1.89, 1.51, 3.36, 2.97, 7.17, 8.61, 14.83, 14.29)),
    _pairs((1420, 438042, 1288, 186731, 213478, 9094, 31415, 46145, 64469),
           (320, 93000, 330, 54200, 105600, 3500, 14600, 35700, 47500)),
    _pairs((3, 5, 3, 3, 3, 3, 4, 4, 4), (0.77, 2.7, 1.57, 3.54, 24.3, 14.3, 37.1, 125.7, 140)),
    _pairs(_WARM, (0.49, 0.55, 0.48, 0.96, 0.72, 1.98, 2.34, 3.29, 3.75)),
)
# Table II: P(BFM), N(QE) and P(QE), from a flat start.
FLAT = _by_feeder(
    _pairs(_FLAT, (2.21, 3.03, 2.63, 5.25, 4.4, 11, 13.49, 20.28, 22.39)),
    _pairs((5, 7, 4, 5, 5, 6, 6, 5, 5), (1.26, 3.77, 2.03, 6.3, 24.6, 27.7, 59.8, 153, 182.9)),
    _pairs(_FLAT, (0.61, 0.8, 0.55, 1.05, 0.82, 2.12, 2.49, 3.72, 3.96)),
)
# Table III: P(QE1), from a flat and from a warm start.
QE1 = _by_feeder(
    _pairs((4, 9, 3, 4, 4, 4, 4, 4, 5), (0.73, 2.12, 0.64, 1.17, 1.29, 2.27, 2.61, 3.87, 5.45)),
    _pairs(_WARM, (0.58, 0.64, 0.54, 1.05, 0.79, 2.09, 2.44, 3.42, 3.88)),
)
# Table IV: from a flat and from a warm start.
NEWTON_RAPHSON = _by_feeder(
    _pairs(_FLAT, (1.15, 1.23, 1.02, 1.54, 1.22, 2.3, 2.7, 3.45, 3.94)),
    _pairs(_WARM, (0.9, 0.98, 0.7, 1.19, 0.79, 1.79, 2.12, 2.59, 2.99)),
)
# Table V: Newton-Raphson and then P(QE), at the medium and then at the high loading.
LOADED = _by_feeder(
    _pairs((4, 3, 4, 4, 3, 3, 3, 4, 4), (1.21, 0.99, 1.38, 1.59, 1.19, 1.78, 2.08, 3.34, 3.99)),
    _pairs((4, 3, 3, 3, 3, 3, 3, 3, 3), (0.7, 0.65, 0.74, 1, 1.08, 2.05, 2.4, 3.26, 3.89)),
    _pairs((5, 4, 5, 5, 5, 5, 6, 6, 5), (1.49, 1.32, 1.73, 1.99, 1.97, 2.89, 4.11, 5.04, 4.97)),
    _pairs((5, 4, 5, 5, 5, 5, 5, 5, 5), (0.87, 0.88, 1.21, 1.65, 1.79, 3.37, 3.96, 5.39, 6.41)),
)
# Table VI: the same two methods at the base, medium and high loading.
LARGE = {
    906: _pairs((3, 3, 4, 4, 5, 4), (17.2, 22.5, 23.2, 29.9, 28.8, 30.2)),
    2500: _pairs((3, 3, 4, 4, 5, 5), (49.3, 72.4, 65.6, 96.7, 82.2, 121)),
}
# The load factors of the medium and the high loading.
FACTORS = {
    13: (2.5, 3.5), 18: (1.5, 2), 22: (7, 10), 33: (2.5, 3.5), 37: (5, 7.5), 69: (2, 3),
    85: (1.5, 2.5), 123: (3, 4.5), 141: (3, 4), 906: (2.5, 3.2), 2500: (1.5, 1.9),
}
# fmt: on
