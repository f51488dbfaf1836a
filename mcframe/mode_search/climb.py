"""Climbing to one mode: L-BFGS, preconditioned by a Hessian that is measured again now and then.

SciPy's optimisers ask for one point at a time, and are not built for `-inf` or for unknown scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcframe.core.types import Array
from mcframe.mode_search.landscape import Landscape
from mcframe.statistics import covariance_factors as roots

_ROUNDS = 60
_RESCUES = 8
_MULTIPLES = np.array([0.25, 0.5, 1.0, 2.0, 4.0])
_HOPS = np.array([0.02, 0.1, 0.4, 1.0, 2.5])
_LOG_REACH = 4.0  # the longest move in a coordinate that is a logarithm


class Summit(NamedTuple):
    """Where a climb ended."""

    point: Array
    height: float
    root: Array
    regular: bool  # a smooth maximum, where the root is that of Laplace's approximation
    path: list[tuple[Array, float]]


class Climb:
    """One ascent. Moves are kept short until longer ones have been seen to pay."""

    def __init__(self, landscape: Landscape, x: Array, height: float) -> None:
        self.landscape, self.x, self.height = landscape, x, height
        self.reach = np.where(landscape.logarithmic, _LOG_REACH, np.maximum(4, np.abs(x)))

    def run(self, is_known: Callable[[Array, float], bool]) -> Summit | None:
        """The summit, or None once `is_known` says that the way leads to one already found."""
        land = self.landscape
        root, path, rescues, regular = np.ones(land.dimension), [], 0, False
        # As many cheap steps as cost about one Hessian.
        steps = int(np.clip(land.dimension // 3, 2, 30))
        for _ in range(_ROUNDS):
            path.append((self.x, self.height))
            root, slope, concave, accurate = land.curvature(self.x, self.height, root)
            regular = bool(concave and slope @ slope < 0.1)
            if concave:
                plain = np.where(land.logarithmic, 0, 8 * roots.marginal_sd(root))
                self.reach = np.maximum(self.reach, plain)
            if regular and accurate:
                self._move(roots.stretch(root, slope))
                break
            self._quasi_newton(root, slope, steps)
            if is_known(self.x, self.height):
                return None
            if self.height - path[-1][1] < 0.01 and not regular and (accurate or not concave):
                rescues += 1
                middle, root = land.extent(
                    self.x, self.height, np.maximum(roots.marginal_sd(root), 1e-8)
                )
                if rescues > _RESCUES or self._move(middle - self.x) < 0.1:
                    break
            if np.abs(self.x[land.logarithmic]).max(initial=0) > 100 or np.abs(self.x).max() > 1e30:
                break
        return Summit(self.x, self.height, root, regular, path)

    def _quasi_newton(self, root: Array, slope: Array, steps: int) -> None:
        inverse = roots.invert(root)
        pairs: list[tuple[Array, Array]] = []
        for step in range(steps):
            before = self.x
            if (
                self._move(roots.stretch(root, _direction(slope, pairs))) < 1e-3
                or step == steps - 1
            ):
                return
            after = self.landscape.slope(self.x, self.height, root)
            moved, change = roots.stretch(inverse, self.x - before), slope - after
            if moved @ change > 1e-10 * np.linalg.norm(moved) * np.linalg.norm(change):
                pairs.append((moved, change))
            slope = after

    def _move(self, direction: Array) -> float:
        """Go to the best of several points along `direction`, and give the gain."""
        longest = 1 / max(np.max(np.abs(direction) / self.reach), 1e-300)
        lengths = _MULTIPLES * min(1.0, longest / _MULTIPLES[-1])
        best, top = 0.0, self.height
        for _ in range(6):
            heights = self.landscape.heights(self.x + lengths[:, None] * direction)
            index = int(np.argmax(heights))
            if heights[index] > top:
                best, top = float(lengths[index]), float(heights[index])
            if best == 0:
                lengths = lengths[0] * (_MULTIPLES / 8) ** 1.5
            elif best == lengths[-1] and best < 0.5 * longest:
                lengths = np.unique(np.minimum(best * 8 * _MULTIPLES, longest))
            else:
                break
        if best >= 0.5 * longest:
            binding = np.abs(best * direction) > 0.1 * self.reach
            self.reach = np.where(
                binding & ~self.landscape.logarithmic, 16 * self.reach, self.reach
            )
        gain = top - self.height
        if gain > 0:
            self.x, self.height = self.x + best * direction, top
        return gain


def hop(landscape: Landscape, x: Array, heights: Array, root: Array) -> tuple[Array, Array]:
    """One step uphill from each of several points at once, in the metric of `root`."""
    if not len(x):
        return x, heights
    direction = roots.stretch(root, landscape.rough_slopes(x, heights, root))
    longest = _LOG_REACH / (np.abs(direction * landscape.logarithmic).max(axis=1) + 1e-300)
    lengths = _HOPS * np.minimum(1, longest / _HOPS[-1])[:, None]
    trials = x[:, None] + lengths[..., None] * direction[:, None]
    reached = landscape.heights(trials.reshape(-1, x.shape[1])).reshape(lengths.shape)
    best = np.arange(len(x)), reached.argmax(axis=1)
    better = reached[best] > heights
    return np.where(better[:, None], trials[best], x), np.where(better, reached[best], heights)


def _direction(slope: Array, pairs: list[tuple[Array, Array]]) -> Array:
    """The L-BFGS two-loop recursion (Nocedal 1980)."""
    direction, factors = slope.copy(), []
    for moved, change in reversed(pairs):
        factors.append(moved @ direction / (moved @ change))
        direction -= factors[-1] * change
    if pairs:
        moved, change = pairs[-1]
        direction *= moved @ change / (change @ change)
    for (moved, change), factor in zip(pairs, reversed(factors), strict=True):
        direction += moved * (factor - change @ direction / (moved @ change))
    return direction
