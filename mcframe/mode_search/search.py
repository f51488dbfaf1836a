"""The search for every mode that matters, which spends by the evidence of ruggedness.

1. It climbs from the best start.
2. It takes a look round: from the other starts, from far away, along each axis and across bounds.
   A start from which the density rises all the way to a known peak needs no climb, so one smooth
   peak is cheap.
3. If that shows a second peak, it goes on by a global method. Starts are bred from the peaks and
   from the prior, and the most promising are climbed, in ever larger rounds.
4. It stops when none of the highest peaks has been reached only once, or the best has been reached
   many times, or its budget is spent.
"""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.mode_search.climb import DENSE_UP_TO, Ascent, Summit, climb
from mcframe.mode_search.curvature import Metric
from mcframe.mode_search.landscape import Landscape
from mcframe.mode_search.laplace import approximate, halo
from mcframe.mode_search.modes import Mode, Search
from mcframe.mode_search.peaks import NEGLIGIBLE, Peaks
from mcframe.mode_search.seeds import Seeds
from mcframe.statistics import covariance_factors as roots

# These are for an effort of 1.
_LOOKED_AT = 24  # starts in the look round, and as many again from far away
_LOOK_COST = 64  # evaluations for one slope of each of its climbs
_FIRST_SWEEP = 320  # fresh draws in the look round; this one grows as the square of the effort
_SWEPT_UP_TO = 12  # dimensions, beyond which so few draws would fall in no small basin
_FIRST_ROUND = 12  # climbs of the global method
_FEWEST_STARTS = 24  # that it must try, if a second peak has mass
_STARTS_EACH = 16  # and for each high peak, mass or none
_ENOUGH_RETURNS = 20  # to the best peak, which is then taken to be the best there is
_BUDGET = 400_000  # evaluations, for a search and its revisions together

_NO_KIN = np.full(2, -1)
_LARGEST_ROUND, _LARGEST_BROOD = 256, 48
_SWEEP = 100  # fresh draws for each climb of a round, if several peaks have mass
_SURPRISING = 1.1  # see Peaks.surprises
_MOST_MODES = 64
_WIDE_BASIN = 0.1  # the share of all starts that those returns must also be
_RARE = 0.03  # the chance that one more start reaches a new peak, however low
_SURE = 3  # times that each mode must have been reached, to be believed once the budget is spent
_MOST_REVISIONS = 6  # after which a run's own points are no longer followed up


def search_modes(
    rng: Generator, view: View, starts: Array, *, effort: float = 1.0, budget: int | None = None
) -> Search:
    """The modes of an unconstrained view, searched for from `starts` `(n, d)` of positive density.

    `effort` scales what is spent: 1 suits a bare run, 1/4 a small goal and 4 the evidence. No
    round of the global method begins after `budget` evaluations, which by default suits the effort.
    """
    with view.probing(), np.errstate(all="ignore"):
        starts = rng.permutation(np.asarray(starts, dtype=float))[: round(64 * max(1, effort))]
        searcher = _Searcher(rng, view, starts, effort)
        searcher.begin()
        return searcher.finish(budget or _budget(effort))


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
    return follow_up(rng, view, search, x[leads], heights[leads], _budget(search.effort))


def follow_up(
    rng: Generator, view: View, search: Search, x: Array, heights: Array, budget: float
) -> Search:
    """The search, with climbs from those points `(n, d)` that lie on no known mode's slopes.

    If they find a mode, the global method goes on until `budget` evaluations are spent in all.
    """
    with view.probing(), np.errstate(all="ignore"):
        searcher = _Searcher(rng, view, search.starts, search.effort)
        is_new = searcher.resume(search.modes, x, heights)
        found = searcher.finish(budget - search.evaluations) if is_new else search
    return attrs.evolve(
        found,
        settled=found.settled and not (is_new and search.revisions + 1 == _MOST_REVISIONS),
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


class _Searcher:
    def __init__(self, rng: Generator, view: View, starts: Array, effort: float) -> None:
        self.rng, self.effort, self.land = rng, effort, Landscape(view)
        self.starts, self.peaks = starts, Peaks(self.land)
        self.seeds: Seeds | None = None  # None if only one climb can be afforded, or makes sense
        self.before_neck: Summit | None = None  # the point with the most mass on the way to one
        self.before_peak: dict[int, Summit] = {}
        self.looked_beside: set[int] = set()
        self.tried = self.bred = 0  # starts in all, and those of the global method

    def begin(self) -> None:
        """The first climbs, and the look round."""
        land, d = self.land, self.land.dimension
        x = self.starts[: self._scaled(_LOOKED_AT, 8)]
        x = x[:1] if (x == x[0]).all() else np.vstack([np.median(x, axis=0), x])
        heights = land.heights(x)
        order = np.argsort(-heights)
        if d > 8 and heights[0] > -np.inf:
            # In many dimensions the highest start is the one with the most extreme scales.
            order = np.append(0, order[order != 0])
        x, heights = x[order], heights[order]
        # Any guess at the scales will do, but a short first step asks for no absurd point.
        spread, size = x.std(axis=0), np.abs(x[0])
        widths = np.where(spread > 1e-12 * size, spread, np.where(size > 0, 1e-3 * size, 1e-3))
        guess = Metric.diagonal(np.tile(widths, (len(x), 1)))
        # With a gradient, a few climbs cost little more than one until a Hessian is due.
        n = min(len(x), 4 if land.view.has_gradient and d <= DENSE_UP_TO else 1)
        self._climb(x[:n], heights[:n], guess.take(np.arange(n)), most=n if d <= 12 else 1)
        if not self.peaks and n == 1 < len(x) and d <= DENSE_UP_TO / 10:
            # One neck may be bad luck, as where a mixture's component shrinks onto a datum.
            n = min(len(x), 3)
            self._climb(x[1:n], heights[1:n], guess.take(np.arange(1, n)), most=2)
        if d > DENSE_UP_TO or self._is_topless():
            return
        self.seeds = Seeds(self.rng, self.peaks, self.starts)
        hops = self._scaled(min(8, _LOOK_COST / d), 2)
        far = self.seeds.far(self._scaled(_LOOKED_AT, 8))
        x, heights = np.vstack([far, x[n:]]), np.append(land.heights(far), heights[n:])
        x, heights = x[heights > -np.inf], heights[heights > -np.inf]
        # The line from a start to a known peak can pass another by, so some are climbed regardless.
        doubtful, tops = self._unexplained(x[hops:], heights[hops:], hops)
        x, heights = np.vstack([x[:hops], doubtful]), np.append(heights[:hops], tops)
        self._follow(x, heights, most=-(-hops // 2))
        if d <= _SWEPT_UP_TO * self.effort:
            self._sweep(round(_FIRST_SWEEP * self.effort**2), self._scaled(1, 1))
        self._look_beside()

    def resume(self, modes: tuple[Mode, ...], x: Array, heights: Array) -> bool:
        """Climb from points that `modes` do not account for, and tell whether that found mass."""
        for mode in modes:
            metric = Metric(mode.root[None], roots.invert(mode.root)[None])
            mass = mode.log_mass - self.land.dimension / 2 * np.log(2 * np.pi)
            self.peaks.add(Summit(mode.peak, mode.log_density, metric, mass, True), _NO_KIN)
        known, masses = len(self.peaks), self.peaks.masses.copy()
        x, heights = self._unexplained(x, heights, len(x))
        self._follow(x, heights, most=len(x), borrowed=0)
        self.seeds = Seeds(self.rng, self.peaks, self.starts)
        risen = self.peaks.masses.max() > masses.max() + NEGLIGIBLE / 2
        return bool(risen or self.peaks.weighty(NEGLIGIBLE / 2).max() >= known)

    def finish(self, budget: float) -> Search:
        """The global method if it is called for, and then the modes."""
        size, peaks = self._scaled(_FIRST_ROUND, 4), self.peaks
        while self._is_open() and self.land.spent < budget:
            before = self.land.spent
            self._round(size)
            if len(peaks.weighty(NEGLIGIBLE / 2)) > 1 and not peaks.is_crowded():
                self._sweep(size * _SWEEP, size // 3)
            self._look_beside()
            affordable = size * (budget - self.land.spent) / (self.land.spent - before + 1)
            largest = min(_LARGEST_ROUND, affordable, 2**21 // self.land.dimension**3)
            size = max(4, int(min(1.5 * size, largest)))
        modes, has_top = self._modes()
        heavy = peaks.weighty(np.log(100))
        believed = not self._is_open() or (peaks.visits[heavy] - 1).sum() >= (_SURE - 1) * np.sqrt(
            len(heavy)
        )
        return Search(
            tuple(modes),
            has_top=has_top,
            settled=bool(
                believed and softmax(peaks.masses[peaks.ranked()])[_MOST_MODES:].sum() < 0.01
            )
            if peaks
            else True,
            peaks=len(peaks),
            tried=self.tried,
            unseen=peaks.unseen() if len(peaks) > 1 else 1 / (1 + self.tried),
            evaluations=self.land.spent,
            ceiling=peaks.heights.max(initial=-np.inf) if has_top and self.seeds else np.inf,
            effort=self.effort,
            starts=self.starts if self.seeds else self.starts[:0],
            temperature=float(np.max(self.land.view.temperature)),
        )

    def _scaled(self, amount: float, least: int) -> int:
        return max(least, round(amount * self.effort))

    def _is_open(self) -> bool:
        """Whether a peak that matters may well be still unseen."""
        peaks, weighty = self.peaks, self.peaks.weighty(NEGLIGIBLE / 2)
        if len(peaks) < 2 or self.seeds is None:
            return False
        fewest = _STARTS_EACH * len(peaks.contenders()) + _FEWEST_STARTS * (len(weighty) > 1)
        if self.bred < fewest * np.sqrt(self.effort):
            return True
        # A mode that is seldom reached suggests others that are reached more seldom still.
        returns = peaks.visits[weighty]
        if returns[:4].min() < _SURE * np.sqrt(self.effort) or returns.min() <= 1:
            return True
        if peaks.singletons() > _RARE * self.tried:
            return True
        enough = max(_ENOUGH_RETURNS * np.sqrt(self.effort), _WIDE_BASIN * self.bred)
        # In a crowd, starts bred from its neighbours favour a known peak, so twice is not enough.
        seldom = peaks.visits[peaks.contenders()].min() < (_SURE if peaks.is_crowded() else 2)
        return bool(seldom and returns[0] < enough)

    def _is_topless(self) -> bool:
        best = self.peaks.masses.max(initial=-np.inf)
        return self.before_neck is not None and not best > self.before_neck.log_mass - 3

    def _round(self, size: int) -> None:
        """Breed starts, and climb from the best of each brood that is off its parent's slopes."""
        assert self.seeds is not None
        peaks, brood = self.peaks, min(4 + 2 * len(self.peaks), _LARGEST_BROOD)
        if not self.bred:
            # The look round favoured the first peak, so its count says little.
            peaks.visits = np.minimum(peaks.visits, 1)
        x, kin = self.seeds.bred(size * brood)
        heights, parents = self.land.heights(x), kin[:, 0]
        # A Gaussian about the parent explains a point that is not far higher than it predicts.
        squares = (((x - peaks.points[parents]) / peaks.sds[parents]) ** 2).sum(axis=1)
        novel = (parents < 0) | (squares > 16 + 8 * (peaks.heights[parents] - heights))
        scores = np.where(novel, heights, -np.inf).reshape(size, brood)
        # A narrow peak is low from most of its basin, so some starts are taken as they come.
        scores[: size // 4, 2:] = -np.inf
        rows = scores.argmax(axis=1) + brood * np.arange(size)
        rows = rows[scores.ravel()[rows] > -np.inf]
        self._follow(x[rows], heights[rows], kin[rows], most=size)
        self.tried, self.bred = self.tried + size - len(rows), self.bred + size

    def _sweep(self, draws: int, climbs: int) -> None:
        """Climb from the fresh draws that stand highest above what the known peaks predict.

        A narrow peak among wide ones has a small basin, in which it is low but still too high.
        """
        assert self.seeds is not None
        x = self.seeds.fresh(max(draws, 1))
        heights = self.land.heights(x)
        surprises = self.peaks.surprises(x, heights)
        rows = np.argsort(-surprises)[: 3 * climbs]
        rows = rows[surprises[rows] > _SURPRISING]
        if len(self.peaks) == 1:
            # Heavy tails are surprising too, and they are no reason to climb.
            rows = rows[self.peaks.homes(x[rows], heights[rows])[0] < 0]
        rows = rows[:climbs]
        self._follow(x[rows], heights[rows], most=climbs, borrowed=0, briefly=True)

    def _look_beside(self) -> None:
        assert self.seeds is not None
        looks = self._scaled(min(6, 2 * _LOOK_COST / self.land.dimension), 3)
        while new := [
            p for p in self.peaks.weighty(NEGLIGIBLE / 2)[:4] if p not in self.looked_beside
        ]:
            self.looked_beside.update(new)
            x, visits = (
                np.vstack([self.seeds.beside(peak, looks) for peak in new]),
                self.peaks.visits.copy(),
            )
            x, heights = self._unexplained(x, self.land.heights(x), most := 4 * len(new))
            self._follow(x, heights, most=most, borrowed=0)
            # These starts owe everything to the known peaks, so they are no returns.
            self.peaks.visits = np.append(visits, np.ones(len(self.peaks) - len(visits)))

    def _unexplained(self, x: Array, heights: Array, most: int) -> tuple[Array, Array]:
        """The highest of the points, or of bumps near them, that lead to no known peak."""
        homes, x, heights = self.peaks.homes(x[heights > -np.inf], heights[heights > -np.inf])
        self.tried += int(np.count_nonzero(homes >= 0))
        self.peaks.visit(homes, _NO_KIN)
        rows = np.flatnonzero(homes < 0)
        rows = rows[np.argsort(-heights[rows])[:most]]
        return x[rows], heights[rows]

    def _follow(self, x: Array, heights: Array, kin: Array = _NO_KIN, **options: Any) -> None:
        """Climb from starts, at first in the metric of the nearest peak."""
        if len(x):
            metric = self.peaks.metrics(self.peaks.nearest(x)[:, 0])
            self._climb(x, heights, metric, kin, **{"borrowed": 2} | options)

    def _climb(
        self, x: Array, heights: Array, metric: Metric, kin: Array = _NO_KIN, **options: Any
    ) -> None:
        peaks, kin = self.peaks, np.broadcast_to(kin, (len(x), 2))

        def arrived(numbers: Array, x: Array, heights: Array, look: bool) -> Array:
            nearest = peaks.nearest(x)[:, 0]
            homes = np.where(peaks.is_under(nearest, x, heights), nearest, -1)
            # From far below, a line can rise all the way to a peak that the climb would not reach.
            near = (homes < 0) & (heights > peaks.heights[nearest] - 20 - 3 * x.shape[1])
            if look and near.any():
                homes[near] = peaks.homes(x[near], heights[near])[0]
            peaks.visit(homes, kin[numbers])
            return np.asarray(homes >= 0)

        self.tried += len(x)
        ascents = climb(
            self.rng,
            self.land,
            x,
            heights,
            metric,
            reach=np.maximum(2 * np.ptp(self.starts, axis=0), metric.widths().min(axis=0)),
            floor=peaks.floor(),
            arrived=arrived if peaks else None,
            **options,
        )
        for ascent in ascents:
            self._record(ascent, kin[ascent.start])

    def _record(self, ascent: Ascent, kin: Array) -> None:
        top, peaks = ascent.top, self.peaks
        if top is None:
            if self.before_neck is None or ascent.fullest.log_mass > self.before_neck.log_mass:
                self.before_neck = ascent.fullest
        elif ascent.finished or not top.log_mass < peaks.masses.max(initial=-np.inf):
            peaks.add(top, kin)
            self.before_peak.setdefault(len(peaks) - 1, ascent.fullest)

    def _modes(self) -> tuple[list[Mode], bool]:
        """A Gaussian for each peak with mass, and whether the heaviest has a top."""
        rng, land, peaks = self.rng, self.land, self.peaks
        chosen = peaks.weighty(NEGLIGIBLE + 6)[: _MOST_MODES + 16]
        # Where there are several, the way to one may have led through another.
        ways = self.before_peak if len(chosen) == 1 else {}
        modes = [approximate(rng, land, peaks.summits[peak], ways.get(peak)) for peak in chosen]
        modes.sort(key=lambda mode: -mode.log_mass)
        if self.before_neck is not None:
            moderate = approximate(rng, land, None, self.before_neck)
            if not modes or moderate.log_mass > modes[0].log_mass + 3:
                return [moderate], False
        wide = halo(rng, land, modes[0], 4 if land.has_init else 8) if self.seeds else None
        widest = max(roots.log_det(mode.root) for mode in modes)
        if wide and roots.log_det(wide.root) > widest + land.dimension:
            modes = sorted([*modes, wide], key=lambda mode: -mode.log_mass)
        least = modes[0].log_mass - NEGLIGIBLE
        return [mode for mode in modes[:_MOST_MODES] if not mode.log_mass < least], True
