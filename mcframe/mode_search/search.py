"""The search for every mode that matters.

A climb is costly, so most starts are only screened: if the density rises all along the straight
line from a start to a known mode, the start is taken to belong to it. Some first take two Newton
steps with that mode's Hessian, which from far away land on any other mode of a like shape.
"""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.core.views import View
from mcframe.mode_search.climb import Climb, Summit, hop
from mcframe.mode_search.landscape import Landscape
from mcframe.mode_search.modes import Mode, Search
from mcframe.statistics import covariance_factors as roots

_MOST_MODES = 32
_HOP_BUDGET = 100  # evaluations for the gradients of one round of hops
_IDLE_ROUNDS = 4
_NEGLIGIBLE = 14.0  # log mass below the best mode's
_ALONG = np.array([0, 0.02, 0.1, 0.22, 0.38, 0.55, 0.72, 0.87])
_SPREADS = np.array([20.0, 8.0, 3.0])


def find_modes(view: View, starts: Array) -> tuple[Mode, ...]:
    """The modes of an unconstrained view that can be reached from `starts`, the heaviest first."""
    return search_modes(np.random.default_rng(0), view, starts).modes


def search_modes(rng: Generator, view: View, starts: Array, *, screened: int = 32) -> Search:
    """Climb from the best start, and then from any that a valley parts from every known mode."""
    with np.errstate(all="ignore"):
        return _Searcher(Landscape(view)).search(np.asarray(starts, dtype=float), screened)


class _Searcher:
    def __init__(self, landscape: Landscape) -> None:
        self.landscape = landscape
        self.modes: list[Mode] = []
        # The search is a function of its starts alone, so it needs none of the run's randomness.
        self.rng = np.random.default_rng(0)

    def search(self, starts: Array, screened: int) -> Search:
        land = self.landscape
        starts = np.unique(starts, axis=0)
        heights = land.heights(starts)
        best = int(np.argmax(heights))
        self._climb(starts[best], float(heights[best]))
        starts = self.rng.permutation(starts)[:screened]
        x = np.concatenate([self._far(starts), starts])
        self._follow(*self._suspects(x, self.modes[0], max(5, _HOP_BUDGET // land.dimension)))
        # A target that has shown two modes may well have more, so it is searched much harder.
        idle = 0
        while len(self._weighty()) > 1 and idle < _IDLE_ROUNDS and len(self.modes) < _MOST_MODES:
            known = self._weighty()
            mode = known[self.rng.integers(len(known))]
            self._follow(
                *self._suspects(self._around(known), mode, 4 * _HOP_BUDGET // land.dimension + 8)
            )
            idle = 0 if set(self._weighty()) - set(known) else idle + 1
        return Search(tuple(self._weighty()), settled=len(self.modes) < _MOST_MODES)

    def _follow(self, x: Array, heights: Array) -> None:
        """Climb from suspects, the highest first, until several in a row add nothing."""
        dimension = self.landscape.dimension
        patience = limit = 6 if dimension <= 4 else 3 if dimension <= 12 else 2
        while len(x) and patience and len(self.modes) < _MOST_MODES:
            best = int(np.argmax(heights))
            mode = self._climb(x[best], float(heights[best]))
            x, heights = np.delete(x, best, axis=0), np.delete(heights, best)
            patience = limit if mode in self._weighty() else patience - 1
            if mode is not None:
                apart = self._profiles(x, heights, [mode] * len(x))[2].any(axis=1)
                x, heights = x[apart], heights[apart]

    def _weighty(self) -> list[Mode]:
        first, *others = sorted(self.modes, key=lambda mode: -mode.log_mass)
        return [first, *(mode for mode in others if mode.log_mass > first.log_mass - _NEGLIGIBLE)]

    def _far(self, starts: Array) -> Array:
        """Starts well beyond the first mode, in opposite pairs: in its units, and the user's."""
        mode, logarithmic = self.modes[0], self.landscape.logarithmic
        z = self.rng.uniform(-1, 1, (2, 8, len(mode.peak))) * np.resize(_SPREADS, 8)[:, None]
        own, users = (
            roots.stretch(mode.root, 3 * z[0]),
            z[1] * np.maximum(1, roots.marginal_sd(mode.root)),
        )
        mirrored = 2 * (starts.mean(axis=0) - mode.peak)
        offsets = np.stack([own, -own, users, -users], axis=1).reshape(-1, len(mode.peak))
        offsets = np.vstack([mirrored, offsets])
        return np.asarray(mode.peak + np.where(logarithmic, np.clip(offsets, -3, 3), offsets))

    def _around(self, known: list[Mode]) -> Array:
        """Starts about the known modes, as far out as those are from each other."""
        peaks = np.array([mode.peak for mode in known])
        sd = np.mean([roots.marginal_sd(mode.root) for mode in known], axis=0)
        spread = np.max(np.ptp(peaks, axis=0) / sd) * sd * np.resize([0.5, 1.0, 2.0], (96, 1))
        spread = np.where(self.landscape.logarithmic, np.minimum(spread, 3), spread)
        return np.asarray(
            self.rng.choice(peaks, 96) + spread * self.rng.uniform(-1, 1, spread.shape)
        )

    def _suspects(self, x: Array, mode: Mode, hops: int) -> tuple[Array, Array]:
        """The starts that no known mode explains, the first `hops` after a short ascent.

        A bump on the way from one of them to a known mode is a suspect too.
        """
        heights = self.landscape.heights(x)
        x, heights = x[heights > -np.inf], heights[heights > -np.inf]
        for _ in range(2):
            x[:hops], heights[:hops] = hop(self.landscape, x[:hops], heights[:hops], mode.root)
        lines, profiles, falls = self._profiles(x, heights, self._nearest(x, 0))
        rows = np.flatnonzero(falls.any(axis=1))
        tops = np.where(falls, profiles, -np.inf)[rows].argmax(axis=1)
        bumps = rows[tops > 0], tops[tops > 0]
        return self._unexplained(
            np.vstack([x[rows], lines[bumps]]), np.append(heights[rows], profiles[bumps])
        )

    def _unexplained(self, x: Array, heights: Array) -> tuple[Array, Array]:
        """The points that a valley parts from each of the modes nearest to them."""
        for rank in range(min(3, len(self.modes))):
            apart = self._profiles(x, heights, self._nearest(x, rank))[2].any(axis=1)
            x, heights = x[apart], heights[apart]
        return x, heights

    def _nearest(self, x: Array, rank: int) -> list[Mode]:
        gaps = [(((x - m.peak) / roots.marginal_sd(m.root)) ** 2).sum(axis=1) for m in self.modes]
        return [self.modes[index] for index in np.argsort(gaps, axis=0)[rank]]

    def _profiles(self, x: Array, heights: Array, ends: list[Mode]) -> tuple[Array, Array, Array]:
        """Points on the line from each x to its mode, their heights, and where those then fall."""
        peaks = np.reshape([mode.peak for mode in ends], x.shape)
        lines = x[:, None] + _ALONG[:, None] * (peaks - x)[:, None]
        along = self.landscape.heights(lines[:, 1:].reshape(-1, x.shape[1])).reshape(
            len(x), len(_ALONG) - 1
        )
        here = np.column_stack([heights, along])
        after = np.column_stack([along, [mode.log_density for mode in ends]])
        return lines, here, after < here - 0.02 - 1e-9 * np.abs(here)

    def _is_known(self, x: Array, height: float) -> bool:
        return not len(self._unexplained(x[None], np.array([height]))[0])

    def _climb(self, x: Array, height: float) -> Mode | None:
        summit = Climb(self.landscape, x, height).run(self._is_known)
        if summit is None:
            return None
        mode = self._approximate(summit)
        # A ridge that has no top, such as a funnel's neck, ends each climb somewhere else.
        for known in self.modes:
            gaps = (
                roots.stretch(roots.invert(m.root), mode.centre - known.centre)
                for m in (mode, known)
            )
            if max(gap @ gap for gap in gaps) < 4:
                return None
        self.modes.append(mode)
        return mode

    def _approximate(self, summit: Summit) -> Mode:
        """Laplace's approximation or, where that is poor, the best box along the way to it.

        The mode of a hierarchical model can lie far from its mass, which the climb passes through
        (Zhang, Carpenter, Gelman and Vehtari 2022, Pathfinder).
        """
        land = self.landscape
        z = self.rng.standard_normal((32, land.dimension))
        base = 0.5 * np.vecdot(z, z) + 0.5 * land.dimension * np.log(2 * np.pi)

        def scored(centre: Array, root: Array) -> tuple[Mode, float]:
            log_weights = np.sort(
                land.heights(centre + roots.stretch(root, z)) + base
            ) + roots.log_det(root)
            possible = log_weights[log_weights > -np.inf]
            mass = (
                possible[3 * len(possible) // 4] + np.log(len(possible) / len(z))
                if len(possible)
                else -np.inf
            )
            mode = Mode(centre, root, summit.height, float(mass), summit.point)
            return mode, float(log_weights[24] - log_weights[8])

        laplace, scatter = scored(summit.point, summit.root)
        if summit.regular and scatter < 1 + 0.1 * np.sqrt(land.dimension):
            return laplace
        hopeless = (
            self.modes and summit.height < self._weighty()[0].log_density - 50 - 10 * land.dimension
        )
        candidates = [laplace]
        stops = [
            (summit.point, summit.height),
            *(summit.path[i] for i in (0, 1, 3) if i < len(summit.path)),
        ]
        for point, height in [] if hopeless else stops:
            middle, half = land.extent(point, height, np.ones(land.dimension))
            candidates.append(scored(middle, half / np.sqrt(2))[0])
        return max(candidates, key=lambda mode: mode.log_mass)
