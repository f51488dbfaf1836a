"""The shared search for modes, in the coordinates of a nested run."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.evaluation.mapped_view import Mapped
from mcframe.mode_search import Search, revise, search_modes
from mcframe.mode_search.modes import Mode
from mcframe.samplers.nested.levels import Levels
from mcframe.samplers.nested.model import PosteriorInCoordinates
from mcframe.samplers.nested.pool import EvaluatedPoints, evened
from mcframe.samplers.nested.proposal import Fit, cut_open
from mcframe.statistics.resampling import systematic
from mcframe.transforms.inversion import invert
from mcframe.transforms.transform import Transform

_STARTS = 16  # draws of the prior, and isolated points of the levels, for an effort of 1
_SHORT = 2500  # evaluations
_LONGER = ((2, 60_000), (4, 400_000))  # efforts and evaluations, tried in turn until one settles
# With fewer live points each, the levels may lose a mode by chance; the evaluations that find it.
_LIVE_PER_MODE, _PER_MODE = 60, 700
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

    def searched(known: Sequence[Mode], effort: int, budget: int) -> Search:
        typical = pool.cloud.z[systematic(rng, weights, 2)]
        starts = cuts.inverse(np.vstack([typical, model.coordinates.draw(rng, effort * _STARTS)]))
        remote = [each.z for each in levels.isolated[: (effort + bool(known)) * _STARTS]]
        remote_starts = cuts.inverse(np.reshape(remote, (-1, model.dimension)))
        leads = np.vstack([remote_starts, *(mode.peak for mode in known)])
        found = search_modes(rng, view, starts, leads=leads, effort=effort, budget=budget)
        # One that was broken off may not have come back to the modes of the search before it.
        lost = found.cut_short and len(found.modes) < len(known)
        return attrs.evolve(found, modes=tuple(known)) if lost else found

    search = searched((), 1, _SHORT)
    if search.peaks > 1:
        peaks = model.at(cuts.forward(np.array([mode.peak for mode in search.modes]))[0])
        heights = np.append(peaks.likelihood, pool.cloud.likelihood.max())
        if search.peaks <= len(peaks) and np.ptp(heights) < _LIKE_HEIGHTS:
            if len(peaks) * _LIVE_PER_MODE > levels.live:
                search = searched(search.modes, 1, _PER_MODE * len(peaks))
            if search.peaks <= len(search.modes):
                return attrs.evolve(search, settled=True), Fit(search.mixture(), cuts)
        for effort, budget in _LONGER:
            search = searched(search.modes, effort, budget)
            if search.settled or search.cut_short:
                break
    return search_further(rng, model, pool, search, cuts)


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
