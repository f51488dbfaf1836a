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
from mcframe.evaluation.tally import OutOfEvaluations

_ADVICE = (
    "It is given all n points as one batch, (n, *shape). The batch form of x / x.sum() is "
    "x / x.sum(axis=1, keepdims=True), and that of x[0] is x[:, 0]. For a function f of one array, "
    "pass lambda batch: np.array([f(x) for x in batch]); or have the density return the value."
)
ONE_POINT_WARNING = (
    "The function's value at a point depends on the other points, as if it were written for one, "
    "so the result is likely to be wrong."
)
SEPARATE, MIXED, RANDOM = "separate", "mixed", "random"
_TRIED = 5  # points
_EXTREMES = 2  # rows at either end of the values
_NEGLIGIBLE = 0.01  # of the values' spread, as when a solver's steps are chosen for a whole batch
_ROUNDING = 1e-4  # of the values' size, which single precision stays well within


def values_on_draws(function: Callable[[Points], Any], x: Points) -> Array:
    """`values_on_batch` for all the draws of a trace, in bounded batches where that is the same.

    A function may be meant to see all draws together, as `lambda x: x - x.mean()` is.
    """
    if points.count(x) > LARGEST_BATCH:
        bounded = InBatches(functools.partial(checked_values, function))
        with contextlib.suppress(IndexError, TypeError, ValueError):  # It is about to recur.
            first = bounded(points.take(x, slice(LARGEST_BATCH)))
            if dependence_of_rows(bounded, x, first) != MIXED:
                return np.concatenate([first, bounded(points.take(x, slice(LARGEST_BATCH, None)))])
    return values_on_batch(function, x)


def dependence_of_rows(function: Callable[[Points], Array], x: Points, values: Array) -> str:
    """Whether a function, which gave `values` for the first of `x`, keeps the rows `SEPARATE`.

    It does if it gives the same to its highest and its lowest rows, each taken alone. If not, it
    is `RANDOM` or else the rows are `MIXED`. Where a limit allows no test, it is believed.
    """
    values = np.array(values[:LARGEST_BATCH], dtype=float)
    with np.errstate(all="ignore"), contextlib.suppress(OutOfEvaluations):
        finite = np.where(np.isfinite(values), values, 0)
        order, slack = np.argsort(points.sum_per_point(finite)), _NEGLIGIBLE * _spread(finite)

        def repeats(rows: Any, expected: Array) -> bool:
            found = function(points.read_only(points.take(x, rows)))
            is_close = functools.partial(np.allclose, rtol=_ROUNDING, atol=slack, equal_nan=True)
            return found.shape == expected.shape and is_close(found, expected)

        for rows in order[:_EXTREMES], order[-_EXTREMES:]:
            if not repeats(rows, values[rows]):
                alone = function(points.read_only(points.take(x, rows)))
                if alone.shape != values[rows].shape:
                    return MIXED
                # Values that are seldom anything but 0 show their randomness only over many rows.
                is_fixed = repeats(rows, alone) and repeats(slice(len(values)), values)
                return MIXED if is_fixed else RANDOM
    return SEPARATE


def _spread(values: Array) -> Array:
    """The interquartile range of each column, which no outlier sets."""
    return np.asarray(np.subtract(*np.quantile(values, [0.75, 0.25], axis=0)))


def values_on_batch(function: Callable[[Points], Any], x: Points) -> Array:
    """`function(x)`, a row for each point, with a warning if it was written for one point."""
    values = checked_values(function, x)
    if len(values) > 1 and _is_of_one_point(function, x, values):
        warn(f"{ONE_POINT_WARNING} {_ADVICE}", UserWarning)
    return values


def checked_values(function: Callable[[Points], Any], x: Points) -> Array:
    """`function(x)`, as a new array with a row for each point."""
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
