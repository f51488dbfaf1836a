"""Operations on a batch of points, whether it is one array or a mapping of arrays by name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.core.types import Array, Points

UNNAMED = "x"


def is_named(x: Points) -> bool:
    """Whether `x` is a mapping by name."""
    # Testing for an array first is several times quicker than asking the abstract class.
    return type(x) is not np.ndarray and isinstance(x, dict | Mapping)


def by_name(x: Points) -> Mapping[str, Array]:
    """The arrays of `x` by name; an unnamed space is called "x"."""
    return x if is_named(x) else {UNNAMED: x}


def map_points(function: Callable[..., Any], x: Points, *others: Points) -> Points:
    """Apply `function` to each array of `x`, with the matching arrays of `others`."""
    if is_named(x):
        return {name: function(x[name], *(other[name] for other in others)) for name in x}
    return function(x, *others)


def count(x: Points) -> int:
    """The number of points."""
    return len(next(iter(x.values())) if is_named(x) else x)


def take(x: Points, rows: Any) -> Points:
    """The points at `rows`: an index, a slice, a mask or an array of indices."""
    return map_points(lambda array: array[rows], x)


def put(x: Points, rows: Any, y: Points) -> Points:
    """A copy of `x` with `y` at `rows`."""

    def replace(old: Array, new: Array) -> Array:
        result = np.array(old, dtype=np.result_type(old, new))
        result[rows] = new
        return result

    return map_points(replace, x, y)


def select(mask: Array, x: Points, y: Points) -> Points:
    """Each point from `x` where `mask` holds, and from `y` elsewhere."""
    if is_named(x):
        return {name: select(mask, x[name], y[name]) for name in x}
    return np.where(mask.reshape((-1,) + (1,) * (x.ndim - 1)), x, y)


def concatenate(batches: Sequence[Points]) -> Points:
    """Several batches as one."""
    return map_points(lambda *arrays: np.concatenate(arrays), *batches)


def merge_chains(x: Points) -> Points:
    """From `(chains, steps, ...)` to `(chains * steps, ...)`."""
    return map_points(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), x)


def read_only(x: Points) -> Points:
    """A view of `x` that cannot be written to."""
    if is_named(x):
        return {name: read_only(array) for name, array in x.items()}
    view = np.asarray(x).view()
    view.setflags(write=False)
    return view


def rows(array: Array) -> Array:
    """From `(n, *shape)` to `(n, size)`, for an empty batch too."""
    return (
        array.reshape(len(array), -1)
        if len(array)
        else array.reshape(0, int(np.prod(array.shape[1:])))
    )


def sum_per_point(array: Array) -> Array:
    """The sum over every axis but the first."""
    return array if array.ndim == 1 else np.add.reduce(rows(array), axis=1)


def all_per_point(array: Array) -> Array:
    """Whether every coordinate of each point is true."""
    return array if array.ndim == 1 else np.asarray(rows(array).all(axis=1))


def differ(x: Points, y: Points) -> Array:
    """Which points of `x` differ from those of `y`."""
    same = by_name(map_points(lambda a, b: all_per_point(a == b), x, y))
    return ~np.logical_and.reduce(list(same.values()))  # type: ignore[no-any-return]


def layout(x: Points) -> Any:
    """The shape of `x`, or its shapes by name."""
    return map_points(np.shape, x)


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """One label for each coordinate of a variable: `mu`, `z[3]`, `w[0, 1]`."""
    return [f"{name}{list(index)}" for index in np.ndindex(shape)] if shape else [name]


def describe(x: Points, row: int) -> str:
    """One point of a batch, as text for a message."""
    texts = {
        name: np.array2string(np.asarray(array[row]), 999, separator=", ", threshold=24)
        for name, array in by_name(x).items()
    }
    return ", ".join(f"{name}={text}" for name, text in texts.items())
