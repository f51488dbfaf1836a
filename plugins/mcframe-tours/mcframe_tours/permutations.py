"""A space of one's own."""

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import mcframe as mc


@attrs.frozen
class Permutations(mc.Space):
    """The orderings of 0, 1, ..., `size` - 1."""

    size: int

    dtype = np.int64

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def contains(self, x: NDArray[np.int64]) -> NDArray[np.bool_]:
        return np.asarray((np.sort(x, axis=1) == np.arange(self.size)).all(axis=1))

    def initial(self, rng: Generator, n: int) -> NDArray[np.int64]:
        return rng.permuted(np.tile(np.arange(self.size), (n, 1)), axis=1)
