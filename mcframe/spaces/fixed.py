"""A variable that has one value."""

from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import all_per_point, read_only
from mcframe.core.types import Array
from mcframe.spaces.space import Continuous


def _as_value(value: Any) -> Any:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not array.size or np.isnan(array).any():
        raise InputError(f"A fixed value must be a number or an array of numbers, not {value!r}.")
    return read_only(array) if array.ndim else array.item()


@attrs.frozen
class Fixed(Continuous):
    """A variable of a `Named` space that is held at `value`: a number, or an array of them.

    The density is handed it like any other, and the trace holds it, but it is not sampled and not
    diagnosed. `init`, a gradient and the blocks of `Gibbs` may leave it out.
    """

    value: Any = attrs.field(converter=_as_value, hash=False, eq=attrs.cmp_using(eq=np.array_equal))

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(np.shape(self.value))

    @property
    def dtype(self) -> Any:
        """That of the value, so that a whole number can still count or index."""
        return {"f": np.float64, "b": np.bool_}.get(np.asarray(self.value).dtype.kind, np.int64)

    @property
    def dimension(self) -> int:
        return 0

    def contains(self, x: Array) -> Array:
        return all_per_point(x == self.value)

    def constrain(self, u: Array) -> tuple[Array, Array]:
        return self.copies(len(u)), np.zeros(len(u))

    def unconstrain(self, x: Array) -> Array:
        return np.empty((len(x), 0))

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return np.empty((len(u), 0))

    def copies(self, n: int) -> Array:
        """The value, as a batch of `n` points."""
        return np.full((n, *self.shape), self.value, self.dtype)
