"""Arrays of whole numbers."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.points import all_per_point
from mcframe.core.types import Array
from mcframe.spaces.bounds import Bounded
from mcframe.spaces.space import Space

_REACH = 10  # how far starting points spread where a side is unbounded
_WIDEST = 2.0**61  # a range beyond this counts as unbounded, so that no sum overflows


@attrs.frozen(init=False)
class Integer(Bounded):
    """Arrays of whole numbers from `low` to `high`, both included. A bound may be infinite."""

    dtype = np.int64

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        whole = (np.floor(self.low) == self.low) & (np.floor(self.high) == self.high)
        if not np.all(
            whole & (self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)
        ):
            raise InputError(
                f"Integer needs whole bounds with low at most high, not {self.low} and {self.high}."
            )
        if any(np.any(np.isfinite(b) & (np.abs(b) > 2.0**63)) for b in (self.low, self.high)):
            raise InputError(
                f"Integer's bounds {self.low} and {self.high} do not fit in 64 bits. For no bound, "
                "use np.inf."
            )

    def contains(self, x: Array) -> Array:
        inside = (x >= self.low) & (x <= self.high)
        if x.dtype.kind == "f":
            inside &= np.isfinite(x) & (x == np.floor(x))
        return all_per_point(inside)

    def initial(self, rng: Generator, n: int) -> Array:
        centre = np.clip(0, self.low, self.high)
        low = np.where(np.isfinite(self.low), self.low, centre - _REACH).astype(np.int64)
        high = np.where(np.isfinite(self.high), self.high, centre + _REACH).astype(np.int64)
        return rng.integers(low, high, (n, *self.shape), endpoint=True)


def ranges(space: Space) -> tuple[Array, Array]:
    """The lowest value of each coordinate of an integer space, and its count: 0 if unbounded."""
    lows, counts = [], []
    for part in getattr(space, "spaces", {"": space}).values():
        low, high = (np.broadcast_to(getattr(part, end), part.shape) for end in ("low", "high"))
        bounded = (np.abs(low) < _WIDEST) & (np.abs(high) < _WIDEST)
        low, high = (np.where(bounded, end, 0).astype(np.int64).ravel() for end in (low, high))
        lows.append(low)
        counts.append((high - low + 1) * bounded.ravel())
    return np.concatenate(lows), np.concatenate(counts)
