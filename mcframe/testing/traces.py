"""Traces with a known law, of each kind that an estimator may meet."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.testing.features import flatten
from mcframe.testing.sources import exact_draws

# Gives a trace of about so many draws in all.
Maker = Callable[[Generator, int], Trace]

KINDS = {
    "independent": "independent draws",
    "chain": "autocorrelated chains",
    "replicates": "replicates",
    "weighted": "weighted draws",
}

_ROWS = 16
_STAY = 0.8  # the autocorrelation at lag 1, which leaves one effective draw in 9
_KEPT = 0.25  # the share of the lower half that a weighted trace keeps


def maker(kind: str, distribution: Distribution, rng: Generator) -> Maker:
    """The maker of one kind of trace of `distribution`."""
    median = np.median(flatten(exact_draws(rng, distribution, 255))[:, 0])

    def make(rng: Generator, draws: int) -> Trace:
        shape = (rows := min(_ROWS, max(1, draws // 4))), draws // rows
        n = shape[0] * shape[1]
        if kind == "independent":
            return Trace(_shaped(exact_draws(rng, distribution, n), shape), dependence=kind)
        if kind == "weighted":
            x, log_weights = _thinned(rng, distribution, n, median)
            weights = log_weights.reshape(shape)
            return Trace(_shaped(x, shape), log_weights=weights, dependence="independent")
        # A chain that stays put or takes a new exact draw is stationary on any space.
        fresh = rng.random(shape) > _STAY
        fresh[:, 0] = True
        x = exact_draws(rng, distribution, int(fresh.sum()))
        return Trace(_shaped(points.take(x, fresh.cumsum() - 1), shape), dependence=kind)

    return make


def _shaped(x: Points, shape: tuple[int, int]) -> Points:
    return points.map_points(lambda array: array.reshape(*shape, *array.shape[1:]), x)


def _thinned(
    rng: Generator, distribution: Distribution, n: int, median: float
) -> tuple[Points, Array]:
    """Draws with too few below the median of the first coordinate, and weights that make up."""
    x = exact_draws(rng, distribution, 5 * n + 200)
    chance = np.where(flatten(x)[:, 0] <= median, _KEPT, 1)
    kept = np.flatnonzero(rng.random(len(chance)) < chance)[:n]
    return points.take(x, kept), -np.log(chance[kept])
