"""The tuned parameters of a random walk."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.inputs.memory import require_memory

_HOP_EVERY = 4  # moves, under annealing


@attrs.frozen(eq=False)
class WalkShape:
    """Steps Lz, with L the lower triangular `factor` and z standard normal.

    As it cools, such a walk shrinks to the size of one basin. So under annealing, some moves change
    one coordinate instead, by about its `spread` among the chains.
    """

    factor: Array
    spread: Array | None = None

    @classmethod
    def untuned(cls, dimension: int) -> "WalkShape":
        """The walk to begin with."""
        what = f"A covariance in {dimension:,} dimensions"
        require_memory(48 * dimension**2, what, "Give RandomWalk a scale, or use a gradient.")
        return cls(np.eye(dimension) / np.sqrt(dimension))

    def steps(self, rng: Generator, n: int) -> Array:
        """A step for each of `n` chains."""
        dimension = len(self.factor)
        noise = rng.standard_normal((n, dimension))
        step = noise @ self.factor.T
        if self.spread is None:
            return step
        column = rng.integers(_HOP_EVERY * dimension, size=(n, 1))
        hop = noise * self.spread * (column == np.arange(dimension))
        return np.where(column < dimension, hop, step)
