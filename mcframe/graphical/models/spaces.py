"""The spaces of discrete models."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.points import all_per_point
from mcframe.core.types import Array
from mcframe.spaces import Integer, Space

# The methods work on bytes, but users get integers on which `s @ s.T` or `100 * codes` is right.
POINT_TYPE = np.int32


@attrs.frozen
class Codes(Integer):
    """The numbers of a variable's states."""

    dtype: Any = attrs.field(default=POINT_TYPE.__name__, kw_only=True, repr=False)


@attrs.frozen
class Spins(Space):
    """Arrays of -1 and +1."""

    shape: tuple[int, ...]

    dtype = POINT_TYPE

    def contains(self, x: Array) -> Array:
        return all_per_point(np.abs(x) == 1)

    def initial(self, rng: Generator, n: int) -> Array:
        return 2 * rng.integers(2, size=(n, *self.shape), dtype=POINT_TYPE) - 1
