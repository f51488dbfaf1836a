"""Where to climb from: far from the first peak, across bounds, and bred from the peaks so far."""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.mode_search.curvature import Metric, along_axes
from mcframe.mode_search.landscape import behind_wall
from mcframe.mode_search.peaks import Peaks

_SDS = np.array([60.0, 24.0, 9.0])  # how far out the first peak is looked beyond, in its own sds
_SPREADS = np.array([17.0, 7.0, 2.5])  # and in those of starts that were a mere guess
_LOOKS = 6  # along each axis, each way
_NEAR_SDS = 8.0  # so many sds from a peak are never absurd


class Seeds:
    """A source of starts for climbs, within reason of those that the search was given.

    With a user's `init` that is as far from it as it is from 0; with a prior, about its range.
    """

    def __init__(self, rng: Generator, peaks: Peaks, starts: Array) -> None:
        self.rng, self.peaks, self.starts, self.land = rng, peaks, starts, peaks.land
        view, (peak, sd) = self.land.view, self._best()
        self.guessed = not (self.land.has_init or view.has_prior)
        reach = np.maximum(_NEAR_SDS * sd, np.ptp(starts, axis=0) / 2)
        if self.land.has_init:
            reach = np.maximum(reach, np.minimum(np.abs(peak), _SDS[0] * sd))
        reach = np.where(self.land.mapped, np.minimum(reach, 3), np.inf if self.guessed else reach)
        self.low = np.minimum(starts.min(axis=0), peak - reach)
        self.high = np.maximum(starts.max(axis=0), peak + reach)

    def far(self, n: int) -> Array:
        """About `n` starts well beyond the best peak, in opposite pairs."""
        peak, sd = self._best()
        z = self.rng.uniform(-1, 1, (2, -(-n // 4), len(peak)))
        own = self.peaks.summits[self.peaks.ranked()[0]].metric.stretch(z[0, :, None])[:, 0]
        own *= np.resize(_SDS, len(own))[:, None]
        spreads = np.resize(_SPREADS, len(own))[:, None] * np.maximum(self.starts.std(axis=0), sd)
        offsets = np.stack([own, -own, z[1] * spreads, -z[1] * spreads], axis=1)
        mirrored = 2 * (self.starts.mean(axis=0) - peak)
        return self._within(peak, np.vstack([mirrored, offsets.reshape(-1, len(peak))]))

    def beside(self, peak: int) -> Array:
        """Starts that differ from a peak in one coordinate, where that may lead to another.

        They are the bumps on each axis, which is looked at a few times each way; and the far end
        of a coordinate that has mass at its near end, be that a bound or a wall of `-inf`.
        """
        x, sd, height = self.peaks.points[peak], self.peaks.sds[peak], self.peaks.heights[peak]
        room = np.clip(np.concatenate([self.high - x, x - self.low]) / np.tile(sd, 2), 4, _SDS[0])
        sizes = np.geomspace(3, room, _LOOKS) * np.concatenate([sd, -sd])
        columns, origin = np.tile(np.arange(len(x)), 2), Metric.diagonal(np.ones((1, len(x))))
        rises = along_axes(self.land, x[None], origin, columns, sizes).T - height

        def moved(rows: Array, lengths: Array) -> Array:
            return np.asarray(lengths[:, None] * (columns[rows, None] == np.arange(len(x))))

        bumps = np.where(rises > np.minimum.accumulate(rises, axis=1) + 0.1, rises, -np.inf)
        rows = np.flatnonzero(bumps.max(axis=1) > -np.inf)
        opposite = np.roll(rises[:, 0], len(x))
        walled = behind_wall(rises[:, 0], opposite) & ~behind_wall(opposite, rises[:, 0])
        walls = np.flatnonzero(walled & ~self.land.mapped[columns])
        return np.vstack(
            [
                x + moved(rows, sizes[bumps[rows].argmax(axis=1), rows]),
                self._far_walls(x, height, moved(walls, -np.concatenate([sd, -sd])[walls])),
                self._far_bounds(peak),
            ]
        )

    def bred(self, n: int) -> tuple[Array, Array]:
        """`n` starts, and the kin of each: its parent and its donor among the peaks, or -1.

        A mutation takes a few coordinates, most often those in which the peaks are many sds apart,
        from a fresh draw or from near another peak. Where peaks are dense, more are looked for.
        """
        rng, points, ranked = self.rng, self.peaks.points, self.peaks.ranked()
        trios, is_fresh = rng.integers(len(points), size=(3, n)), rng.random(n) < 0.4
        a, b, c = points[trios]
        # A whole difference finds the next peak of a lattice, as in differential evolution.
        jumps = rng.uniform(-2, 2, a.shape) * 30 ** -rng.random((n, 1))
        jumps = np.where(rng.random((n, 1)) < 0.15, 1, jumps)
        near = self._within(a, jumps * np.where(b == c, self._span(), b - c))
        # Each gap between the peaks' values of a coordinate gets as many, however wide it is.
        place = (len(points) - 1) * rng.random(a.shape)
        below, above = (
            np.take_along_axis(np.sort(points, 0), place.astype(int) + k, 0) for k in (0, 1)
        )
        is_between = ~is_fresh & (rng.random(n) < min(0.6, len(points) / 32))
        near[is_between] = (below + place % 1 * (above - below))[is_between]
        # Peaks can crowd against a bound, as short periods do.
        fresh = self.fresh(n) * np.where(self.land.bounded, 3 ** rng.random((n, 1)), 1)
        parents = ranked[(len(ranked) * rng.random(n) ** 2).astype(int)]
        apart = np.log1p(points.std(axis=0) / np.median(self.peaks.sds, axis=0)) ** 2 + 0.1
        places = (rng.random(a.shape) / apart).argsort(axis=1).argsort(axis=1)
        taken = (places < rng.geometric(0.5, (n, 1))) | (rng.random((n, 1)) < 0.35)
        kin = np.where([taken.all(axis=1), is_fresh | is_between], -1, [parents, trios[0]]).T
        return np.where(taken, np.where(is_fresh[:, None], fresh, near), points[parents]), kin

    def fresh(self, n: int) -> Array:
        """`n` draws of the prior. With none: about the starts, and about and beyond the peaks."""
        rng, view = self.rng, self.land.view
        if view.has_prior and (len(self.peaks) > 1 or not self.land.has_init):
            return self.land.initial(rng, n)
        z, (peak, sd) = rng.uniform(-1, 1, (n, self.land.dimension)), self._best()
        middle, spread = self.starts.mean(axis=0), self.starts.std(axis=0)
        kinds = [self._within(middle, size * spread * z) for size in (2, _SPREADS[1])]
        if len(self.peaks) == 1:
            kinds += [self._within(peak, size * sd * z) for size in (6, 9, 14)]
        else:
            high = self.peaks.points[self.peaks.contenders()]
            spread = np.maximum(np.ptp(high, axis=0), np.minimum(self._span(), 20 * sd))
            kinds += [self._within(high.mean(axis=0), size * spread * z) for size in (0.6, 1, 2)]
            kinds += [self._within(high.mean(axis=0), 4 * np.ptp(self.peaks.points, axis=0) * z)]
        return np.asarray(np.array(kinds)[rng.integers(len(kinds), size=n), np.arange(n)])

    def _span(self) -> Array:
        """How far apart the peaks are, in the coordinate with most sds between them, for each."""
        sd = self._best()[1]
        return np.asarray(np.max(np.ptp(self.peaks.points, axis=0) / sd) * sd)

    def _best(self) -> tuple[Array, Array]:
        best = self.peaks.ranked()[0]
        return self.peaks.points[best], self.peaks.sds[best]

    def _within(self, x: Array, offsets: Array) -> Array:
        """`x` moved by `offsets`, which are cut at random where they lead beyond reason."""
        moved = x + offsets
        cut = np.clip(moved, np.minimum(self.low, x), np.maximum(self.high, x))
        inside = x + (cut - x) * np.sqrt(self.rng.random(cut.shape))
        return np.asarray(np.where(cut == moved, moved, inside))

    def _far_bounds(self, peak: int) -> Array:
        """Mass beside a bound is a long tail in a mapped coordinate. Follow it, and mirror it."""
        x, sd = self.peaks.points[peak], self.peaks.sds[peak]
        axes = np.flatnonzero(self.land.bounded & (sd > 0.15) & (np.abs(x) + 3 * sd > 2))
        if not len(axes):
            return np.empty((0, len(x)))
        root = self.peaks.summits[peak].metric.dense().root[0]
        outward = np.sign(x[axes, None]) * (root[axes] / sd[axes, None]) @ root.T
        edges = x + np.array([0, 2.5])[:, None, None] * outward
        edges[:, np.arange(len(axes)), axes] *= -1
        return np.asarray(edges.reshape(-1, len(x)))

    def _far_walls(self, x: Array, height: float, away: Array) -> Array:
        """Points just inside the walls, if any, that lie along the steps `away` from `x`."""
        doublings = 12 if self.land.has_init else 24
        lengths = np.tile(2.0 ** np.arange(doublings), (len(away), 1))
        for _ in range(5):
            rises = self.land.heights(x + lengths[..., None] * away[:, None]) - height
            beyond = behind_wall(rises, np.column_stack([rises[:, :1], rises[:, :-1]]))
            beyond[:, 0] = False
            rows = np.flatnonzero(beyond.any(axis=1))
            first = beyond[rows].argmax(axis=1)
            away, inside, outside = away[rows], lengths[rows, first - 1], lengths[rows, first]
            lengths = np.linspace(inside, outside, 8, axis=1)
        return np.asarray(x + inside[:, None] * away)
