"""Batches of parameters, which are one array `(n, ...)` or a dict of those by name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Batch = Any


def for_each_array(function: Callable[[Array], Array], batch: Batch) -> Batch:
    """The batch with `function` applied to each of its arrays."""
    if isinstance(batch, Mapping):
        return {name: function(np.asarray(array)) for name, array in batch.items()}
    return function(np.asarray(batch))


def rows_of(batch: Batch, rows: Any) -> Batch:
    """The points at `rows`, which may be any index."""
    return for_each_array(lambda array: array[rows], batch)


def count(batch: Batch) -> int:
    """The number of points."""
    return len(next(iter(batch.values()), ()) if isinstance(batch, Mapping) else batch)
