"""Whether a function of a batch keeps its rows apart, as `counts / counts.sum()` does not."""

import contextlib
from collections.abc import Callable

import numpy as np

from mcframe.core.types import Array

_TRIED = 3  # rows
_TYPICAL = 15  # rows, which show the size of the values
_AGAIN = 20  # calls, in which a function with noise of its own would show it
_SINGLE, _DOUBLE = 1e-4, 1e-10  # relative differences that rounding stays well within


def agree(first: Array, second: Array, size: Array | None = None) -> bool:
    """Whether two results `(n, k)` differ only by rounding, in columns of about this `size`."""
    if first.shape != second.shape:
        return False
    size = _size(first) if size is None else size
    # A column that should be 0, such as a mean of residuals, is all rounding.
    allowed = _SINGLE * size + _DOUBLE * size.max(initial=0)
    return np.allclose(first, second, rtol=0, atol=allowed, equal_nan=True)


def mixes_rows(alone: Callable[[slice], Array], together: Array) -> bool:
    """Whether a few rows get other values in a batch of their own than in the whole batch.

    Args:
        alone: Gives the function's values `(1, k)` for the one row in a slice.
        together: Its values `(n, k)` for the whole batch.
    """
    usable = np.flatnonzero(~np.isnan(together).all(axis=1))
    for row in usable[:: -max(1, len(usable) // _TRIED)][:_TRIED]:
        one = slice(row, row + 1)
        with contextlib.suppress(Exception):
            value = alone(one)
            if not agree(together[one], value, _size(together[usable[:_TYPICAL]], together[one])):
                # A function with noise of its own differs even from itself.
                return all(np.array_equal(value, alone(one), equal_nan=True) for _ in range(_AGAIN))
    return False


def _size(values: Array, *more: Array) -> Array:
    """The magnitude of each column, which a few wild values do not sway."""
    magnitudes = [np.where(np.isfinite(each), np.abs(each), 0) for each in (values, *more)]
    return np.asarray(np.max([np.median(each, axis=0) for each in magnitudes], axis=0))
