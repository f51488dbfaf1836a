"""Calling a function of one point on a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.evaluator import POINT_NOTE
from mcframe.core.types import Array, Points


def for_each_point(function: Callable[[Any], Any], x: Points) -> list[Any]:
    """`function` of each point in turn. Its exception gets a note with the point."""
    results = []
    batch = (
        (dict(zip(x, values, strict=True)) for values in zip(*x.values(), strict=True))
        if points.is_named(x)
        else x
    )
    try:
        for point in batch:
            results.append(function(point))
    except Exception as error:
        error.add_note(
            f"{POINT_NOTE} {points.describe(x, len(results))}. The function is given one point "
            "at a time, unless vectorized=True."
        )
        raise
    return results


def number_per_point(function: Callable[[Any], Any], x: Points) -> Array:
    """The numbers `(n,)` that `function` gives for each point in turn."""
    results = for_each_point(function, x)
    try:
        return np.reshape(results, len(results))
    except ValueError as error:
        shape = max((np.shape(result) for result in results), key=np.prod)
        raise InputError(
            f"The function returned shape {shape} for one point, and must return one number. Sum "
            "over the coordinates; or, if it takes a batch of points, pass vectorized=True."
        ) from error
