"""Derivatives of a function of a batch of points, by finite differences."""

from collections.abc import Callable

import numpy as np

from mcframe.core.types import Array

_NUMBERS = 2**20  # in one batch of shifted points
_SHARE = 1e-6  # of a coordinate's size: about the cube root of a double's precision


def shifted_values(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    along: Array | None = None,
) -> Array:
    """`function` at each point of `x` `(n, d)`, moved by `steps` in each of k directions: `(n, k)`.

    `along` is k directions `(k, d)` or the indices of k coordinates; by default, all coordinates.
    `steps` broadcasts to `(n, k)`. Only the caller knows the scale that they should have.
    A batch is of bounded size, and is made of whole copies of `x`, one for each direction.
    """
    n, d = x.shape
    along = np.arange(d) if along is None else along
    steps = np.broadcast_to(steps, (n, len(along)))
    values = np.empty(steps.shape)
    copies = max(1, _NUMBERS // max(1, x.size))
    for start in range(0, len(along), copies):
        chosen = slice(start, start + copies)
        lengths = steps[:, chosen].T
        if along.ndim == 2:
            batch = x + lengths[:, :, None] * along[chosen, None]
        else:
            batch = np.tile(x, (len(lengths), 1, 1))
            batch[np.arange(len(lengths)), :, along[chosen]] += lengths
        values[:, chosen] = np.reshape(function(batch.reshape(-1, d)), lengths.shape).T
    return values


def either_side(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    along: Array | None = None,
) -> tuple[Array, Array]:
    """The `shifted_values` one step forward and one step back, computed in the same batches."""
    along = np.arange(x.shape[1]) if along is None else along
    steps = np.broadcast_to(steps, (len(x), len(along)))
    both = shifted_values(function, x, np.hstack([steps, -steps]), np.concatenate([along, along]))
    return both[:, : len(along)], both[:, len(along) :]


def slopes(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    along: Array | None = None,
    *,
    values: Array | None = None,
) -> Array:
    """Central differences `(n, k)`; forward ones, at half the cost, given the `values` at `x`.

    The arguments are those of `shifted_values`. A slope is not finite where a value is not.
    """
    if values is None:
        (above, below), span = either_side(function, x, steps, along), 2 * steps
    else:
        above, below, span = shifted_values(function, x, steps, along), values[:, None], steps
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray((above - below) / span)


def with_gaps_filled(function: Callable[[Array], Array], x: Array, table: Array) -> Array:
    """`table`, with central differences of `function` for the slopes that are NaN.

    Each row of `table` holds the value at that row of `x`, and then the slopes. An automatic
    derivative is NaN wherever a branch that is not taken has none, which may be in only a part of
    the space. Rows whose value is not finite are left alone.
    """
    rows, columns = np.nonzero(np.isnan(table[:, 1:]) & np.isfinite(table[:, :1]))
    table, most = table.copy(), max(1, _NUMBERS // x.shape[1])
    for start in range(0, len(rows), most):
        row, column = rows[start : start + most], columns[start : start + most]
        step = _SHARE * np.where(x[row, column] == 0, 1, np.abs(x[row, column]))
        shift = np.zeros((len(row), x.shape[1]))
        shift[np.arange(len(row)), column] = step
        above, below = np.split(function(np.vstack([x[row] + shift, x[row] - shift])), 2)
        table[row, 1 + column] = (above - below) / (2 * step)
    return table
