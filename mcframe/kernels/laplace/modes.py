"""The search for every mode that matters.

A climb is costly, so most starts are only screened: if the density rises all along the straight
line from a start to a known mode, the start is taken to belong to it.
"""

from typing import NamedTuple

import attrs
import numpy as np

from mcframe.core.types import Array
from mcframe.core.views import View
from mcframe.kernels.laplace.climb import Climb, Summit
from mcframe.kernels.laplace.landscape import Landscape
from mcframe.statistics import roots

_MOST_MODES = 24
_NEGLIGIBLE = 14.0  # log mass below the best mode's
_ALONG = np.array([0.02, 0.1, 0.22, 0.38, 0.55, 0.72, 0.87])
_SPREADS = np.array([3.0, 8.0, 20.0])


@attrs.frozen(eq=False)
class Mode:
    """A Gaussian that approximates the target near one of its modes.

    Attributes:
        centre: Its mean: the mode itself, if Laplace's approximation holds there.
        root: A root of its covariance.
        log_density: The target's, at the mode.
        log_mass: An estimate of the log of the target's integral over this mode.
        peak: The mode.
    """

    centre: Array
    root: Array
    log_density: float
    log_mass: float
    peak: Array

    @property
    def factor(self) -> Array:
        """The lower Cholesky factor of the covariance."""
        return roots.lower(self.root)


class Search(NamedTuple):
    """The modes that hold mass, the heaviest first; and whether the search ran out of new ones."""

    modes: list[Mode]
    complete: bool


def find_modes(view: View, starts: Array) -> list[Mode]:
    """The modes of an unconstrained view that can be reached from `starts`, the heaviest first."""
    return search_modes(view, starts).modes


def search_modes(view: View, starts: Array, *, screened: int = 32) -> Search:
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
        x = np.concatenate(
            [starts[self.rng.permutation(len(starts))[:screened]], self._far(starts)]
        )
        x, heights = self._unexplained(x, land.heights(x), self.modes[0])
        patience = limit = 6 if land.dimension <= 4 else 3 if land.dimension <= 12 else 2
        while len(x) and patience and len(self.modes) < _MOST_MODES:
            best = int(np.argmax(heights))
            mode = self._climb(x[best], float(heights[best]))
            x, heights = np.delete(x, best, axis=0), np.delete(heights, best)
            patience = limit if mode in self._weighty() else patience - 1
            if mode is not None:
                x, heights = self._unexplained(x, heights, mode)
                if mode in self._weighty():
                    more, more_heights = self._look_around(mode)
                    x, heights = np.concatenate([x, more]), np.concatenate([heights, more_heights])
        return Search(self._weighty(), complete=not (len(x) and patience))

    def _weighty(self) -> list[Mode]:
        ranked = sorted(self.modes, key=lambda mode: -mode.log_mass)
        return [
            ranked[0],
            *(m for m in ranked[1:] if m.log_mass > ranked[0].log_mass - _NEGLIGIBLE),
        ]

    def _look_around(self, mode: Mode) -> tuple[Array, Array]:
        """More starts, once the target has shown that it has several modes."""
        peaks = np.array([each.peak for each in self._weighty()])
        spread = np.maximum(np.ptp(peaks, axis=0), 3 * roots.marginal_sd(mode.root))
        spread = np.where(self.landscape.logarithmic, np.minimum(spread, 3), spread)
        x = mode.peak + spread * self.rng.uniform(-1.5, 1.5, (12, len(spread)))
        heights = self.landscape.heights(x)
        for each in self._weighty():
            x, heights = self._unexplained(x, heights, each)
        return x, heights

    def _far(self, starts: Array) -> Array:
        """Starts well beyond the given ones and the first mode."""
        mode = self.modes[0]
        unit = np.maximum(1, roots.marginal_sd(mode.root))
        spread = np.where(self.landscape.logarithmic, 3, np.repeat(_SPREADS, 8)[:, None] * unit)
        far = mode.peak + spread * self.rng.uniform(-1, 1, spread.shape)
        mirrored = np.where(
            self.landscape.logarithmic, mode.peak, 2 * starts.mean(axis=0) - mode.peak
        )
        return np.vstack([far, mirrored])

    def _unexplained(self, x: Array, heights: Array, mode: Mode) -> tuple[Array, Array]:
        """The starts that a valley parts from `mode`, each moved to its side's highest point."""
        x, heights = x[heights > -np.inf], heights[heights > -np.inf]
        if not len(x):
            return x, heights
        lines = x[:, None] + _ALONG[:, None] * (mode.peak - x)[:, None]
        along = self.landscape.heights(lines.reshape(-1, x.shape[1])).reshape(len(x), -1)
        profile = np.column_stack([heights, along, np.full(len(x), mode.log_density)])
        falls = profile[:, 1:] < profile[:, :-1] - 0.02 - 1e-9 * np.abs(profile[:, :-1])
        before_a_fall = np.where(falls, profile[:, :-1], -np.inf)
        rows = np.flatnonzero(falls.any(axis=1))
        top = before_a_fall[rows].argmax(axis=1)
        return np.concatenate([x[:, None], lines], axis=1)[rows, top], profile[rows, top]

    def _is_known(self, x: Array, height: float) -> bool:
        nearest = sorted(self.modes, key=lambda mode: float(np.sum((mode.peak - x) ** 2)))[:2]
        return any(not len(self._unexplained(x[None], np.array([height]), m)[0]) for m in nearest)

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
        candidates = [laplace] if summit.regular or hopeless else []
        stops = [
            (summit.point, summit.height),
            *(summit.path[i] for i in (0, 1, 3) if i < len(summit.path)),
        ]
        for point, height in [] if hopeless else stops:
            middle, half = land.extent(point, height, np.ones(land.dimension))
            candidates.append(scored(middle, half / np.sqrt(2))[0])
        return max(candidates, key=lambda mode: mode.log_mass)
