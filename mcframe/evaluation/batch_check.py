"""Telling a function of one point from a function of a batch.

`lambda x: x / x.sum()` runs on a batch and gives the right shape, but mixes the rows.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import LARGEST_BATCH, InBatches
from mcframe.evaluation.return_values import as_array

_ADVICE = (
    "It is given all n points as one batch, (n, *shape). The batch form of x / x.sum() is "
    "x / x.sum(axis=1, keepdims=True), and that of x[0] is x[:, 0]. For a function f of one array, "
    "pass lambda batch: np.array([f(x) for x in batch]); or have the density return the value."
)
_TRIED = 5  # points
_EXTREMES = 32  # rows at either end of the values
_ROUNDING = 1e-4  # of the values' size, which single precision stays well within


def values_on_draws(function: Callable[[Points], Any], x: Points) -> Array:
    """`values_on_batch` for all the draws of a trace, in bounded batches where that is the same.

    A function may be meant to see all draws together, as `lambda x: x - x.mean()` is. So it is
    cut only if it gives the same values to its highest and its lowest rows, each taken alone.
    """
    if points.count(x) > LARGEST_BATCH:
        bounded = InBatches(functools.partial(_checked, function))
        with contextlib.suppress(IndexError, TypeError, ValueError):  # It is about to recur.
            first = bounded(points.take(x, slice(LARGEST_BATCH)))
            order = np.argsort(points.sum_per_point(first.astype(float)))
            ends = order[:_EXTREMES], order[-_EXTREMES:]
            alone = (bounded(points.read_only(points.take(x, rows))) for rows in ends)
            if all(map(_same, alone, (first[rows] for rows in ends))):
                return np.concatenate([first, bounded(points.take(x, slice(LARGEST_BATCH, None)))])
    return values_on_batch(function, x)


def values_on_batch(function: Callable[[Points], Any], x: Points) -> Array:
    """`function(x)`, a row for each point, with a warning if it was written for one point."""
    values = _checked(function, x)
    if len(values) > 1 and _is_of_one_point(function, x, values):
        warn(
            "The function's value at a point depends on the other points, as if it were written "
            f"for one, so the result is likely to be wrong. {_ADVICE}",
            UserWarning,
        )
    return values


def _same(found: Array, expected: Array) -> bool:
    """Whether they are equal, but for the rounding of another size of batch."""
    return found.shape == expected.shape and np.allclose(found, expected, _ROUNDING, 0, True)


def _checked(function: Callable[[Points], Any], x: Points) -> Array:
    n = points.count(x)
    try:
        result = function(x)
    except (IndexError, TypeError, ValueError) as error:
        with contextlib.suppress(Exception):
            function(points.take(x, 0))
            error.add_note(f"mcframe: the function works on one point. {_ADVICE}")
        raise
    # A copy, as the function is about to be called again and may fill the same buffer.
    values = np.array(as_array(result, "The function's result"))
    if values.shape[:1] != (n,) or values.dtype.kind not in "biuf":
        raise InputError(
            f"The function returned {values.dtype} of shape {values.shape} for a batch of {n} "
            f"points. It must return real numbers, a row for each point. {_ADVICE}"
        )
    return values


def _is_of_one_point(function: Callable[[Points], Any], x: Points, values: Array) -> bool:
    rows = np.unique(np.linspace(0, len(values) - 1, _TRIED + 1).astype(int))[1:]
    some, expected = points.take(x, rows), values[rows].astype(float)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)

    def on(selection: Any) -> Array:
        return as_array(function(points.take(some, selection)), "").astype(float)

    def same(a: Array, b: Array) -> bool:
        return a.shape == b.shape and np.allclose(a, b, 0, _ROUNDING * size, equal_nan=True)

    order = np.arange(len(rows))
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        alone = np.concatenate([on([row]) for row in order])
        if same(alone, expected) or not same(together := on(order), on(order)):
            return False  # It keeps the rows apart, or is random.
        bare = np.array([on(row) for row in order])
        if bare.shape != expected.shape or same(bare, expected):
            return False
        # A statistic of the draws, as in x - x.mean(axis=0), is meant. It is blind to their order,
        # and on a bare point it is either one constant or reads another axis.
        rolled = np.roll(order, 1)
        if not same(on(rolled), together[rolled]):
            return True
        return same(alone, bare) and not same(bare, np.full_like(bare, bare.flat[0]))
    return False
