"""Calling a function of one point on a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import BOUNDS_ADVICE, POINT_NOTE
from mcframe.evaluation.probing import is_forgiven, is_probing
from mcframe.evaluation.return_values import Derived, as_floats, of_one_point, stacked
from mcframe.inputs.labels import is_series
from mcframe.spaces import Named, Space
from mcframe.spaces.labelled_points import by_variable
from mcframe.spaces.variables import batch_of, variables_of


def for_each_point(
    function: Callable[[Any], Any],
    x: Points,
    advice: str = "",
    *,
    read: Callable[[Any], Any] | None = None,
    join: Callable[[list[Any]], Any] = list,
) -> Any:
    """`function` of a copy of each point in turn. Its exception gets a note with the point.

    Each result is passed through `read`, and the list of them all through `join`. Where a probe is
    under way, a call that fails gives None.
    """
    own = points.map_points(np.array, x)
    batch = (
        (dict(zip(own, values, strict=True)) for values in zip(*own.values(), strict=True))
        if points.is_named(own)
        else own
    )
    results, probing = list[Any](), is_probing()
    for point in batch:
        try:
            result = function(point)
            results.append(result if read is None else read(result))
        except Exception as error:
            if probing and is_forgiven(error):
                results.append(None)
                continue
            if not isinstance(error, InputError):
                where = f"{POINT_NOTE} {points.describe(x, len(results))}."
                how = "The function is given one point at a time, unless vectorized=True."
                error.add_note(" ".join(filter(None, (where, advice, how))))
            raise
    return join(results)


def batched_density(function: Callable[[Any], Any]) -> Callable[[Points], tuple[Array, Derived]]:
    """The function of a batch that gives the values `(n,)` of `function`, and its derived ones."""
    return partial(for_each_point, function, advice=BOUNDS_ADVICE, read=_as_value, join=_values)


def batched_gradient(function: Callable[[Any], Any], space: Space) -> Callable[[Points], Points]:
    """The function of a batch that gives the gradients of `function` at each point."""
    read, join = partial(_as_gradient, space), partial(_gradients, space)
    return partial(for_each_point, function, advice=BOUNDS_ADVICE, read=read, join=join)


def _as_value(result: Any) -> Any:
    return result if isinstance(result, float) else of_one_point(result, "The log density")


def _values(results: list[Any]) -> tuple[Array, Derived]:
    if tuple not in set(map(type, results)):
        return np.array(results, dtype=float), {}  # in which None is NaN
    return stacked([each if isinstance(each, tuple) else (each, {}) for each in results])


def _as_gradient(space: Space, result: Any) -> Points:
    if isinstance(space, Named) and is_series(result):
        result = by_variable(variables_of(space), result, "The gradient")
    return points.map_points(lambda each: as_floats(each, "The gradient"), result)


def _gradients(space: Space, results: list[Any]) -> Points:
    parts = variables_of(space).items()
    unknown = batch_of(space, {name: np.full(part.shape, np.nan) for name, part in parts})
    found = [unknown if each is None else each for each in results]
    return points.map_points(lambda *each: np.array(each), *found)
