"""The spaces of discrete models, whose points take a byte for each variable where that will do."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.points import all_per_point
from mcframe.core.spaces import Integer, Space
from mcframe.core.types import Array


@attrs.frozen
class Codes(Integer):
    """The numbers of a variable's states."""

    dtype: Any = attrs.field(default="int8", kw_only=True, repr=False)


@attrs.frozen
class Spins(Space):
    """Arrays of -1 and +1."""

    shape: tuple[int, ...]

    dtype = np.int8

    def contains(self, x: Array) -> Array:
        return all_per_point(np.abs(x) == 1)

    def initial(self, rng: Generator, n: int) -> Array:
        return 2 * rng.integers(2, size=(n, *self.shape), dtype=np.int8) - 1
