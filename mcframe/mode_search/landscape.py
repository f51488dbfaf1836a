"""A log density as a search sees it: heights, valleys and walls, all measured in batches."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.inputs.memory import require_memory
from mcframe.spaces import Real, Space
from mcframe.spaces.variables import variables_of
from mcframe.transforms.space_map import SpaceMap

ENDLESS = 1e130  # further than any parameter goes, and its square still a number
_BATCH = 1024
_CLIFF = 1e6  # a fall this many times any other nearby is a wall, as where -1e100 means impossible
_ALONG = np.array([0.03, 0.12, 0.3, 0.52, 0.78])  # of the way, where a line is looked at


class Landscape:
    """An unconstrained view, with a count of the points that were asked for.

    Attributes:
        mapped: Which coordinates are the log of something, or the like. Their scale is 1, and a
            long move in them gives an absurd point.
        bounded: Which of those stand for a number between two finite ends.
        variable: The number of the variable that each coordinate belongs to.
        free: The view's coordinates that its own stand for.
        anchor: A point of the view, at which the others are held.
    """

    def __init__(self, view: View) -> None:
        self.view, self.dimension, self.has_init = view, view.space.dimension, view.has_init
        if not view.has_gradient:
            # They are made in batches, but a search takes hundreds of such sets.
            what = f"The points of one finite-difference slope in {self.dimension:,} dimensions"
            require_memory(8 * self.dimension**2, what, "Give the target a gradient.")
        transform = view.transform if isinstance(view, Mapped) else None
        own = transform.space if isinstance(transform, SpaceMap) else view.space
        parts = variables_of(own).values()
        ends = np.concatenate([_finite_ends(part) for part in parts])
        self.mapped, self.bounded = ends > 0, ends == 2
        self.variable = np.repeat(np.arange(len(parts)), [part.dimension for part in parts])
        self.free, self.anchor = np.arange(self.dimension), np.zeros(self.dimension)
        self._spent = [0]  # one count, shared with the copies that `holding` makes
        self.highest: tuple[float, Array | None] = -np.inf, None  # the best height seen, and where

    @property
    def spent(self) -> int:
        """The evaluations of the density or its gradient so far."""
        return self._spent[0]

    def holding(self, held: Array, at: Array) -> "Landscape":
        """The landscape of the other coordinates, with those of the mask `held` as at one point."""
        part = copy.copy(self)
        part.free, part.anchor = self.free[~held], self._whole(at[None])[0]
        part.mapped, part.bounded = self.mapped[~held], self.bounded[~held]
        part.variable, part.dimension = self.variable[~held], len(part.free)
        return part

    def heights(self, x: Array) -> Array:
        """The log density at points `(..., d)`."""
        heights = self._batched(self.view.log_density, x, x.shape[:-1])
        if heights.max(initial=-np.inf) > self.highest[0]:
            self.highest = heights.max(), x.reshape(-1, self.dimension)[heights.argmax()].copy()
        return heights

    def gradients(self, x: Array) -> Array:
        """The target's own gradient at points `(..., d)`."""
        return self._batched(lambda y: self.view.gradient(y)[:, self.free], x, x.shape)

    def initial(self, rng: Generator, n: int) -> Array:
        """Draws of the prior, or else the target's own choice of starts."""
        return np.asarray(self.view.initial(rng, n), dtype=float)[:, self.free]

    def dips(
        self, x: Array, heights: Array, ends: Array, tops: Array, depth: float = 0.02
    ) -> Array:
        """Whether the straight line from each of `x` to its end falls by `depth` on the way.

        This is the hill-valley test (Ursem 1999).
        """
        lines = x[:, None] + _ALONG[:, None] * (ends - x)[:, None]
        profile = np.column_stack([heights, self.heights(lines)])
        after = np.column_stack([profile[:, 1:], tops])
        lowest = np.minimum.accumulate(after[:, ::-1], axis=1)[:, ::-1]
        falls = lowest < np.minimum(profile, tops[:, None]) - depth - rounding(profile)
        return np.asarray(falls.any(axis=1))

    def _batched(
        self, function: Callable[[Array], Array], x: Array, shape: tuple[int, ...]
    ) -> Array:
        flat = x.reshape(-1, self.dimension)
        batches = [
            function(self._whole(flat[row : row + _BATCH])) for row in range(0, len(flat), _BATCH)
        ]
        self._spent[0] += len(flat)
        return np.concatenate(batches).reshape(shape) if batches else np.empty(shape)

    def _whole(self, x: Array) -> Array:
        if self.dimension == len(self.anchor):
            return x
        # To take columns is several times quicker than to assign them.
        source = np.full(len(self.anchor), -1)
        source[self.free] = np.arange(self.dimension)
        whole = x.take(source, axis=1)
        whole[:, source < 0] = self.anchor[source < 0]
        return whole


def rounding(heights: Array) -> Array:
    """Differences of height below this may be rounding error."""
    return np.asarray(1e-13 * np.abs(heights))


def behind_wall(rises: Array, beside: Array) -> Array:
    """Which changes of height are a step over a wall, to judge by the changes `beside` them."""
    return np.asarray((rises == -np.inf) | (rises < -_CLIFF * (1 + np.abs(beside))))


def fit_sizes(
    excess: Callable[[Array, Array], Array], sizes: Array, limits: Array, tolerance: float
) -> Array:
    """Sizes, of any magnitude, at which some effects are within a factor `tolerance` of 1.

    `excess(rows, sizes)` gives the effects, which are guessed to go as the square of the size, and
    its last call for each row is at the size returned. Leaps grow until the answer is bracketed.
    Where the effect jumps, the size is that just below the jump.
    """
    sizes, rows = np.minimum(sizes, limits), np.arange(len(sizes))
    small, large = np.zeros(len(sizes)), np.full(len(sizes), np.inf)
    for attempt in range(24):
        now = sizes[rows]
        ratio = np.fmin(excess(rows, now), np.inf)
        over, under = ratio > tolerance, ratio < 1 / tolerance
        if not (over | under).any():
            break
        large[rows[over]], small[rows[under]] = now[over], now[under]
        low, high = small[rows], large[rows]
        closed = high < np.sqrt(tolerance) * low
        again = over | (under & ~closed & (now < limits[rows]))
        if not again.any() or attempt == 23:
            break
        leap = 30.0 ** min(2**attempt, 48)
        guess = now * np.clip(ratio**-0.5, 1 / leap, leap)
        guess = np.where((low > 0) & (high < np.inf), np.sqrt(low) * np.sqrt(high), guess)
        guess = np.minimum(np.where(closed, low, guess), limits[rows])
        rows = rows[again]
        sizes[rows] = guess[again]
    return sizes


def _finite_ends(space: Space) -> Array:
    """For each coordinate, 0 if it is plain, 2 if it is bounded on both sides, or else 1."""
    if not (hasattr(space, "low") and hasattr(space, "high")):
        return np.full(space.dimension, int(not isinstance(space, Real)))
    ends = np.isfinite(space.low).astype(int) + np.isfinite(space.high)
    return np.resize(np.broadcast_to(ends, space.shape), space.dimension)
