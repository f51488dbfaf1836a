"""The shared search for modes, in the coordinates of a nested run."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped
from mcframe.mode_search import Search, search_modes
from mcframe.mode_search.search import follow_up, revise
from mcframe.samplers.nested.isolated_points import IsolatedPoint, isolated_points
from mcframe.samplers.nested.levels import Levels
from mcframe.samplers.nested.model import PosteriorInCoordinates
from mcframe.samplers.nested.pool import EvaluatedPoints, evened
from mcframe.samplers.nested.proposal import Fit, cut_open
from mcframe.statistics.resampling import systematic
from mcframe.transforms.inversion import invert
from mcframe.transforms.transform import Transform

_STARTS = 24  # as many as a search looks at, for an effort of 1
_SHORT = 2500  # evaluations
_LONGER = ((2, 60_000), (4, 400_000))  # efforts and evaluations, tried in turn until one settles
# Draws of the prior before those, for each live point; in more dimensions they would hit nothing.
_SCANNED, _SCANNED_UP_TO = 60, 6
# With fewer live points each, the levels may lose a mode by chance; the evaluations that find it.
_LIVE_PER_MODE, _PER_MODE = 60, 700
_SWEPT = 4  # draws of the prior for each live point, in a last look for such a mode
_LIKE_HEIGHTS = 2.0  # the range of the log likelihood at peaks that the levels treat alike


def search_pool(
    rng: Generator, model: PosteriorInCoordinates, levels: Levels
) -> tuple[Search, Fit]:
    """A search that starts from the prior and from the pool, and a component for each mode.

    The levels keep modes of one height alike, and lose a narrow, high one while it is still small
    beside the rest. So a short search will do, unless its peaks are many or unequal.
    """
    pool = levels.pool
    weights = evened(pool.log_weights, _STARTS)
    cuts = cut_open(model.angles, pool.cloud.z, weights)
    view = Mapped(model, cuts)

    def starts(known: Array, remote: Sequence[IsolatedPoint], n: int) -> Array:
        """The known points, then isolated ones, and for a third at least draws of the prior."""
        chosen = np.array([*known, *(each.z for each in remote)])[: 2 * n // 3]
        return cuts.inverse(np.vstack([chosen, model.coordinates.draw(rng, n - len(chosen))]))

    typical = pool.cloud.z[systematic(rng, weights, 2)]
    search = search_modes(rng, view, starts(typical, levels.isolated, _STARTS), budget=_SHORT)
    if search.peaks > 1:
        tops = np.array([mode.peak for mode in search.modes])
        peaks = model.at(cuts.forward(tops)[0])
        heights = np.append(peaks.likelihood, pool.cloud.likelihood.max())
        if search.peaks <= len(peaks) and np.ptp(heights) < _LIKE_HEIGHTS:
            if len(peaks) * _LIVE_PER_MODE > levels.live:
                more = starts(peaks.z, levels.isolated, 2 * _STARTS)
                search = search_modes(rng, view, more, budget=_PER_MODE * len(peaks))
                search = _swept(rng, model, view, search, levels)
            if search.peaks <= len(search.modes):
                return attrs.evolve(search, settled=True), Fit(search.mixture(), cuts)
        remote = levels.isolated
        if model.dimension <= _SCANNED_UP_TO:
            scan = model.at(model.coordinates.draw(rng, _SCANNED * levels.live))
            remote = isolated_points(scan, len(scan) // 10, _STARTS) + remote
        for effort, budget in _LONGER:
            known = cuts.forward(np.array([mode.peak for mode in search.modes[: _STARTS // 2]]))[0]
            more = starts(known, remote, effort * _STARTS)
            search = search_modes(rng, view, more, effort=effort, budget=budget)
            if search.settled:
                break
    return search_further(rng, model, pool, search, cuts)


def _swept(
    rng: Generator, model: PosteriorInCoordinates, view: Mapped, search: Search, levels: Levels
) -> Search:
    """The search after climbs from isolated points, as random starts can miss one mode of many.

    Those of the levels are mostly from late stages, when a mode may already have been lost, so
    fresh draws of the prior give more.
    """
    scan = model.at(model.coordinates.draw(rng, _SWEPT * levels.live))
    remote = levels.isolated + isolated_points(scan, levels.live, 2 * _STARTS)
    if not remote or not search.has_top:
        return search
    u = view.inward(np.array([each.z for each in remote]))
    return follow_up(rng, view, search, u, view.log_density(u), budget=0)


def search_further(
    rng: Generator,
    model: PosteriorInCoordinates,
    pool: EvaluatedPoints,
    search: Search,
    cuts: Transform,
) -> tuple[Search, Fit]:
    """The search and its mixture, after a climb from any point that no known mode accounts for."""
    best = pool.cloud.take([np.argmax(pool.log_weights), np.argmax(pool.cloud.posterior)])
    u, log_jacobian = invert(cuts, best.z)
    view = Mapped(model, cuts)
    search = revise(rng, view, search, u, best.posterior + log_jacobian)
    return search, Fit(search.mixture(), cuts)
