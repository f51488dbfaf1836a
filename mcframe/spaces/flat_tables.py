"""A batch of points as one array, with a row for each and its variables' entries side by side."""

import math

import numpy as np

from mcframe.core import points
from mcframe.core.types import Array, Points
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of, variables_of


def width_of(space: Space) -> int:
    """The number of columns."""
    return sum(math.prod(part.shape) for part in variables_of(space).values())


def as_columns(space: Space, x: Points) -> Array:
    """The batch as an array `(n, width)`."""
    arrays = points.by_name(x)
    parts = [points.rows(np.asarray(arrays[name])) for name in variables_of(space)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1, dtype=float)


def from_columns(space: Space, table: Array) -> Points:
    """The inverse of `as_columns`, in the table's dtype."""
    arrays, end = {}, 0
    for name, part in variables_of(space).items():
        start, end = end, end + math.prod(part.shape)
        arrays[name] = table[:, start:end].reshape(len(table), *part.shape)
    return batch_of(space, arrays)
