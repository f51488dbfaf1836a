"""From weights to equally weighted indices."""

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array


def systematic(rng: Generator, weights: Array, n: int) -> Array:
    """`n` sorted indices, in which each appears its expected number of times, rounded up or down.

    One uniform number places a comb of `n` evenly spaced teeth on the cumulative weights
    (Kitagawa 1996). `weights` is flat, with any positive sum; a weight of 0 is never chosen.
    """
    ends = np.cumsum(weights, dtype=float)
    teeth = (rng.random() + np.arange(n)) / n * ends[-1]
    # Rounding can put the last tooth on the very end.
    last = np.searchsorted(ends, ends[-1])
    result: Array = np.minimum(np.searchsorted(ends, teeth, side="right"), last)
    return result
