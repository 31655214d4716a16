"""Find each site's capacity by secant steps on its margins, which bisection guards."""

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.studies.hosting_trials import NO_SOLUTION, Trials

_PRECISION = 1e-6  # relative
_SMALLEST_MW = 1e-9
_UNLIMITED_MW = 1e6  # a site that takes this much has no limit
_GROWTH = 8  # the most by which one trial exceeds the last
_SECANT_TURNS = 6  # after these, every other turn bisects
_MOST_TURNS = 200  # far more than bisection needs


class _Brackets:
    """For each site: the most that is known to fit, the least that does not, and what stops it."""

    def __init__(self, slopes: Floats) -> None:
        count = slopes.shape[1]
        self.low = np.zeros(count)
        self.high = np.full(count, np.inf)
        self.cause = np.full(count, NO_SOLUTION)
        self._slopes = slopes
        self._last_mw = np.full(count, np.nan)
        self._last_margins = np.full(slopes.shape, np.nan)

    def narrow(self, sites: Integers, p_mw: Floats, margins: Floats) -> Booleans:
        """Take in a trial of some sites. Returns whether each kept all limits."""
        fits = margins.max(axis=0) <= 0  # and not if it is NaN
        self.low[sites[fits]] = p_mw[fits]
        self.high[sites[~fits]] = p_mw[~fits]
        causes = np.where(np.isnan(margins[0]), NO_SOLUTION, margins.argmax(axis=0))
        self.cause[sites[~fits]] = causes[~fits]
        return fits

    def secant_roots(self, sites: Integers, p_mw: Floats, margins: Floats) -> Floats:
        """Where each margin would reach 0, by the line through this trial and the last."""
        with np.errstate(invalid="ignore", divide="ignore"):
            secants = (margins - self._last_margins[:, sites]) / (p_mw - self._last_mw[sites])
            slopes = np.where(np.isnan(secants), self._slopes[:, sites], secants)
            roots = np.where((slopes > 0) & np.isfinite(margins), p_mw - margins / slopes, np.inf)
        self._slopes[:, sites] = slopes
        self._last_margins[:, sites] = margins
        self._last_mw[sites] = p_mw
        return roots

    def next_trial(self, sites: Integers, p_mw: Floats, root: Floats, bisects: bool) -> Floats:
        """Just short of the root if that lies in the bracket, and else halfway."""
        low = self.low[sites]
        high = self.high[sites]
        guess = root * (1 - _PRECISION / 2)
        is_inside = (low < guess) & (guess < np.minimum(high, _GROWTH * p_mw))
        halfway = np.where(np.isinf(high), _GROWTH * p_mw, (low + high) / 2)
        return halfway if bisects else np.where(is_inside, guess, halfway)

    def is_open(self, sites: Integers) -> Booleans:
        """For each site, whether its bracket is still too wide, and it may yet meet a limit."""
        low = self.low[sites]
        return (self.high[sites] - low > _PRECISION * low + _SMALLEST_MW) & (low < _UNLIMITED_MW)


def search(trials: Trials, sites: Integers, most_at_first_mw: float) -> tuple[Floats, Integers]:
    """For each site, the most MW that keep the limits, and the criterion that comes next."""
    roots, slopes = trials.estimate(sites)
    brackets = _Brackets(slopes)
    p_mw = np.clip(roots.min(axis=0), _SMALLEST_MW, most_at_first_mw)
    going = np.arange(len(sites))
    for turn in range(_MOST_TURNS):
        margins = trials.margins(sites[going], p_mw)
        fits = brackets.narrow(going, p_mw, margins)
        roots = brackets.secant_roots(going, p_mw, margins)
        first_root = roots.min(axis=0)
        has_arrived = fits & (first_root - p_mw <= _PRECISION * p_mw)
        brackets.cause[going[has_arrived]] = roots.argmin(axis=0)[has_arrived]

        bisects = turn >= _SECANT_TURNS and turn % 2 == 1
        goes_on = brackets.is_open(going) & ~has_arrived
        p_mw = brackets.next_trial(going, p_mw, first_root, bisects)[goes_on]
        going = going[goes_on]
        if not len(going):
            break
    return np.where(brackets.low < _UNLIMITED_MW, brackets.low, np.inf), brackets.cause
