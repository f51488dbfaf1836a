"""The bounds of an interval or an integer range."""

from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import read_only
from mcframe.core.types import Array
from mcframe.inputs.labels import in_order_of
from mcframe.spaces.real import Positive
from mcframe.spaces.space import Space, as_shape


def _as_bound(value: Any) -> Any:
    array = np.array(value)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"A bound must be a number or an array of numbers, not {value!r}.")
    if np.any(np.isfinite(array) & (np.abs(array) > 1e300)):
        raise InputError(f"The bound {value!r} is too large to work with. For none, use np.inf.")
    return read_only(array) if array.ndim else array.item()


def bound() -> Any:
    """An attrs field for one number, or one for each coordinate."""
    by_value = attrs.cmp_using(eq=np.array_equal, require_same_type=False)
    return attrs.field(converter=_as_bound, eq=by_value, hash=False)


@attrs.frozen(init=False)
class Bounded(Space):
    """A space of arrays whose entries lie between `low` and `high`.

    A bound is one number, or an array with one for each coordinate. Array bounds give the space
    its shape if none is stated. Bounds that are pandas objects are matched by label.
    """

    low: Any = bound()
    high: Any = bound()
    shape: tuple[int, ...] = attrs.field(default=(), converter=as_shape)

    def __init__(self, low: Any, high: Any, shape: Any = ()) -> None:
        self.__attrs_init__(low, in_order_of(low, high, f"{type(self).__name__}'s high"), shape)

    def __attrs_post_init__(self) -> None:
        low, high = np.shape(self.low), np.shape(self.high)
        try:
            joint = np.broadcast_shapes(low, high, self.shape)
        except ValueError:
            joint = None
        if joint is None or (self.shape and joint != self.shape):
            raise InputError(
                f"Bounds of shapes {low} and {high} do not fit the shape {self.shape}. Give one "
                "bound, or one for each coordinate."
            )
        object.__setattr__(self, "shape", joint)


def bounds_of(space: Space) -> tuple[Array, Array]:
    """The lower and the upper bound of each entry of a space. A missing bound is infinite."""
    low = 0.0 if isinstance(space, Positive) else getattr(space, "low", -np.inf)
    high = getattr(space, "high", np.inf)
    return np.broadcast_to(low, space.shape) * 1.0, np.broadcast_to(high, space.shape) * 1.0
