"""Fitting a search for modes into its share of a run's `max_evaluations`."""

import numpy as np

from mcframe.mode_search.climb import Summit
from mcframe.mode_search.modes import Mode, Search
from mcframe.mode_search.peaks import NEGLIGIBLE
from mcframe.mode_search.searcher import FIRST_SWEEP, MOST_MODES, Searcher
from mcframe.statistics import covariance_factors as roots

SHARE = 0.4  # of the evaluations that are left, so that most remain for tuning and for draws
ROUNDS_SHARE = 0.7  # of that, after which no round of starts begins, so that the search can end
_LEAST_EFFORT = 0.5
# What the look round a single smooth peak was measured to cost at an effort of 1, with a margin:
# so many evaluations, and so many more for each dimension.
_LOOK, _LOOK_PER_DIMENSION = 450, 60


def affordable_effort(effort: float, dimension: int, allowance: float) -> float:
    """`effort`, halved until the search of even a single peak would fit in `allowance`.

    The climbs of a look round advance together, so one that is broken off has shown nothing. A
    smaller one that ends is worth more.
    """
    look = _LOOK + _LOOK_PER_DIMENSION * dimension
    while effort / 2 >= _LEAST_EFFORT and look * effort + FIRST_SWEEP * effort**2 > allowance:
        effort /= 2
    return effort


def found_so_far(searcher: Searcher) -> Search:
    """The outcome of a search that was broken off. It takes no more evaluations."""
    peaks, land = searcher.peaks, searcher.land
    if searcher.is_topless:
        modes = [_laplace(searcher.best)]
    elif peaks:
        modes = [_laplace(peaks.summits[each]) for each in peaks.weighty(NEGLIGIBLE)[:MOST_MODES]]
    else:
        modes = [_about_the_highest(searcher)]
    has_peak = bool(peaks) and not searcher.is_topless
    return Search(
        tuple(modes),
        has_top=not searcher.is_topless,
        looked=True,  # The chains are better off at the modes so far than at their own starts.
        settled=True,  # `cut_short` gives the warning, and later leads may still be followed.
        peaks=len(peaks),
        tried=searcher.tried,
        unseen=peaks.unseen() if len(peaks) > 1 else 1 / (1 + searcher.tried),
        evaluations=land.spent,
        ceiling=peaks.heights.max() if has_peak else np.inf,
        effort=searcher.effort,
        starts=searcher.starts,
        temperature=float(np.max(land.view.temperature)),
        cut_short=True,
    )


def _laplace(summit: Summit) -> Mode:
    """The Gaussian of the curvature that the climb measured."""
    root = summit.metric.root[0]
    root = root if roots.is_sound(root) else summit.metric.widths()[0]
    log_mass = summit.log_mass + len(summit.point) / 2 * np.log(2 * np.pi)
    return Mode(summit.point, root, float(summit.height), float(log_mass), summit.point)


def _about_the_highest(searcher: Searcher) -> Mode:
    """A Gaussian as wide as the starts at the best point seen, for when no climb has ended."""
    height, point = searcher.land.highest
    point = searcher.starts[0] if point is None else point
    widths = searcher.guessed_widths(searcher.starts, point)
    log_mass = height + np.log(np.sqrt(2 * np.pi) * widths).sum()
    return Mode(point, widths, float(height), float(log_mass), point)
