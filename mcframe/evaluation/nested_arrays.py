"""Arrays in tuples and mappings, as the arguments and results of a user's function come."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcframe.core.types import Array
from mcframe.evaluation.return_values import concatenated


def map_arrays(function: Callable[..., Any], nest: Any, *others: Any) -> Any:
    """Apply `function` to each array of `nest`, with the matching arrays of `others`."""
    if type(nest) is not np.ndarray:
        if isinstance(nest, tuple):
            return tuple(map_arrays(function, *each) for each in zip(nest, *others, strict=True))
        if isinstance(nest, Mapping):
            return {
                name: map_arrays(function, nest[name], *(other[name] for other in others))
                for name in nest
            }
    return function(np.asarray(nest), *others)


def arrays_in(nest: Any) -> list[Array]:
    """Every array of `nest`, in order."""
    found: list[Array] = []
    map_arrays(found.append, nest)
    return found


def rows_of(nest: Any, start: int, end: int) -> Any:
    """The rows from `start` up to `end` of every array of `nest`."""
    if type(nest) is tuple and len(nest) == 1 and type(nest[0]) is np.ndarray:
        return (nest[0][start:end],)  # This case is on the path of every cheap function.
    return map_arrays(lambda array: array[start:end], nest)


def join_pieces(pieces: list[Any]) -> Any:
    """A function's results on the pieces of a batch, as its result on the whole."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if type(first) is np.ndarray:
        return np.concatenate(pieces)
    if isinstance(first, tuple) and [type(each) for each in first] == [np.ndarray, dict]:
        return concatenated(pieces)  # A piece of impossible points has no derived values.
    return map_arrays(lambda *arrays: np.concatenate(arrays), *pieces)
