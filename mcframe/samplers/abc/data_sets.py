"""Data sets as people give them: arrays, pandas objects, and dicts of those to any depth.

A batch of n data sets has the same form with a first axis of length n. So a batch of numbers may be
a Series, and a batch of Series is a DataFrame with a row for each.
"""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.evaluation.return_values import as_array
from mcframe.inputs.labels import is_frame, is_series


def is_pandas(data: Any) -> bool:
    """Whether `data` is a Series or a DataFrame."""
    return type(data) is not np.ndarray and (is_series(data) or is_frame(data))


def is_labelled(data: Any) -> bool:
    """Whether `data` is a pandas object or a dict."""
    return type(data) is not np.ndarray and (isinstance(data, Mapping) or is_pandas(data))


def pandas() -> Any:
    """The module, for a caller that holds one of its objects, so that it is imported already."""
    return sys.modules["pandas"]


def map_parts(function: Callable[[Any], Any], data: Any) -> Any:
    """`data` with `function` applied to each array or pandas object in it."""
    if type(data) is not np.ndarray and isinstance(data, Mapping):
        return {key: map_parts(function, part) for key, part in data.items()}
    return function(data)


def parts_of(data: Any) -> Iterator[Any]:
    """The arrays and pandas objects in `data`, in order."""
    if type(data) is not np.ndarray and isinstance(data, Mapping):
        for part in data.values():
            yield from parts_of(part)
    else:
        yield data


def as_data(given: Any, what: str) -> Any:
    """`given`, with an array in place of anything that is neither a dict nor a pandas object."""
    try:
        return map_parts(lambda part: part if is_pandas(part) else as_array(part, what), given)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{what} must be an array, a pandas object or a dict of those, not {given!r:.200}. For "
            "data sets whose length varies, pass vectorized=False and a summary."
        ) from error


def without_pandas(data: Any) -> Any:
    """`data` with an array in place of each pandas object."""
    return map_parts(lambda part: as_array(part, "The data"), data)


def own_copy(data: Any) -> Any:
    """A copy to hand to the user's function, in which a lone number or object is no array."""
    return map_parts(lambda part: part.copy() if part.ndim else part[()], data)


def shapes_of(data: Any) -> Any:
    """The shape of `data`, or its shapes by name."""
    return map_parts(np.shape, data)


def take(batch: Any, rows: int | slice) -> Any:
    """The data set at a row of `batch`, or the batch of those in a slice."""
    taken = map_parts(lambda part: part.iloc[rows] if is_pandas(part) else part[rows], batch)
    return as_data(taken, "The data")


def stack(sets: Sequence[Any]) -> Any:
    """Data sets of one layout as a batch. DataFrames have no room for that, and become an array."""
    if isinstance(sets[0], Mapping):
        return {key: stack([each[key] for each in sets]) for key in sets[0]}
    if is_series(sets[0]):
        return pandas().DataFrame(list(sets)).reset_index(drop=True).infer_objects()
    return np.stack([as_array(each, "The data") for each in sets])


def has_nan(data: Any, n: int) -> Array:
    """Which of the `n` data sets in `data` lack a number. Text and dates are not looked at."""
    found = np.zeros(n, dtype=bool)
    for part in parts_of(data):
        if not is_pandas(part):
            missing = np.isnan(part) if part.dtype.kind == "f" else None
        elif (values := part.to_numpy()).dtype.kind == "f":
            missing = np.isnan(values)
        elif is_frame(part):
            missing = part.isna().to_numpy()[:, [each.kind in "iuf" for each in part.dtypes]]
        else:
            missing = part.isna().to_numpy() if part.dtype.kind in "iuf" else None
        if missing is not None:
            found |= missing.reshape(n, missing.size // n).any(axis=1)
    return found
