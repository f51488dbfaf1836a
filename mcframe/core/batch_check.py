"""Telling a function of one point from a function of a batch.

`lambda x: x / x.sum()` runs on a batch and gives the right shape, but mixes the rows.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.returned import as_array
from mcframe.core.types import Array, Points

_ADVICE = (
    "It is given all n points as one batch, (n, *shape). The batch form of x / x.sum() is "
    "x / x.sum(axis=1, keepdims=True), and that of x[0] is x[:, 0]. For a function f of one array, "
    "pass lambda batch: np.array([f(x) for x in batch]); or have the density return the value."
)
_TRIED = 5  # points
_ROUNDING = 1e-4  # of the values' size, which single precision stays well within


def values_on_batch(function: Callable[[Points], Any], x: Points) -> Array:
    """`function(x)`, a row for each point, with a warning if it was written for one point."""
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
    if n > 1 and _is_of_one_point(function, x, values):
        warn(
            "The function's value at a point depends on the other points, as if it were written "
            f"for one, so the result is likely to be wrong. {_ADVICE}",
            UserWarning,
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
