"""The bounds of an interval or an integer range."""

from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import read_only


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


def shape_within(low: Any, high: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The space's shape, which array bounds may give."""
    try:
        joint = np.broadcast_shapes(np.shape(low), np.shape(high), shape)
    except ValueError:
        joint = None
    if joint is None or (shape and joint != shape):
        raise InputError(
            f"Bounds of shapes {np.shape(low)} and {np.shape(high)} do not fit the shape {shape}. "
            "Give one bound, or one for each coordinate."
        )
    return joint
