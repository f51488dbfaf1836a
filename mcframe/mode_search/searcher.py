"""Choosing which starts to climb from in one landscape, and when to stop.

After the first climbs comes a look round, which is all that one smooth peak needs. If that shows a
second peak, starts are bred from the peaks and from the prior, and the most promising are climbed,
in ever larger rounds. Those stop when none of the highest peaks has been reached only once, or the
best has been reached many times, or the budget is spent.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core.types import Array
from mcframe.mode_search.climb import DENSE_UP_TO, NEWTON_UP_TO, Ascent, Summit, climb
from mcframe.mode_search.climbers import Climbers, slide
from mcframe.mode_search.curvature import Metric
from mcframe.mode_search.landscape import Landscape
from mcframe.mode_search.laplace import approximate, halo
from mcframe.mode_search.modes import Mode, Search
from mcframe.mode_search.peaks import NEGLIGIBLE, Peaks
from mcframe.mode_search.seeds import Seeds
from mcframe.statistics import covariance_factors as roots

# These are for an effort of 1.
LOOKED_AT = 16  # of the target's own starts in the look round, and as many again from far away
FIRST_SWEEP = 320  # fresh draws in the look round; this one grows as the square of the effort
SWEPT_UP_TO = 12  # dimensions, beyond which so few draws would fall in no small basin
_FIRST_ROUND = 12  # climbs from bred starts
_FEWEST_STARTS = 24  # that are bred, if a second peak has mass
_STARTS_EACH = 16  # and for each high peak, mass or none
_ENOUGH_RETURNS = 20  # to the best peak, which is then taken to be the best there is

_NO_KIN = np.full(2, -1)
_FEW = 4  # first climbs, peaks that are looked beside, and climbs in the smallest round
LONGEST_SLIDE = 60  # steps
_LARGEST_ROUND, _LARGEST_BROOD = 256, 48
_SWEEP = 100  # fresh draws for each climb of a round, if several peaks have mass
_SURPRISING = 1.1  # see Peaks.surprises
MOST_MODES = 64
_WIDE_BASIN = 0.1  # the share of all starts that those returns must also be
_RARE = 0.03  # the chance that one more start reaches a new peak, however low
_SURE = 3  # times that each mode must have been reached, to be believed once the budget is spent


class Searcher:
    """The peaks of one landscape, as far as they are known.

    Args:
        rng: The generator.
        land: The log density.
        starts: Those of the chains, which show where it is reasonable to look.
        effort: See `search_modes`.
    """

    def __init__(self, rng: Generator, land: Landscape, starts: Array, effort: float) -> None:
        self.rng, self.effort, self.land = rng, effort, land
        self.starts, self.peaks = starts, Peaks(land)
        self.seeds: Seeds | None = None  # None until the look round
        self.neck: Ascent | None = None  # of the climbs into one, that which met the most mass
        self.before_peak: dict[int, Summit] = {}
        self.looked_beside: set[int] = set()
        self.tried = self.bred = 0  # starts in all, and those that were bred

    def begin(self) -> None:
        """The first climbs, from the best of the starts."""
        land, d, x = self.land, self.land.dimension, self.starts[: 2 * LOOKED_AT]
        x = x[:1] if (x == x[0]).all() else np.vstack([np.median(x, axis=0), x])
        heights = land.heights(x)
        order = np.argsort(-heights)
        if d > NEWTON_UP_TO and heights[0] > -np.inf:
            # In many dimensions the highest start is the one with the most extreme scales.
            order = np.append(0, order[order != 0])
        x, heights = x[order], heights[order]
        widths = self.guessed_widths(x, x[0])
        # With a gradient, a few climbs cost little more than one until a Hessian is due.
        n = _FEW if land.view.has_gradient and d <= DENSE_UP_TO else 1
        self.begin_at(x[:n], widths)
        if not self.peaks and n == 1 and d <= NEWTON_UP_TO:
            # One neck may be bad luck, as where a mixture's component shrinks onto a datum.
            self.begin_at(x[1:_FEW], widths)

    @staticmethod
    def guessed_widths(starts: Array, best: Array) -> Array:
        """Any guess at the scales will do, but a short first step asks for no absurd point."""
        spread, size = starts.std(axis=0), np.abs(best)
        return np.where(spread > 1e-12 * size, spread, 1e-3 * np.where(size > 0, size, 1))

    def begin_at(self, x: Array, widths: Array) -> None:
        """Climbs from points `(n, d)`, given a guess at the scales there."""
        most = len(x) if self.land.dimension <= NEWTON_UP_TO else 1
        if len(x):
            self.tried += len(x)
            guess = Metric.diagonal(np.tile(widths, (len(x), 1)))
            self._climb(x, self.land.heights(x), guess, most=most)

    def climbs_on(self) -> bool:
        """Whether a climb on from a neck reaches a top, which shows that it was none."""
        neck, self.neck = self.neck, None
        assert neck is not None
        self.begin_at(neck.end.point[None], neck.end.metric.widths()[0])
        if self.neck is None:
            return True
        self.neck = neck
        return False

    @property
    def is_topless(self) -> bool:
        """Whether the way to a neck had about as much mass as any peak, or more."""
        best = self.peaks.masses.max(initial=-np.inf)
        return self.neck is not None and not best > self.neck.fullest.log_mass - 3

    @property
    def best(self) -> Summit:
        """The known point with the most mass about it."""
        if self.is_topless:
            assert self.neck is not None
            return self.neck.fullest
        return self.peaks.summits[int(self.peaks.ranked()[0])]

    def summit_mode(self) -> Mode:
        """A Gaussian for the mass about `best`."""
        if self.is_topless:
            return approximate(self.rng, self.land, None, self.best)
        return approximate(
            self.rng, self.land, self.best, self.before_peak.get(self.peaks.ranked()[0])
        )

    def look_round(self, leads: Array, steps: int, scales: Array) -> tuple[Array, Array]:
        """Slide from `leads` and the starts, from far away, and from beside the best peak.

        A scale that is far out would make slides slow. So those in the mask `scales` begin as at
        the peak and wait for the climb that follows, unless the user chose the starts.

        Returns:
            The ends that lead to no known peak, and their heights.
        """
        self.seeds, count = Seeds(self.rng, self.peaks, self.starts), self._scaled(LOOKED_AT)
        self.looked_beside.add(first := self.peaks.ranked()[0])
        guesses = self.seeds.far(count)
        if self.land.has_init:
            leads = np.vstack([leads, _distinct(self.starts, self.best.metric)])
        else:
            guesses = np.vstack([self.starts[:count], guesses])
        guesses = np.where(scales, self.best.point, guesses)
        chosen, floor = np.vstack([leads, self.seeds.beside(first)]), self._foot(self.best.height)
        ends, tops, _ = self._slide(chosen, self.land.heights(chosen), _NO_KIN, steps)
        x, heights, _ = self._slide(
            guesses, self.land.heights(guesses), _NO_KIN, steps, scales, floor
        )
        # Of the guesses that end far below, a few are enough to show whether it is rugged there.
        kept = np.argsort(-heights)[: np.sum(heights > floor) + self._scaled(_FEW)]
        return np.vstack([ends, x[kept]]), np.append(tops, heights[kept])

    def follow_look(self, x: Array, heights: Array) -> None:
        """Climb from the ends of the look round, and look for narrow peaks and beside new ones."""
        self._finish(x, heights, _NO_KIN)
        if self.land.dimension <= SWEPT_UP_TO * self.effort:
            self.first_sweep()
        self._look_beside()

    def first_sweep(self) -> None:
        """Look for narrow peaks, among fresh draws."""
        self.seeds = self.seeds or Seeds(self.rng, self.peaks, self.starts)
        self._sweep(round(FIRST_SWEEP * self.effort**2), self._scaled(1))

    def part(self, free: Array, at: Array | None = None) -> "Searcher":
        """A search of the coordinates of a mask, after a climb from `at` or the best point."""
        at = self.best.point if at is None else at
        inner = Searcher(self.rng, self.land.holding(~free, at), self.starts[:, free], self.effort)
        inner.begin_at(at[None, free], self.best.metric.widths()[0, free])
        return inner

    def resume(self, modes: tuple[Mode, ...], x: Array, heights: Array) -> bool:
        """Climb from points that `modes` do not account for, and tell whether that found mass."""
        for mode in modes:
            metric = Metric(mode.root[None], roots.invert(mode.root)[None])
            mass = mode.log_mass - self.land.dimension / 2 * np.log(2 * np.pi)
            self.peaks.add(Summit(mode.peak, mode.log_density, metric, mass, True), _NO_KIN)
        known, masses = len(self.peaks), self.peaks.masses.copy()
        self._finish(*self._slide(x, heights, _NO_KIN, 0))
        self.seeds = Seeds(self.rng, self.peaks, self.starts)
        risen = self.peaks.masses.max() > masses.max() + NEGLIGIBLE / 2
        return bool(risen or self.peaks.weighty(NEGLIGIBLE / 2).max() >= known)

    def finish(self, budget: float) -> Search:
        """The rounds of bred starts if they are called for, and then the modes."""
        size, peaks = max(_FEW, self._scaled(_FIRST_ROUND)), self.peaks
        while self._is_open() and self.land.spent < budget:
            before = self.land.spent
            self._round(size)
            if len(peaks.weighty(NEGLIGIBLE / 2)) > 1 and not peaks.is_crowded():
                self._sweep(size * _SWEEP, size // 3)
            self._look_beside()
            affordable = size * (budget - self.land.spent) / (self.land.spent - before + 1)
            largest = min(_LARGEST_ROUND, affordable, 2**21 // self.land.dimension**2)
            size = max(_FEW, int(min(1.5 * size, largest)))
        modes, has_top = self._modes()
        heavy, masses = peaks.weighty(np.log(100)), peaks.masses[peaks.ranked()]
        sure = (peaks.visits[heavy] - 1).sum() >= (_SURE - 1) * np.sqrt(len(heavy))
        cut_off = len(masses) > MOST_MODES and softmax(masses)[MOST_MODES:].sum() > 0.01
        return Search(
            tuple(modes),
            has_top=has_top,
            looked=self.seeds is not None,
            settled=bool((sure or not self._is_open()) and not cut_off),
            peaks=len(peaks),
            tried=self.tried,
            unseen=peaks.unseen() if len(peaks) > 1 else 1 / (1 + self.tried),
            evaluations=self.land.spent,
            ceiling=peaks.heights.max(initial=-np.inf) if has_top and self.seeds else np.inf,
            effort=self.effort,
            starts=self.starts,
            temperature=float(np.max(self.land.view.temperature)),
        )

    def _scaled(self, amount: float) -> int:
        return max(1, round(amount * self.effort))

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
        if returns[:_FEW].min() < _SURE * np.sqrt(self.effort) or returns.min() <= 1:
            return True
        if peaks.singletons() > _RARE * self.tried:
            return True
        enough = max(_ENOUGH_RETURNS * np.sqrt(self.effort), _WIDE_BASIN * self.bred)
        # In a crowd, starts bred from its neighbours favour a known peak, so twice is not enough.
        seldom = peaks.visits[peaks.contenders()].min() < (_SURE if peaks.is_crowded() else 2)
        return bool(seldom and returns[0] < enough)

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
        # Where Newton's steps are cheap, they suit peaks of unlike shapes better.
        steps = 2 if self.land.dimension <= NEWTON_UP_TO else LONGEST_SLIDE
        self._finish(*self._slide(x[rows], heights[rows], kin[rows], steps))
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
            rows = rows[self.peaks.homes(x[rows], heights[rows]) < 0]
        if len(rows := rows[:climbs]):
            self.tried += len(rows)
            self._climb(x[rows], heights[rows], self._borrowed(x[rows]), most=climbs, briefly=True)

    def _look_beside(self) -> None:
        assert self.seeds is not None
        peaks = self.peaks
        while new := [
            p for p in peaks.weighty(NEGLIGIBLE / 2)[:_FEW] if p not in self.looked_beside
        ]:
            self.looked_beside.update(new)
            x, visits = np.vstack([self.seeds.beside(peak) for peak in new]), peaks.visits.copy()
            heights = self.land.heights(x)
            rows = np.argsort(-heights)[: _FEW * len(new)]
            self._finish(*self._slide(x[rows], heights[rows], _NO_KIN, 0))
            # These starts were placed near known peaks, so reaching one again is not independent
            # evidence, and is not counted.
            peaks.visits = np.append(visits, np.ones(len(peaks) - len(visits)))

    def _slide(
        self,
        x: Array,
        heights: Array,
        kin: Array,
        steps: int,
        held: Array | None = None,
        floor: float = -np.inf,
    ) -> tuple[Array, Array, Array]:
        """Where cheap climbs end that lead to no known peak, with the heights and the kin."""
        possible, kin = heights > -np.inf, np.broadcast_to(kin, (len(x), 2))
        x, heights, kin = x[possible], heights[possible], kin[possible]
        if not len(x):
            return x, heights, kin
        self.tried += len(x)
        metric, arrived = self._borrowed(x), self._arrival(kin)
        reach = self._reach(metric) + np.abs(x - self.peaks.points[self.peaks.nearest(x)[:, 0]])
        metric = metric.stiffened(held) if held is not None and held.any() else metric
        now = Climbers.at(self.land, x, heights, metric, reach)
        rows, x, heights = slide(
            self.land, now, steps, lambda n, y, top: arrived(n, y, top, False), floor
        )
        left = ~arrived(rows, x, heights, True)
        return x[left], heights[left], kin[rows[left]]

    def _finish(self, x: Array, heights: Array, kin: Array) -> None:
        """Climb from the ends of slides to their summits.

        Where a Hessian is costly the highest go first, as the rest may be on the same peaks.
        """
        kin = np.broadcast_to(kin, (len(x), 2))
        rows, size = np.argsort(-heights), len(x) if self.land.dimension <= NEWTON_UP_TO else 1
        while len(rows):
            first, rows, size = rows[:size], rows[size:], 2 * size
            self._climb(x[first], heights[first], self._borrowed(x[first]), kin[first], most=size)
            rows = rows[~self._arrival(kin)(rows, x[rows], heights[rows], True)]

    def _foot(self, height: Any) -> Any:
        """The height below which a point is far from all the mass of a peak."""
        return height - 20 - 3 * self.land.dimension

    def _borrowed(self, x: Array) -> Metric:
        return self.peaks.metrics(self.peaks.nearest(x)[:, 0])

    def _reach(self, metric: Metric) -> Array:
        return np.asarray(np.maximum(2 * np.ptp(self.starts, axis=0), metric.widths().min(axis=0)))

    def _arrival(self, kin: Array) -> Callable[[Array, Array, Array, bool], Array]:
        """The test of which climbs have reached a known peak, which also counts their visits."""
        peaks = self.peaks

        def arrived(numbers: Array, x: Array, heights: Array, look: bool) -> Array:
            nearest = peaks.nearest(x)[:, 0]
            homes = np.where(peaks.is_under(nearest, x, heights), nearest, -1)
            # From far below, a line can rise all the way to a peak that the climb would not reach.
            near = (homes < 0) & (heights > self._foot(peaks.heights[nearest]))
            if look and near.any():
                homes[near] = peaks.homes(x[near], heights[near])
            peaks.visit(homes, kin[numbers])
            return np.asarray(homes >= 0)

        return arrived

    def _climb(
        self, x: Array, heights: Array, metric: Metric, kin: Array = _NO_KIN, **options: Any
    ) -> None:
        peaks, kin = self.peaks, np.broadcast_to(kin, (len(x), 2))
        ascents = climb(
            self.rng,
            self.land,
            x,
            heights,
            metric,
            reach=self._reach(metric),
            floor=peaks.floor(),
            arrived=self._arrival(kin) if peaks else None,
            **options,
        )
        for ascent in ascents:
            self._record(ascent, kin[ascent.start])

    def _record(self, ascent: Ascent, kin: Array) -> None:
        top, peaks = ascent.top, self.peaks
        if top is None:
            if self.neck is None or ascent.fullest.log_mass > self.neck.fullest.log_mass:
                self.neck = ascent
        elif ascent.finished or not top.log_mass < peaks.masses.max(initial=-np.inf):
            peaks.add(top, kin)
            self.before_peak.setdefault(len(peaks) - 1, ascent.fullest)

    def _modes(self) -> tuple[list[Mode], bool]:
        """A Gaussian for each peak with mass, and whether the heaviest has a top."""
        rng, land, peaks = self.rng, self.land, self.peaks
        chosen = peaks.weighty(NEGLIGIBLE + 6)[: MOST_MODES + 16]
        # Where there are several, the way to one may have led through another.
        ways = self.before_peak if len(chosen) == 1 else {}
        modes = [approximate(rng, land, peaks.summits[peak], ways.get(peak)) for peak in chosen]
        modes.sort(key=lambda mode: -mode.log_mass)
        if self.neck is not None:
            moderate = approximate(rng, land, None, self.neck.fullest)
            if not modes or moderate.log_mass > modes[0].log_mass + 3:
                return [moderate], False
        wide = halo(rng, land, modes[0], 4 if land.has_init else 8) if self.seeds else None
        widest = max(roots.log_det(mode.root) for mode in modes)
        if wide and roots.log_det(wide.root) > widest + land.dimension:
            modes = sorted([*modes, wide], key=lambda mode: -mode.log_mass)
        least = modes[0].log_mass - NEGLIGIBLE
        return [mode for mode in modes[:MOST_MODES] if not mode.log_mass < least], True


def _distinct(x: Array, metric: Metric) -> Array:
    """The points that are not within one sd, in every coordinate, of an earlier one."""
    z, kept = x / metric.widths(), [0]
    for row in range(1, len(x)):
        if np.abs(z[kept] - z[row]).max(axis=1).min() > 1:
            kept.append(row)
    return x[kept]
