"""Calling a function of one point on a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import BOUNDS_ADVICE, POINT_NOTE, blank
from mcframe.evaluation.probing import attempt, is_probing
from mcframe.evaluation.return_values import Derived, as_floats, of_one_point, stacked
from mcframe.inputs.labels import is_series
from mcframe.spaces import Space
from mcframe.spaces.labelled_points import by_variable
from mcframe.spaces.variables import variables_of


def for_each_point(function: Callable[[Any], Any], x: Points, advice: str = "") -> list[Any]:
    """`function` of a copy of each point in turn. Its exception gets a note with the point.

    Where a probe is under way, a call that fails gives None.
    """
    own = points.map_points(np.array, x)
    batch = (
        (dict(zip(own, values, strict=True)) for values in zip(*own.values(), strict=True))
        if points.is_named(own)
        else own
    )
    if is_probing():
        return [attempt(function, point) for point in batch]
    results = []
    try:
        for point in batch:
            results.append(function(point))
    except InputError:
        raise
    except Exception as error:
        where = f"{POINT_NOTE} {points.describe(x, len(results))}."
        how = "The function is given one point at a time, unless vectorized=True."
        error.add_note(" ".join(filter(None, (where, advice, how))))
        raise
    return results


def value_per_point(function: Callable[[Any], Any], x: Points) -> tuple[Array, Derived]:
    """The numbers `(n,)` that `function` gives for each point in turn, and its derived values."""

    def value(point: Any) -> Any:
        result = function(point)
        return result if isinstance(result, float) else of_one_point(result, "The log density")

    results = for_each_point(value, x, BOUNDS_ADVICE)
    if tuple not in set(map(type, results)):
        return np.array(results, dtype=float), {}  # in which None is NaN
    return stacked([each if isinstance(each, tuple) else (each, {}) for each in results])


def gradient_per_point(function: Callable[[Any], Any], space: Space, x: Points) -> Points:
    """The gradients that `function` gives for each point in turn, as a batch."""

    def gradient(point: Any) -> Points:
        result = function(point)
        if points.is_named(x) and is_series(result):
            result = by_variable(variables_of(space), result, "The gradient")
        return points.map_points(lambda each: as_floats(each, "The gradient"), result)

    found = [
        blank(points.take(x, row)) if each is None else each
        for row, each in enumerate(for_each_point(gradient, x, BOUNDS_ADVICE))
    ]
    return points.map_points(lambda *each: np.array(each), *found)
