"""The search for every mode that matters, in any dimension, and with or without a top.

1. It climbs from the best start.
2. If some coordinates are scale parameters, it holds them where that climb met the most mass. The
   others then have a top, even in a hierarchical model, and climbs in them are short.
3. It looks round, by cheap climbs from the other starts and from far away. Each explores all
   coordinates at once, so unrelated parameters do not lessen its chance of reaching a mode.
   For the same reason, narrow peaks are looked for in each small variable on its own.
4. If those climbs end apart in only some coordinates, it holds the rest too.
5. It searches what is left thoroughly: see `Searcher`.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.evaluation.beneath import tally_of
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.evaluation.views import View
from mcframe.mode_search.climb import DENSE_UP_TO, NEWTON_UP_TO, Summit
from mcframe.mode_search.curvature import widths_at
from mcframe.mode_search.cut_short import ROUNDS_SHARE, SHARE, affordable_effort, found_so_far
from mcframe.mode_search.landscape import Landscape
from mcframe.mode_search.modes import Mode, Search
from mcframe.mode_search.scales import MOST_SCALES, likely_scales, slopes_in, standing_out
from mcframe.mode_search.searcher import LONGEST_SLIDE, LOOKED_AT, SWEPT_UP_TO, Searcher
from mcframe.mode_search.signs import with_mirror_images
from mcframe.statistics import covariance_factors as roots
from mcframe.transforms.between_modes import shared_coordinates

_BUDGET = 400_000  # evaluations at an effort of 1, for a search and its revisions together
_SHORTEST_SLIDE = 10  # steps, with fewer than which a look round shows too little to count
_MOST_REVISIONS = 6  # after which a run's own points are no longer followed up


def search_modes(
    rng: Generator,
    view: View,
    starts: Array,
    *,
    leads: Array | None = None,
    effort: float = 1.0,
    budget: int | None = None,
) -> Search:
    """The modes of an unconstrained view, searched for from `starts` `(n, d)` of positive density.

    Each of `leads` is followed up, as points that are thought to lie on peaks of their own.
    `effort` scales what is spent: 1 suits chains, and 4 the evidence. No round of bred starts
    begins after `budget` evaluations, which by default suits the effort.

    Under a run's `max_evaluations`, the search keeps to a share of what is left.
    """
    tally = tally_of(view)
    allowance = SHARE * tally.left
    asked, effort = effort, affordable_effort(effort, view.space.dimension, allowance)
    with view.probing(), np.errstate(all="ignore"):
        starts = rng.permutation(np.asarray(starts, dtype=float))
        searcher = Searcher(rng, Landscape(view), starts, effort)
        try:
            with tally.within(allowance):
                searcher.begin()
                leads = starts[:0] if leads is None else leads
                usual, rounds = budget or _budget(effort), ROUNDS_SHARE * allowance
                found = _searched(searcher, leads, min(usual, rounds))
            found = attrs.evolve(found, cut_short=rounds < usual and not found.settled)
        except OutOfEvaluations:
            found = found_so_far(searcher)
        return attrs.evolve(found, evaluations=searcher.land.spent, eased=effort < asked)


def _searched(searcher: Searcher, leads: Array, budget: float, *, hold: bool = True) -> Search:
    """The outcome of a search that has made its first climbs. `leads` are further starts.

    With `hold`, it holds any scale that has a funnel, even if the first climbs kept out of it.
    """
    if searcher.is_topless:
        return _above_a_neck(searcher, leads, budget, hold=hold)
    land, best, d = searcher.land, searcher.best, searcher.land.dimension
    is_small, widths = d <= NEWTON_UP_TO, best.metric.widths()[0]
    # Over its own width, the sway of a scale is √(2k) for k effects with little data. That of a
    # likelihood's own sd is usually below 1.
    sways = _sways_at(searcher, best, widths)
    if hold and not is_small and 0 < np.sum(sways > 1) < d:
        return _with_scales_held(searcher, sways > 1, leads, budget, hold=False)
    # The look round may take a quarter of the budget.
    cost = 2 * LOOKED_AT * (1 if land.view.has_gradient else d)
    if (affordable := int(_budget(searcher.effort) / (4 * cost))) < _SHORTEST_SLIDE:
        return searcher.finish(budget)
    leads = np.vstack([leads, *_peaks_of_small_variables(searcher)])
    steps = min(affordable, 2 * d + 2, LONGEST_SLIDE)
    ends, heights = searcher.look_round(leads, steps, (sways > 0) & (sways <= 1))
    if not is_small and len(leads := np.vstack([ends, searcher.peaks.points])) > 1:
        x = np.vstack([best.point, leads])
        if (shared := shared_coordinates(x, widths_at(land, x, widths))).sum() >= d / 2:
            return _within(searcher, shared, leads, budget)
    searcher.follow_look(ends, heights)
    return searcher.finish(budget)


def _above_a_neck(searcher: Searcher, leads: Array, budget: float, *, hold: bool) -> Search:
    """The search with the scales held whose moves did most to narrow the way down a neck."""
    assert searcher.neck is not None
    land, best, end = searcher.land, searcher.best, searcher.neck.end
    # The effects moved too, but by only a few of the widths that they had before.
    narrowing = np.minimum(1, end.metric.widths() / best.metric.widths())[0]
    sways = _sways_at(searcher, end, np.abs(end.point - best.point) * narrowing)
    scales = sways > max(1, sways.max() / 2)
    if 0 < scales.sum() < land.dimension and len(land.anchor) - land.dimension < MOST_SCALES:
        found = _with_scales_held(searcher, scales, leads, budget, hold=hold)
        return attrs.evolve(found, scales=(*land.free[scales].tolist(), *found.scales))
    # No neck is without a scale. The skew of many coordinates can add up to look like one.
    if land.dimension > NEWTON_UP_TO and searcher.climbs_on():
        return _searched(searcher, leads, budget, hold=hold)
    return searcher.finish(budget)


def _with_scales_held(
    searcher: Searcher, scales: Array, leads: Array, budget: float, *, hold: bool
) -> Search:
    """The search of the other coordinates. Down a neck, no height shows a missed mode."""
    found = _within(searcher, scales, leads, budget, hold=hold)
    modes = with_mirror_images(searcher, scales, found.modes)
    return attrs.evolve(found, modes=modes, ceiling=np.inf)


def _sways_at(searcher: Searcher, place: Summit, spread: Array) -> Array:
    """The sway of each scale parameter over its `spread`, as seen from there; 0 for the rest."""
    widths, sways = place.metric.widths()[0], np.zeros(len(place.point))
    slopes = slopes_in(searcher.land, widths)
    found = standing_out(likely_scales(searcher.rng, slopes, place.point, widths, spread))
    sways[list(found)] = list(found.values())
    return sways


def _peaks_of_small_variables(searcher: Searcher) -> Iterator[Array]:
    """The best point, with one variable moved to each other peak that a sweep of it finds.

    Fresh draws of all coordinates at once would hit no small basin.
    """
    variable, best = searcher.land.variable, searcher.best.point
    numbers, sizes = np.unique(variable, return_counts=True)
    # A single coordinate is looked along in any case.
    small = numbers[(sizes > 1) & (sizes <= min(SWEPT_UP_TO, len(variable) - 1))]
    for number in small[:SWEPT_UP_TO]:
        if (inner := searcher.part(variable == number)).peaks:
            inner.first_sweep()
            x = np.tile(best, (len(inner.peaks) - 1, 1))
            x[:, variable == number] = inner.peaks.points[1:]
            yield x


def _within(
    outer: Searcher, held: Array, leads: Array, budget: float, *, hold: bool = False
) -> Search:
    """The search of the coordinates that are not `held` at the best point, as one of them all."""
    inner = outer.part(free := ~held)
    found = _searched(inner, np.vstack([leads, outer.peaks.points])[:, free], budget, hold=hold)
    whole = outer.summit_mode()
    alone = len(found.modes) == 1 and found.modes[0].log_density < whole.log_density + 1
    if alone and not outer.is_topless:
        modes: tuple[Mode, ...] = (whole,)
    else:
        modes = tuple(_lifted(mode, free, whole) for mode in found.modes)
    return attrs.evolve(
        found,
        modes=modes,
        has_top=found.has_top and not outer.is_topless,
        starts=outer.starts,
        tried=outer.tried + found.tried,
    )


def _lifted(mode: Mode, free: Array, whole: Mode) -> Mode:
    """`whole`, a Gaussian in all coordinates, changed so that given the others `free` is `mode`."""
    centre, peak, root = whole.peak.copy(), whole.peak.copy(), whole.root.copy()
    centre[free], peak[free] = mode.centre, mode.peak
    if root.ndim == 1 and (mode.root.ndim == 1 or len(root) > DENSE_UP_TO):
        root[free] = roots.marginal_sd(mode.root)
    else:
        given, root = _given_others(root, free), roots.dense(root)
        root[free] = mode.factor @ roots.invert(roots.lower(given)) @ root[free]
    volume = roots.log_det(whole.root) - roots.log_det(_given_others(whole.root, free))
    log_mass = mode.log_mass + volume + np.count_nonzero(~free) / 2 * np.log(2 * np.pi)
    return Mode(centre, root, mode.log_density, log_mass, peak)


def _given_others(root: Array, free: Array) -> Array:
    """A root of the covariance of the `free` coordinates given the others."""
    if root.ndim == 1:
        return root[free]
    return roots.invert(np.asarray(np.linalg.qr(roots.invert(root)[:, free], mode="r")))


def revise(rng: Generator, view: View, search: Search, x: Array, heights: Array) -> Search:
    """The search, taken further if a run's own points `(n, d)` show mass that it missed.

    It costs nothing unless a point is above every known peak, or far above the modes' mixture.
    If nothing new comes of that, the result has the very same `modes`.
    """
    if (
        not search.settled
        or search.revisions >= _MOST_REVISIONS
        or view.temperature != search.temperature
    ):
        return search
    if not len(leads := search.leads(x, heights)):
        return search
    x, heights, budget = x[leads], heights[leads], _budget(search.effort)
    with view.probing(), np.errstate(all="ignore"):
        searcher = Searcher(rng, Landscape(view), search.starts, search.effort)
        tally = tally_of(view)
        try:
            with tally.within(SHARE * tally.left):
                is_new = searcher.resume(search.modes, x, heights)
                found = searcher.finish(budget - search.evaluations) if is_new else search
        except OutOfEvaluations:
            # No further lead is followed, as there would be even less left for it.
            spent = search.evaluations + searcher.land.spent
            return attrs.evolve(search, cut_short=True, ceiling=np.inf, evaluations=spent)
    return attrs.evolve(
        found,
        settled=found.settled and not (is_new and search.revisions + 1 == _MOST_REVISIONS),
        cut_short=search.cut_short,
        eased=search.eased,
        revisions=search.revisions + 1,
        ceiling=max(search.ceiling, heights.max(), searcher.peaks.heights.max()),
        tried=search.tried + searcher.tried,
        evaluations=search.evaluations + searcher.land.spent,
    )


def find_modes(view: View, starts: Array) -> tuple[Mode, ...]:
    """The modes alone, the heaviest first, as a function of the starts."""
    return search_modes(np.random.default_rng(0), view, starts).modes


def _budget(effort: float) -> float:
    return float(_BUDGET * np.sqrt(effort))
