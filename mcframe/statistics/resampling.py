"""Resampling, which turns weights into indices of equal weight, and the weights' effective size."""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array


def systematic(rng: Generator, weights: Array, n: int) -> Array:
    """`n` sorted indices, in which each appears its expected number of times, rounded up or down.

    One uniform number places `n` evenly spaced levels on the cumulative weights (Kitagawa 1996).
    `weights` is flat, with any positive sum. A weight of 0 is never chosen.
    """
    return _choose(weights, (rng.random() + np.arange(n)) / n)


def stratified(rng: Generator, weights: Array, n: int) -> Array:
    """`n` sorted indices, from one independent uniform number in each of `n` equal strata.

    It is a little noisier than `systematic`, but is safe for points that are in a periodic order.
    """
    return _choose(weights, (rng.random(n) + np.arange(n)) / n)


def _choose(weights: Array, levels: Array) -> Array:
    ends = np.cumsum(weights, dtype=float)
    # Rounding can put the last level at the very end, past the last weight that is not 0.
    last = np.searchsorted(ends, ends[-1])
    result: Array = np.minimum(np.searchsorted(ends, levels * ends[-1], side="right"), last)
    return result


def kish(weights: Array) -> float:
    """(Σw)² / Σw², the number of equal weights that would be as good (Kish 1965)."""
    top = weights.max()
    if not 0 < top < np.inf:
        return 0.0
    scaled = weights.ravel() if 1e-100 < top < 1e100 else weights.ravel() / top
    return float(scaled.sum() ** 2 / (scaled @ scaled))
