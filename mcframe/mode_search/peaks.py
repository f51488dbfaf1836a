"""The peaks that a search has found, and the chance that it has missed one.

That is a question of unseen species. The share of climbs that ended on a peak seen only once
estimates the chance that the next finds a new one (Good 1953; Boender and Rinnooy Kan 1987). Only a
high peak would matter, so the estimate is taken over the highest.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.mode_search.climb import Summit
from mcframe.mode_search.curvature import Metric
from mcframe.mode_search.landscape import Landscape
from mcframe.statistics import covariance_factors as roots

NEGLIGIBLE = 14.0  # log mass below the best peak's
_CONTENDERS = 16  # peaks that stand for the high ones, however little mass they have
_NEIGHBOURS = 2  # peaks that a point is tested for belonging to
_SHALLOW = 0.3  # a dip that does not make two peaks of one


class Peaks:
    """Distinct summits, and how often each was reached from a start that owed nothing to it."""

    def __init__(self, land: Landscape) -> None:
        self.land = land
        self.summits: list[Summit] = []
        self.points = self.sds = np.empty((0, land.dimension))
        self.heights = self.masses = self.visits = np.empty(0)

    def __len__(self) -> int:
        return len(self.summits)

    def ranked(self) -> Array:
        """The peaks' numbers, the heaviest first."""
        return np.argsort(-self.masses, kind="stable")

    def weighty(self, within: float = NEGLIGIBLE) -> Array:
        """Those of them whose log mass is `within` that of the heaviest."""
        ranked = self.ranked()
        least = self.masses.max(initial=-np.inf) - within
        return np.asarray(ranked[~(self.masses[ranked] < least)])

    def contenders(self) -> Array:
        """The peaks of which a missed one would be the like."""
        return self.ranked()[: max(_CONTENDERS, len(self.weighty(NEGLIGIBLE / 2)))]

    def is_crowded(self) -> bool:
        """Whether some peaks are no contenders."""
        return len(self) > len(self.contenders())

    def floor(self) -> float:
        """The height below which a new peak would be no contender."""
        return float(self.heights[self.contenders()].min() - 2) if self.is_crowded() else -np.inf

    def unseen(self) -> float:
        """The Good-Turing estimate of the chance that the next high peak reached is a new one."""
        visits = self.visits[self.contenders()]
        return float(np.count_nonzero(visits <= 1) / max(1, visits.sum()))

    def metrics(self, peaks: Array) -> Metric:
        """Those of the given peaks, as one batch."""
        each = [self.summits[peak].metric for peak in peaks]
        if any(metric.is_dense for metric in each):
            each = [metric.dense() for metric in each]
        return Metric(*(np.concatenate(arrays) for arrays in zip(*each, strict=True)))

    def nearest(self, x: Array) -> Array:
        """For each point, the peaks that are fewest of their own sds away, `(n, k)`."""
        gaps = np.zeros((len(x), len(self)))
        for start in range(0, len(self), most := max(1, 2**20 // max(1, x.size))):
            z = (x[:, None] - self.points[start : start + most]) / self.sds[start : start + most]
            gaps[:, start : start + most] = np.vecdot(z, z)
        return np.argsort(gaps, axis=1)[:, :_NEIGHBOURS]

    def surprises(self, x: Array, heights: Array) -> Array:
        """How far below the top the contenders' Gaussians put each point, over how far it is.

        A Gaussian in a bounded coordinate is tried in the bounded number too, for the benefit of
        the doubt.
        """
        top, expected = self.heights.max() + self.land.dimension, np.full(len(x), -np.inf)
        bounded = self.land.bounded
        for peak in self.contenders():
            point, height, metric, *_ = self.summits[peak]
            offsets = [x - point]
            if bounded.any():
                here = np.tanh(point / 2)
                offsets += [
                    np.where(bounded, 2 * (np.tanh(x / 2) - here) / (1 - here**2), x - point)
                ]
            z = roots.stretch(metric.inverse[0], np.array(offsets))
            expected = np.fmax(expected, height - np.fmin.reduce(np.vecdot(z, z)) / 2)
        return np.asarray((top - expected) / np.maximum(top - heights, 1))

    def is_under(self, peaks: Array, x: Array, heights: Array) -> Array:
        """Whether each point is close to its peak, and as high as that one's Gaussian says."""
        fall = self.heights[peaks] - heights
        rows = np.flatnonzero((fall > -_SHALLOW) & (fall < 4))
        under = np.zeros(len(x), bool)
        if len(rows):
            z = self.metrics(peaks[rows]).whiten(x[rows] - self.points[peaks[rows]])
            under[rows] = np.abs(np.vecdot(z, z) / 2 - fall[rows]) < _SHALLOW + 0.3 * fall[rows]
        return under

    def homes(self, x: Array, heights: Array) -> Array:
        """The peak that each point rises to along a straight line, or -1 if there is none."""
        homes = np.full(len(x), -1)
        for peaks in self.nearest(x).T:
            rows = np.flatnonzero((homes < 0) & (heights < self.heights[peaks] + _SHALLOW))
            ends = peaks[rows]
            apart = self.land.dips(x[rows], heights[rows], self.points[ends], self.heights[ends])
            homes[rows[~apart]] = ends[~apart]
        return homes

    def visit(self, homes: Array, kin: Array) -> None:
        """Count arrivals, but not those of starts that were bred from the same peak."""
        np.add.at(self.visits, homes[(homes >= 0) & (homes[:, None] != kin).all(axis=1)], 1)

    def singletons(self) -> int:
        """How many peaks have been reached only once."""
        return int(np.count_nonzero(self.visits <= 1))

    def add(self, summit: Summit, kin: Array) -> None:
        """Count the end of a climb, as a new peak unless it is a known one."""
        home = self._same(summit)
        if home is None:
            home = len(self)
            self.summits.append(summit)
            self.points, self.sds = (np.vstack([a, summit.point]) for a in (self.points, self.sds))
            self.heights, self.masses, self.visits = (
                np.append(a, 0.0) for a in (self.heights, self.masses, self.visits)
            )
        elif summit.height < self.heights[home] + _SHALLOW:
            summit = self.summits[home]
        root = summit.metric.root[0]
        self.summits[home], self.points[home] = summit, summit.point
        self.sds[home] = np.linalg.norm(root, axis=1) if root.ndim == 2 else root
        self.heights[home], self.masses[home] = summit.height, summit.log_mass
        self.visits[home] += home not in kin

    def _same(self, summit: Summit) -> int | None:
        for peak in self.nearest(summit.point[None])[0]:
            known, gap = self.summits[peak], summit.point - self.points[peak]
            squares = max(float((each.metric.whiten(gap) ** 2).sum()) for each in (summit, known))
            if squares < 1:
                return int(peak)
            if summit.regular and known.regular and squares > 100:
                continue
            # Climbs along a ridge or a plateau end at different points of what is one peak.
            low, high = sorted((summit, known), key=lambda each: each.height)
            x, height = low.point[None], np.array([low.height])
            if not self.land.dips(x, height, high.point[None], np.array([high.height]), _SHALLOW):
                return int(peak)
        return None
